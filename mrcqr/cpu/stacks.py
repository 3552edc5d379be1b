"""Stacks of small matrices, where a Python loop over the members would cost more than factoring them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array
from ..strided import spans
from .threads import ordered_map, single_threaded_blas

_BATCH_BYTES = 2**19


def factor_members(a: Array, q: Array | None, r: Array) -> None:
    """Householder QR of every member of a finite stack, in cache-sized batches across the threads."""
    if a.size == 0:
        return
    try:
        flat = [None if x is None else _as_one_stack(x) for x in (a, q, r)]
    except ValueError:
        for i in range(len(a)):
            factor_members(a[i], None if q is None else q[i], r[i])
        return

    def factor(span: tuple[int, int]) -> None:
        source, q_out, r_out = (None if x is None else x[span[0] : span[1]] for x in flat)
        assert source is not None and r_out is not None
        source = source.astype(r.dtype, copy=False)
        factors: Any = (None, np.linalg.qr(source, "r")) if q_out is None else np.linalg.qr(source)
        basis, triangle = factors
        signs = np.copysign(1, triangle.diagonal(0, 1, 2).real)
        np.multiply(triangle, signs[:, :, None], out=r_out)
        if basis is not None:
            np.multiply(basis, signs[:, None, :], out=q_out)

    member = a.shape[-2] * a.shape[-1]
    batches = spans(a.size // member, max(1, _BATCH_BYTES // (member * r.itemsize)))
    if len(batches) == 1:
        factor(batches[0])
        return
    with single_threaded_blas() as workers:
        ordered_map(factor, batches, workers, lambda *_: None)


def _as_one_stack(x: Array) -> Array:
    flat = x.reshape(-1, *x.shape[-2:])
    if not np.may_share_memory(flat, x):
        raise ValueError("the leading axes do not merge without a copy")
    return flat
