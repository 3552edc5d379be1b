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
from ...base.strided import even_spans, spans
from ..sweeps.panels import Panels, Span

try:  # The kernel behind `csc_array @ dense` adds in place, which saves a sketch-sized array for each panel.
    from scipy.sparse._sparsetools import csc_matvecs
except ImportError:
    csc_matvecs = None

_BANDS = 4
_SEGMENT_ROWS = 2**15
_SIGN_OFFSETS = 4096


def add_product(starts: Array, buckets: Array, signs: Array, rows: Array, total: Array) -> None:
    """total += S rows, for S in CSC form. Complex rows pass as pairs of reals."""
    rows, total = rows.view(signs.dtype), total.view(signs.dtype)
    if csc_matvecs is None:
        total += scipy.sparse.csc_array((signs, buckets, starts), (len(total), len(rows))) @ rows
    else:
        csc_matvecs(len(total), len(rows), rows.shape[1], starts, buckets, signs, rows.ravel(), total.ravel())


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
        count = min(len(panels.stripes), max(2, panels.m // (32 * spec.rows) // 2 * 2))
        self._stripes = even_spans(panels.m, count)
        self._length = length = min(_SEGMENT_ROWS, max(8192, panels.m // 16), -(-panels.m // count))
        rng = np.random.default_rng(spec.key)
        per_row = len(self._bands)
        self._buckets = np.stack([rng.integers(*band, length, np.int32) for band in self._bands], axis=1).ravel()
        self._starts = np.arange(0, per_row * length + 1, per_row, dtype=np.int32)
        values = np.array([-1, 1], np.finfo(panels.dtype).dtype) / per_row**0.5
        self._signs = values[rng.integers(0, 2, per_row * length + _SIGN_OFFSETS, np.uint8)]
        self._segments = {stripe: spans(stripe[1], length, stripe[0]) for stripe in self._stripes}
        firsts = [first for segments in self._segments.values() for first, _ in segments]
        bands = [rng.permuted(np.tile(np.arange(*band), (len(firsts), 1)), axis=1) for band in self._bands]
        orders, offsets = np.hstack(bands), rng.integers(_SIGN_OFFSETS, size=len(firsts))
        self._variations = dict(zip(firsts, zip(orders, offsets, strict=True), strict=True))
        self.nbytes = sum(part.nbytes for part in (self._buckets, self._starts, self._signs, orders))

    def __call__(self, parts: Sequence[Array], x: Tall[Array]) -> Array:
        def sketch_stripe(stripe: Span) -> Array:
            total = np.zeros((self._spec.rows, self._panels.n), wide(self._panels.dtype))
            for segment in self._segments[stripe]:
                order, offset = self._variations[segment[0]]
                total += self._sketch_segment(parts, x, segment, self._signs[offset:])[order]
            return total

        return self._panels.sum("sketch", sketch_stripe, self._stripes)

    def _sketch_segment(self, parts: Sequence[Array], x: Tall[Array], segment: Span, signs: Array) -> Array:
        panels, kernels, per_row = self._panels, self._panels.kernels, len(self._bands)
        if kernels is not None and per_row == _BANDS:
            blocks = kernels.new_sketch(self._spec.rows, panels.n)

            def usable(array: Array) -> bool:
                return len(parts) == 1 and kernels.takes_as_reals(array)

            for (start, _), (rows,) in panels.pieces(parts, x, segment, usable, self._length, kernels.reals == 2):
                used = per_row * (start - segment[0])
                kernels.sketch(rows, self._buckets[used:], signs[used:], blocks, self._spec.rows)
            reals = blocks.transpose(1, 0, 2).reshape(self._spec.rows, -1)
            return reals.view(panels.dtype)[:, : panels.n]
        partial = np.zeros((self._spec.rows, panels.n), panels.dtype)
        for (start, stop), rows in row_major_panels(panels, parts, x, segment):
            entries = slice(per_row * (start - segment[0]), per_row * (stop - segment[0]))
            add_product(self._starts[: len(rows) + 1], self._buckets[entries], signs[entries], rows, partial)
        return partial
