"""The sweeps over one A and Q, and whether the preconditioned matrix is kept between them or solved again."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ..backend import Array, Gram, Summation, Tall
from ..exact import exact_inner
from ..host_sums import GramSum
from ..operands import is_row_major
from .blas_stripes import BlasStripes
from .panels import Panels, Span
from .simd_stripes import SimdStripes

_RESOLVE_COLUMNS = 64  # up to here the compiled solve costs less than a trip through memory
_FOLD = 16


class Sweeps:
    def __init__(self, panels: Panels, parts: Sequence[Array], q: Array | None, q_is_scratch: bool) -> None:
        self._panels, self._parts, self._q = panels, parts, q
        self._keeps = q_is_scratch and (panels.kernels is None or panels.n > _RESOLVE_COLUMNS)
        self._in_q: Tall[Array] | None = None

    def _stripes(self, x: Tall[Array]) -> SimdStripes | BlasStripes:
        parts = self._parts
        if self._q is not None and (remaining := x.steps_after(self._in_q)) is not None:
            parts, x = [self._q], Tall(solves=remaining)
        if self._panels.kernels is not None:
            return SimdStripes(self._panels.kernels, self._panels, parts, x)
        return BlasStripes(self._panels, parts, x, is_row_major(self._parts[0]))

    def gram(self, x: Tall[Array], summation: Summation) -> Gram[Array]:
        # A preconditioner that is not finite means a refusal may follow, and a refused call must not touch Q.
        keeps = self._keeps and x.solves and np.isfinite(x.solves[0]).all() and summation != "exact"
        panels, stripes, q = self._panels, self._stripes(x), self._q if keeps else None

        def rounded(stripe: Span) -> GramSum:
            return stripes.gram(stripe, None if q is None else q[slice(*stripe)], summation == "measured")

        def exact(span: Span) -> GramSum:
            rows = np.empty((span[1] - span[0], panels.n), panels.dtype)
            stripes.multiply(span, None, True, rows)
            return GramSum(exact_inner(rows, rows), None)

        def of_stripe(stripe: Span) -> GramSum:
            return reduce(add, map(exact, panels.within(stripe))) if summation == "exact" else rounded(stripe)

        gram = panels.sum("solve and Gram" if x.solves else "Gram", of_stripe).finish()
        if keeps:
            self._in_q = x
        return gram

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool) -> None:
        q, stripes = self._q, self._stripes(x)
        assert q is not None
        prepared = None if factor is None else stripes.prepare(factor)
        self._panels.sweep("form Q", lambda stripe: stripes.multiply(stripe, prepared, triangular, q[slice(*stripe)]))

    def forget(self) -> None:
        """Q is about to be used for something else."""
        self._in_q = None

    def magnitudes(self) -> Array:
        panels = self._panels
        largest = [np.zeros(panels.n)]

        def scan(stripe: Span) -> Array:
            pieces = panels.pieces(self._parts, Tall(), stripe, lambda a: a.dtype == panels.dtype, panels.rows)
            return np.asarray(np.max([largest[0], *(_maxima(rows) for _, rows in pieces)], axis=0))

        if panels.n:
            panels.sweep("scan", scan, largest.append)
        return np.asarray(np.max(largest, axis=0))


def _maxima(rows: Array) -> Array:
    n = rows.shape[1]
    if rows.flags.c_contiguous and len(rows) % _FOLD == 0:
        rows = rows.reshape(-1, _FOLD * n)  # NumPy reduces along short rows slowly
    parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
    extremes = [extreme for part in parts for extreme in (part.max(axis=0), -part.min(axis=0))]
    return np.asarray(np.reshape(extremes, (-1, n)).max(axis=0))
