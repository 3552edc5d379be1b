"""Block Gram-Schmidt's sweep on the CPU: by the compiled kernels, or by BLAS. Either reads the basis once."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy.linalg import get_blas_funcs

from ...backend import Array, DType
from ...base.dense import routine, wide
from ...base.exact import Exact, exact_inner
from ...base.strided import power_of_two_below, spans
from ..runtime.blas_threads import SingleThreadedBlas, allowed_threads
from ..runtime.compiled import CompiledKernels, Division, kernels_for
from .panels import Panels, Span

_BY_GROUPS, _BY_STRIPS, _BY_ROWS = range(3)  # as in simd/jobs.h
_THIN_COLUMNS = 8  # of reals
_SHORT_ROW_BYTES = 512  # rows that stay in the L1 cache while twice as many columns go past them
_ADDED_COLUMNS = 32
_PANEL_BYTES = 96 << 10
_STRIP, _MOST_STRIPS = 48, 10  # rows; more would make the sums long
_STRIPE_ENTRIES, _MOST_ENTRIES = 2**16, 2**24  # Ctrl-C is felt between stripes
_LONG_ROWS = 4096
_UNBLOCKED_COLUMNS = 64  # beyond them BLAS is the faster at c^H c
_BLAS_ROWS = 512  # that one product adds up


def _pythagoras(update: Array, most_square: float) -> float:
    """`update` holds c over the Gram matrix, whose place r takes. Returns the excess, or NaN."""
    n = update.shape[1]
    c, gram = update[:-n], update[-n:]
    squares = gram.diagonal().real
    r, broke = routine("potrf", update.dtype)(gram - c.conj().T @ c)
    if broke or not 1 / most_square <= squares.min() <= squares.max() <= most_square:
        return math.nan
    inverse = routine("trtri", update.dtype)(r)[0] * np.sqrt(squares)[:, None]
    gram[...] = r
    return max(float(np.vdot(inverse, inverse).real) - n, 0.0)


def pythagoras_for(dtype: DType, n: int) -> Callable[[Array, float], float]:
    kernels = kernels_for(dtype, n) if n <= _UNBLOCKED_COLUMNS else None
    return _pythagoras if kernels is None else kernels.small.pythagoras


def project(dtype: DType, basis: Array, x: Array, update: Array | None, y: Array | None, probes: Array | None) -> Array:
    """As `Products.project`."""
    if (kernels := _kernels_taking(dtype, basis, x, x if y is None else y)) is None:
        return _by_blas(dtype, basis, x, update, y, probes)
    n = x.shape[1]
    sums = np.empty((n, basis.shape[1] + n) if probes is None else (probes.shape[1], n), wide(dtype))
    _by_kernels(kernels, basis, x, update, y, probes, sums)
    return sums.T


def add_product(dtype: DType, basis: Array, x: Array, small: Array, y: Array) -> bool:
    """y = x + basis small, by the same sweep. False, with nothing written, unless the kernels suit it."""
    n = x.shape[1]
    kernels = _kernels_taking(dtype, basis, x, y) if 0 < n <= _ADDED_COLUMNS and len(x) else None
    if kernels is not None:
        _by_kernels(kernels, basis, x, np.concatenate([-small, np.eye(n)]), y, None, None)
    return kernels is not None


def _kernels_taking(dtype: DType, basis: Array, x: Array, y: Array) -> CompiledKernels | None:
    kernels = kernels_for(dtype, 1)
    return kernels if kernels and kernels.takes(basis) and kernels.takes(x) and kernels.takes(y) else None


def _by_kernels(
    kernels: CompiledKernels,
    basis: Array,
    x: Array,
    update: Array | None,
    y: Array | None,
    probes: Array | None,
    sums: Array | None,
) -> None:
    m, n = x.shape
    columns, double = basis.shape[1] + n, wide(kernels.dtype)
    stripes = power_of_two_below(m * columns * kernels.reals // _STRIPE_ENTRIES)
    stripes = max(min(stripes, max(m // _LONG_ROWS, 8), 256), m * columns // _MOST_ENTRIES)
    division = Division.of_this_thread(bytearray(), stripes, allowed_threads() if stripes > 1 else 1)
    update, probes = (None if small is None else np.asarray(small, double) for small in (update, probes))
    kernels.project((basis, x), update, probes, y, sums, *_reading(basis, n * kernels.reals), division)


def _reading(basis: Array, reals: int) -> tuple[int, int]:
    """How the kernel reads the basis beside a block of so many real columns, and the rows in a panel.

    Columns are read where they lie, in long runs. So are rows beside a thin block, for which a copy would cost as much
    as the arithmetic. Beside a wide block, long sums matter more than that the copy fits the cache.
    """
    down, across = basis.strides
    if down == basis.itemsize and (across != down or basis.shape[1] < 2):
        return _BY_GROUPS, _STRIP * _MOST_STRIPS // (2 if basis.dtype.kind == "c" else 1)
    in_cache = _PANEL_BYTES // (_STRIP * (basis.shape[1] + reals) * basis.itemsize)
    if across == basis.itemsize and reals <= _THIN_COLUMNS * (2 if abs(down) <= _SHORT_ROW_BYTES else 1):
        return _BY_ROWS, _STRIP * min(max(in_cache, 2), _MOST_STRIPS)
    return _BY_STRIPS, _STRIP * min(max(in_cache, 2 if reals <= _THIN_COLUMNS else 6), _MOST_STRIPS)


def _by_blas(
    dtype: DType, basis: Array, x: Array, update: Array | None, y: Array | None, probes: Array | None
) -> Array:
    m, n = x.shape
    k = basis.shape[1]
    panels = Panels((m, k + n), dtype)
    trsm = get_blas_funcs("trsm", dtype=dtype)
    # The probes' images come from the same product as the update.
    factor = None if update is None else np.hstack([update] if probes is None else [update, probes]).astype(dtype)

    def of_panel(span: Span) -> Exact:
        rows = slice(*span)
        known, block = basis[rows].astype(dtype, copy=False), x[rows].astype(dtype, copy=False)
        if factor is not None and y is not None:
            images = known @ factor[:k]
            y[rows] = block = trsm(1, factor[k:, :n], block - images[:, :n], side=1, overwrite_b=True)
            if probes is not None:
                return exact_inner(block, images[:, n:] + block @ factor[k:, n:])
        adjoint = block.conj().T
        pieces = (slice(*piece) for piece in spans(len(block), _BLAS_ROWS) or [(0, 0)])
        sums = sum(np.hstack([adjoint[:, i] @ known[i], adjoint[:, i] @ block[i]], dtype=wide(dtype)) for i in pieces)
        return Exact.of(np.asarray(sums).conj().T)

    def of_stripe(stripe: Span) -> Exact:
        return reduce(add, map(of_panel, panels.within(stripe) or [stripe]))

    with SingleThreadedBlas() as panels.workers:
        return panels.sum("projection", of_stripe).rounded()
