"""The builds of the sweep kernels, and the shared memory that each of our kernels needs. No library is called."""

from __future__ import annotations

from typing import NamedTuple

from ...backend import DType
from ...base.dense import wide

TILE_ROWS = 128  # as in tile.cuh
SOLVE_WIDTHS = {"f": (8, 16, 32, 48, 64), "c": (8, 16, 32)}  # by the kind of type
GRAM_WIDTHS = (96, 128)  # too wide to solve in the same kernel
SHARE_BYTES = 16  # a Pair, as in common.cuh
BAND_SHARE_BYTES = 2 * SHARE_BYTES
_TEAMS = {48: 2, 64: 4, 96: 7, 128: 12}  # warps enough that none has more than three squares of the Gram matrix
_NORM_SPACE = 4


class Variant(NamedTuple):
    width: int  # columns are padded to it
    mma: int  # rows of the tensor cores' shape, or 0 for none

    @property
    def team(self) -> int:
        return _TEAMS.get(self.width, 1)

    @property
    def threads(self) -> int:
        return 32 * max(self.team, 4)

    @property
    def resident(self) -> int:
        """The blocks that a multiprocessor's registers should hold."""
        return {8: 4, 16: 3}.get(self.width, 2 if self.width <= 64 else 1)

    def shared_bytes(self, dtype: DType, triangles: int = 0, squares: int = 0) -> int:
        width = self.width
        triangle = width * (width + min(width, 16)) // 2
        return dtype.itemsize * (TILE_ROWS * width + triangles * triangle + squares * width * width)


def gram_share_bytes(n: int) -> int:
    """What each block of solve_gram leaves for finish_gram."""
    return SHARE_BYTES * (n * (n + 1) // 2 + 2 * n)


def _padded(rows: int, lanes: int) -> int:
    """A leading dimension at which groups of so many lanes, on neighbouring columns, use different banks."""
    return rows + (lanes - rows) % (2 * lanes)


class Footprint(NamedTuple):
    leading: int
    bytes: int


def conclusion_footprint(n: int, dtype: DType) -> Footprint:
    leading = _padded(n + 1, 4)
    return Footprint(leading, n * (_NORM_SPACE * wide(dtype).itemsize + leading * dtype.itemsize))


def qr_footprint(rows: int, columns: int, dtype: DType) -> Footprint:
    leading = _padded(rows, 8)
    return Footprint(leading, columns * (16 + (2 + leading) * dtype.itemsize))


def condition_footprint(rows: int, columns: int, dtype: DType) -> Footprint:
    """For an R of this shape."""
    leading, size = qr_footprint(columns + 1, rows, dtype)
    return Footprint(leading, size + _NORM_SPACE * rows * wide(dtype).itemsize)


def tallest_in_shared(columns: int, dtype: DType, shared_bytes: int) -> int:
    leading = (shared_bytes // columns - 16) // dtype.itemsize - 2
    return leading - (leading - 8) % 16
