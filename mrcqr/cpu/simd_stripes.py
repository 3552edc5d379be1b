"""A stripe's solve, Gram and multiply on the compiled kernels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backend import Array, Tall
from .compiled import DEPTH, LINE, RUNNING_SUM, Kernels
from .panels import PairwiseSum, Panels, Span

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
        self, stripe: Span, factor: Array | None, triangular: bool, q: Array | None, total: PairwiseSum | None
    ) -> None:
        kernels, panels = self._kernels, self._panels
        direct = q is None or kernels.takes(q)
        summed_rows = RUNNING_SUM * self._rows
        # Few, long calls: Python runs slowly once a sweep has emptied the caches.
        longest = _SUMS_IN_A_CALL * summed_rows if direct else panels.rows
        with panels.borrowed(self._work_shape) as work:
            for (start, stop), rows in panels.pieces(self._parts, self._x, stripe, kernels.takes, longest):
                target = None if q is None else q[start:stop] if direct else np.empty(rows.shape, panels.dtype)
                count = -(-len(rows) // summed_rows)
                sums = None if total is None else np.zeros((count, self._columns, self._columns - DEPTH))
                kernels.sweep(rows, self._solves, factor, triangular, target, sums, work)
                if q is not None and not direct:
                    q[start:stop] = target
                if total is not None and sums is not None:
                    total.add((sums.sum(axis=0) if count > 1 else sums[0])[: panels.n, : panels.n])

    def gram(self, stripe: Span, keep_in: Array | None) -> Array:
        total = PairwiseSum()
        self._run(stripe, None, True, keep_in, total)
        return total.total()

    def prepare(self, factor: Array) -> Array:
        return self._kernels.pack(factor)

    def multiply(self, stripe: Span, factor: Array | None, triangular: bool, q: Array) -> None:
        self._run(stripe, factor, triangular, q, None)
