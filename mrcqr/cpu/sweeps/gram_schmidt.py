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
from ..runtime.compiled import SMALL_COLUMNS, Division, kernels_for
from .panels import Panels, Span

_PANEL_BYTES = 96 << 10
_STRIP, _MOST_STRIPS = 48, 10  # rows; more would make the sums long
_STRIPE_ENTRIES, _MOST_ENTRIES = 2**16, 2**24  # Ctrl-C is felt between stripes
_LONG_ROWS = 4096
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
    kernels = kernels_for(dtype, n) if dtype.kind == "f" and n <= SMALL_COLUMNS else None
    return _pythagoras if kernels is None else kernels.small.pythagoras


def project(dtype: DType, basis: Array, x: Array, update: Array | None, y: Array | None, probes: Array | None) -> Array:
    """As `Products.project`."""
    kernels = kernels_for(dtype, 1) if dtype.kind == "f" else None
    if kernels is None or not (kernels.takes(basis) and kernels.takes(x) and (y is None or kernels.takes(y))):
        return _by_blas(dtype, basis, x, update, y, probes)
    m, n = x.shape
    columns = basis.shape[1] + n
    stripes = power_of_two_below(m * columns // _STRIPE_ENTRIES)
    stripes = max(min(stripes, max(m // _LONG_ROWS, 8), 256), m * columns // _MOST_ENTRIES)
    division = Division.of_this_thread(bytearray(), stripes, allowed_threads() if stripes > 1 else 1)
    sums = np.empty((n, columns) if probes is None else (probes.shape[1], n))
    kernels.project((basis, x), update, probes, y, sums, _panel_rows(basis, columns), division)
    return sums.T


def _panel_rows(basis: Array, columns: int) -> int:
    """A column-major basis is read where it lies, and gains by long runs. The copy of any other must fit the cache."""
    if basis.strides[0] == basis.itemsize:
        return _STRIP * _MOST_STRIPS
    return _STRIP * min(max(_PANEL_BYTES // (_STRIP * columns * basis.itemsize), 2), _MOST_STRIPS)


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
