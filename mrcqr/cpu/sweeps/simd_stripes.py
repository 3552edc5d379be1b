"""A stripe's solve, Gram and multiply on the compiled kernels.

They know only reals. A complex matrix is the real one with the parts of each column side by side, and a complex
triangle with a real diagonal is then a real triangle.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import Array, Summation, Tall
from ...base.dense import wide
from ...base.exact import Exact
from ...inputs.inspection import is_row_major
from ..host_sums import GramSum
from ..runtime.compiled import DEPTH, SUMMATIONS, CompiledKernels, Division
from .panels import Panels, Span

_PANEL_BYTES = 256 * 1024
_MOST_STRIPS = 16  # the length of a lane's sum, over DEPTH


def panel_rows(kernels: CompiledKernels, n: int) -> int:
    strip = DEPTH * kernels.lanes
    # An even number of strips makes the padded columns an odd number of cache lines long.
    strips = _PANEL_BYTES // (n * strip * kernels.dtype.itemsize) // 2 * 2
    return strip * min(max(strips, 8), _MOST_STRIPS)


def _as_complex(products: Exact) -> Exact:
    """left^H right, from the products of the real columns. The upper triangle needs only the upper triangle."""

    def part(row: int, column: int, factor: complex) -> Exact:
        return Exact(factor * products.high[row::2, column::2], factor * products.low[row::2, column::2])

    return part(0, 0, 1 + 0j) + part(1, 1, 1 + 0j) + part(0, 1, 1j) + part(1, 0, -1j)


class SimdStripes:
    def __init__(
        self,
        kernels: CompiledKernels,
        panels: Panels,
        parts: Sequence[Array],
        x: Tall[Array],
        q: Array | None = None,
        ceiling: float = 0,
    ) -> None:
        """Only `q` may be written. A sweep may end with NaN once a column's squares reach a `ceiling` other than 0."""
        self._kernels, self._panels, self._parts, self._x, self._ceiling = kernels, panels, parts, x, ceiling
        self._is_whole = panels.takes_whole(parts if q is None else [*parts, q])
        self.spans = [(0, panels.m)] if self._is_whole else panels.stripes
        self._solves = tuple(map(self.prepare, x.solves))
        self._columns, self._rows = panels.n * kernels.reals, panel_rows(kernels, panels.n)

    def prepare(self, factor: Array) -> Array:
        return np.asarray(factor, wide(self._kernels.dtype))

    def _run(
        self,
        stripe: Span,
        q: Array | None = None,
        factor: Array | None = None,
        triangular: bool = True,
        summation: Summation | None = None,
        sums: Array | None = None,
        split: int = 0,
    ) -> None:
        """`q` holds the stripe's rows."""
        kernels, panels = self._kernels, self._panels
        length = self._rows
        has_room = length * self._columns * kernels.real.itemsize <= _PANEL_BYTES * 5 // 8
        if summation is None and has_room and q is not None and not is_row_major(q):
            length *= 2  # no sum limits it, and columns are then written in longer runs
        steps = self._solves, factor, triangular
        rest = SUMMATIONS[summation], sums, kernels.reals, split, self._ceiling, length
        if self._is_whole:
            kernels.sweep(tuple(self._parts), kernels.adjustments(self._x), *steps, q, *rest, panels.division())
            return
        direct, alone = q is None or kernels.takes(q), Division(bytearray())
        for (start, stop), rows in panels.pieces(self._parts, self._x, stripe, kernels.takes, panels.rows):
            target = None if q is None else q[start - stripe[0] : stop - stripe[0]]
            written = target if direct else np.empty((stop - start, panels.n), panels.dtype)
            kernels.sweep(rows, None, *steps, written, *rest, alone)
            if target is not None and not direct:
                target[...] = written

    def gram(self, stripe: Span, keep_in: Array | None, summation: Summation) -> GramSum:
        n = self._columns
        sums = np.zeros((2 * n + 2, n))
        self._run(stripe, keep_in, summation=summation, sums=sums)
        total, sum_error = Exact(sums[:n], sums[n:-2]), sums[-2:]
        if self._kernels.reals == 2:
            total, sum_error = _as_complex(total), sum_error[:, ::2] + sum_error[:, 1::2]
        return GramSum(total, sum_error if summation == "measured" else None)

    def inner(self, stripe: Span) -> Exact:
        """The first part's adjoint times the second."""
        split = self._parts[0].shape[1] * self._kernels.reals
        sums = np.zeros((2, split, self._columns - split))
        self._run(stripe, summation="exact", sums=sums, split=split)
        return _as_complex(Exact(*sums)) if self._kernels.reals == 2 else Exact(*sums)

    def multiply(self, stripe: Span, factor: Array | None, triangular: bool, q: Array) -> None:
        self._run(stripe, q, factor, triangular)
