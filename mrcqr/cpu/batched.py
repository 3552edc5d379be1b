"""Stacks of small matrices, where a Python loop would cost more than factoring them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import qr  # bound now, as a caller may patch mrcqr.linalg into NumPy

from ..backend import Array
from ..base.dense import signed_triangle
from ..base.strided import spans
from .householder import by_kernels, kernels_of
from .runtime.blas_threads import qr_starts_threads, threads_for
from .runtime.compiled import CompiledKernels
from .runtime.threads import ordered_map

_BATCH_BYTES = 2**19
# The compiled kernel keeps one matrix in each lane: they must fit the L2 cache, and its sums must stay short.
_KERNEL_ENTRIES = 2**14
_KERNEL_ROWS = 512


def factor_batched(a: Array, q: Array | None, r: Array) -> None:
    """Householder QR of every matrix of a stack, in cache-sized batches across the threads. Nothing is checked."""
    if a.size == 0:
        return
    if a.ndim > 3:
        merged: list[Any] = [None if x is None else x.reshape(-1, *x.shape[-2:]) for x in (a, q, r)]
        if all(x is None or np.may_share_memory(x, y) for x, y in zip((a, q, r), merged, strict=True)):
            return factor_batched(*merged)
        for i in range(len(a)):  # the leading axes do not merge without a copy
            factor_batched(a[i], None if q is None else q[i], r[i])
        return

    count, m, n = a.shape
    kernels = kernels_of(m, n, r.dtype) if r.flags.aligned and (q is None or q.flags.aligned) else None
    factor_batch: Callable[[Array, Array | None, Array], None] = _by_lapack
    lanes = 1
    if kernels is not None and m * n <= _KERNEL_ENTRIES and m <= _KERNEL_ROWS and (count > 2 or m * n < 64):
        factor_batch, lanes = kernels.factor_stack, kernels.lanes
    elif kernels is not None:
        factor_batch = partial(_one_by_one, kernels)

    def factor(span: tuple[int, int]) -> None:
        batch = slice(*span)
        source = a[batch] if a.dtype == r.dtype and a.flags.aligned else a[batch].astype(r.dtype)
        factor_batch(source, None if q is None else q[batch], r[batch])

    batch_size = lanes * max(1, _BATCH_BYTES // (lanes * m * n * r.itemsize))
    if count <= batch_size and (kernels is not None or not qr_starts_threads(m, n, r.dtype)):
        factor((0, count))
        return
    with threads_for(calls_blas=kernels is None) as workers:
        ordered_map(factor, spans(count, batch_size), workers, lambda *_: None)


def _one_by_one(kernels: CompiledKernels, a: Array, q: Array | None, r: Array) -> None:
    for index, matrix in enumerate(a):
        by_kernels(kernels, matrix, None if q is None else q[index], r[index])


def _by_lapack(a: Array, q: Array | None, r: Array) -> None:
    if q is None:
        triangles: Any = qr(a, "r")
        r[...] = signed_triangle(triangles)[0]
        return
    basis, triangle = qr(a)
    r[...], signs = signed_triangle(triangle)
    np.multiply(basis, signs[:, None, :], out=q)
