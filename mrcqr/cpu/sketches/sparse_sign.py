"""The sparse sign sketch: every row of A is added, with a random sign, to one row in each band of the sketch.

Drawing for all m rows would cost as much as applying them. So one pattern serves each segment of rows in turn,
under that segment's own signs and its own permutation of the sketch's rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from ...backend import Array, SketchSpec, Tall
from ...base.dense import wide
from ...base.strided import even_spans, power_of_two_below, spans
from ..sweeps.panels import Panels, Span

_BANDS = 4
_SEGMENT_ROWS = 2**15
_SIGN_OFFSETS = 4096


def add_product(starts: Array, buckets: Array, signs: Array, rows: Array, total: Array) -> None:
    """total += S rows, for S in CSC form. Complex rows pass as pairs of reals."""
    rows, total = rows.view(signs.dtype), total.view(signs.dtype)
    total += scipy.sparse.csc_array((signs, buckets, starts), (len(total), len(rows))) @ rows


def row_major_panels(
    panels: Panels, parts: Sequence[Array], x: Tall[Array], span: Span
) -> Iterator[tuple[Span, Array]]:
    """These rows of X as contiguous row-major pieces."""

    def usable(array: Array) -> bool:
        return bool(
            len(parts) == 1 and array.dtype == panels.dtype and array.flags.c_contiguous and array.flags.aligned
        )

    return ((at, rows) for at, (rows,) in panels.pieces(parts, x, span, usable, span[1], row_major=True))


class SparseSign:
    def __init__(self, spec: SketchSpec, panels: Panels) -> None:
        self._spec, self._panels = spec, panels
        self._bands = even_spans(spec.rows, min(_BANDS, spec.rows))
        # Every stripe returns a whole sketch, so stripes here are long beside one.
        self._stripes = min(panels.compiled_stripes, max(power_of_two_below(panels.m // (16 * spec.rows)), 2))
        segments = self._stripes * -(-panels.m // (self._stripes * min(_SEGMENT_ROWS, max(8192, panels.m // 16))))
        self._length = length = -(-panels.m // segments)
        rng = np.random.default_rng(spec.key)
        per_row = len(self._bands)
        self._buckets = np.stack([rng.integers(*band, length, np.int32) for band in self._bands], axis=1).ravel()
        self._starts = np.arange(0, per_row * length + 1, per_row, dtype=np.int32)
        values = np.array([-1, 1], np.finfo(panels.dtype).dtype) / per_row**0.5
        self._signs = values[rng.integers(0, 2, per_row * length + _SIGN_OFFSETS, np.uint8)]
        bands = [rng.permuted(np.tile(np.arange(*band), (segments, 1)), axis=1) for band in self._bands]
        self._orders = np.hstack(bands, dtype=np.int32)
        self._offsets = rng.integers(_SIGN_OFFSETS, size=segments, dtype=np.int32)
        self.nbytes = sum(part.nbytes for part in (self._buckets, self._starts, self._signs, self._orders))

    def __call__(self, parts: Sequence[Array], x: Tall[Array]) -> Array:
        panels, kernels, length = self._panels, self._panels.kernels, self._length

        def by_kernels(_: Span) -> Array:
            assert kernels is not None
            total = np.zeros((self._spec.rows, panels.n * kernels.reals))
            pattern = length, self._buckets, self._signs, self._orders, self._offsets
            kernels.sketch(tuple(parts), kernels.adjustments(x), *pattern, total, panels.division(self._stripes))
            return total.view(wide(panels.dtype))

        def by_scipy(stripe: Span) -> Array:
            total = np.zeros((self._spec.rows, panels.n), wide(panels.dtype))
            for segment in spans(stripe[1], length, stripe[0]):
                total += self._sketch_segment(parts, x, segment)
            return total

        if len(self._bands) == _BANDS and panels.takes_whole(parts):
            return panels.sum("sketch", by_kernels, [(0, panels.m)])
        runs = even_spans(-(-panels.m // length), min(self._stripes, len(panels.stripes)))
        return panels.sum("sketch", by_scipy, [(a * length, min(b * length, panels.m)) for a, b in runs])

    def _sketch_segment(self, parts: Sequence[Array], x: Tall[Array], segment: Span) -> Array:
        panels, per_row, index = self._panels, len(self._bands), segment[0] // self._length
        signs, partial = self._signs[self._offsets[index] :], np.zeros((self._spec.rows, panels.n), panels.dtype)
        for (start, stop), rows in row_major_panels(panels, parts, x, segment):
            entries = slice(per_row * (start - segment[0]), per_row * (stop - segment[0]))
            add_product(self._starts[: len(rows) + 1], self._buckets[entries], signs[entries], rows, partial)
        reordered: Array = partial[self._orders[index]]
        return reordered
