"""A stripe's solve, Gram and multiply on the compiled kernels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np

from ..backend import Array, Summation, Tall
from ..exact import Exact
from ..host_sums import GramSum
from .compiled import DEPTH, LINE, RUNNING_SUM, Kernels
from .panels import Panels, Span

_PANEL_BYTES = 256 * 1024
_MOST_STRIPS = 16  # the Gram kernel holds a block of columns this long in the L1 cache
_SUMS_IN_A_CALL = 8  # added one after another before the pairwise sum takes over


class SimdStripes:
    def __init__(self, kernels: Kernels, panels: Panels, parts: Sequence[Array], x: Tall[Array]) -> None:
        self._kernels, self._panels, self._parts, self._x = kernels, panels, parts, x
        self._solves = np.array([kernels.pack_solve(triangle) for triangle in x.solves])
        self._columns = kernels.padded(panels.n) + DEPTH
        strip, itemsize = DEPTH * kernels.lanes, panels.dtype.itemsize
        # An even number of strips makes the padded columns an odd number of cache lines long.
        strips = _PANEL_BYTES // (self._columns * strip * itemsize) // 2 * 2
        self._rows = strip * min(max(strips, 8), _MOST_STRIPS)
        self._work_shape = (self._columns, self._rows + LINE // itemsize)

    def _run(
        self, stripe: Span, factor: Array | None, triangular: bool, q: Array | None, summation: Summation | None
    ) -> Iterator[GramSum]:
        """`q` holds the stripe's rows."""
        kernels, panels, n = self._kernels, self._panels, self._panels.n
        direct = q is None or kernels.takes(q)
        summed_rows = RUNNING_SUM * self._rows
        # Few, long calls: Python runs slowly once a sweep has emptied the caches.
        longest = _SUMS_IN_A_CALL * summed_rows if direct else panels.rows
        with panels.borrowed(self._work_shape) as work:
            for (start, stop), rows in panels.pieces(self._parts, self._x, stripe, kernels.takes, longest):
                here = slice(start - stripe[0], stop - stripe[0])
                target = None if q is None else q[here] if direct else np.empty(rows.shape, panels.dtype)
                count = -(-len(rows) // summed_rows)
                sums = None if summation is None else np.zeros((count, self._columns, self._columns - DEPTH))
                band = np.zeros((2, 2, n)) if summation == "measured" else None
                kernels.sweep(rows, self._solves, factor, triangular, target, sums, band, work)
                if q is not None and not direct:
                    q[here] = target
                if sums is not None:
                    yield GramSum.measured(sums.sum(axis=0)[:n, :n], None if band is None else Exact(*band))

    def gram(self, stripe: Span, keep_in: Array | None, measured: bool) -> GramSum:
        return reduce(add, self._run(stripe, None, True, keep_in, "measured" if measured else "plain"))

    def prepare(self, factor: Array) -> Array:
        return self._kernels.pack(factor)

    def multiply(self, stripe: Span, factor: Array | None, triangular: bool, q: Array) -> None:
        list(self._run(stripe, factor, triangular, q, None))
