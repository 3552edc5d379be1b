"""Before a process first relies on our own kernels, they must agree with cuBLAS and cuSOLVER on a small matrix."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Array, DType, Tall
from ..methods.draws import Draws
from ..methods.limits import PROMISE, epsilon
from ..methods.run import Run
from ..options import Options
from .arrays import CudaArrays
from .choice import Fused
from .interop.library import Library
from .workspace import Problem

if TYPE_CHECKING:
    from .backend import CudaBackend

_TOLERANCE = 8 * PROMISE  # in eps, between two answers that each keep the promise, on a well-conditioned matrix
_MOST_COLUMNS = 170  # wider matrices use no other kernel
_outcomes: dict[tuple[str, DType, Fused], bool] = {}


def is_trusted(
    problem: Problem, device: str, open_backend: Callable[[Problem], CudaBackend], library: Library, stream: int
) -> bool:
    """Warns, once, if not."""
    fused, dtype = problem.fused, problem.dtype
    if fused is None:
        return True
    key = (device, dtype, fused)
    if key not in _outcomes:
        n = min(problem.shape[1], _MOST_COLUMNS)
        shape = (min(problem.shape[0], 40), min(n, 9)) if fused.stacks else (4 * n + 300, n)
        draws = Draws(Options(), shape, dtype, "sparse", "double")
        found = []
        for route in (fused, None):
            method, wanted = ("householder", []) if fused.stacks else ("auto", [draws.sample])
            trial = Problem(shape, shape, dtype, method, wanted, None, route)
            with closing(open_backend(trial)) as backend, backend.own_session(library, stream) as arrays:
                found.append(list(_of_a_stack(backend, arrays) if fused.stacks else _of_a_pass(backend, arrays, draws)))
        with np.errstate(all="ignore"):
            gap = np.max([np.abs(x - y).max() / np.abs(y).max() for x, y in zip(*found, strict=True)]) / epsilon(dtype)
        _outcomes[key] = bool(gap <= _TOLERANCE)
        if not _outcomes[key]:
            warnings.warn(
                f"mrcqr's own kernels differ from cuBLAS by {gap:.3g} eps on {device} ({dtype}, {n} columns), so the "
                "slower vendor route is used. Please report this; kernels='vendor' avoids the check",
                RuntimeWarning,
                stacklevel=2,
            )
    return _outcomes[key]


def _matrices(count: int, shape: tuple[int, int], dtype: DType, diagonal: float = 0) -> Array:
    parts = np.random.default_rng(0).uniform(-1, 1, (2, count, *shape))
    noise = parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]
    return np.asarray(noise + diagonal * np.eye(*shape), dtype)


def _of_a_pass(backend: CudaBackend, arrays: CudaArrays, draws: Draws) -> Iterator[Array]:
    """Every kernel's result, from either layout into the other."""
    for order, matrix in zip("CF", _matrices(2, backend.shape, backend.dtype), strict=True):
        a, q = (
            arrays.upload(np.asfortranarray(matrix) if order == "F" else matrix),
            arrays.empty(backend.shape, order == "F"),
        )
        with backend.bind([a], q, True):
            rs = backend.triangle(backend.sketch(Tall(), draws.sample))
            last = Run(backend, draws, True, True).cholesky_pass(Tall[Any]().solved(rs))
            seen = last.verdict()
            yield from map(backend.fetch, (rs, last.r))
            yield np.array([seen.condition, seen.amplification, seen.stretch, seen.smallest, seen.largest, seen.drift])
            for factor in (None, backend.invert(last.r2)):
                backend.multiply(last.x, factor, order == "C")
                yield arrays.download(q)


def _of_a_stack(backend: CudaBackend, arrays: CudaArrays) -> Iterator[Array]:
    (m, n), k = backend.shape, min(backend.shape)
    a = arrays.upload(_matrices(3, backend.shape, backend.dtype, diagonal=8))  # well conditioned, even if square
    q, r = arrays.empty((3, m, k), True), arrays.empty((3, k, n), True)
    if backend.factor_members(a, q, r, True) is None:
        for index in range(3):
            with backend.bind([a[index]], q[index], True):
                backend.store(backend.reflect(Tall(), False), r[index])
                backend.expand(None)
    yield from map(arrays.download, (q, r))
