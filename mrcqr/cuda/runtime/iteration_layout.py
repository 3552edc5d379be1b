"""Where the arrays of iterated Cholesky-QR lie in a workspace, and how its sweeps share out the rows."""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

from ...backend import DType
from ...base.strided import aligned
from ...methods.limits import most_passes
from ..kernels.launch import ceil_div
from ..kernels.variants import ITERATION_WARPS, reals_in

CHUNK_ROWS = 256  # as in iteration.cuh
_MEMBER_BYTES = 24
_MOST_SCANS = 32  # for a member, since each block of a sweep reads what all of them have found


class Spaced(NamedTuple):
    """As in iteration.cuh."""

    first: int
    length: int


class Iteration(NamedTuple):
    """As in iteration.cuh."""

    members: int
    rows: int
    n: int
    scans: int
    shares: int
    kept: int
    states: int
    maxima: Spaced
    noise: Spaced
    sums: Spaced
    factors: Spaced
    products: Spaced
    triangles: Spaced
    panels: Spaced


class Arrangement(NamedTuple):
    """For so many members of one shape."""

    members: int
    shape: tuple[int, int]
    dtype: DType
    stores_x: bool
    width: int  # of the sweep's build
    multiprocessors: int
    shares: int = 1  # of each member's rows

    @property
    def _leading(self) -> int:
        return ceil_div(self.shape[1] * reals_in(self.dtype), self.width) * self.width

    @property
    def warps(self) -> int:
        """In a block of the sweep: about one for each square of the Gram matrix, if there are few."""
        return 1 if self._leading <= 32 else 4 if self._leading <= 64 else ITERATION_WARPS

    @property
    def _resident(self) -> int:
        return self.multiprocessors * (ITERATION_WARPS // self.warps)

    @property
    def blocks(self) -> int:
        return min(self.members * self.shares, self._resident)

    @property
    def _scans(self) -> int:
        return min(_MOST_SCANS, ceil_div(2 * self.multiprocessors, self.members), ceil_div(self.shape[0], CHUNK_ROWS))

    @property
    def _kept(self) -> int:
        return 1 if self.stores_x else most_passes(self.dtype)

    def _arrays(self) -> list[tuple[int, int, int]]:
        """In the order of `Iteration`'s fields: how many there are of each, their length, and an entry's bytes."""
        members, (m, n), parts = self.members, self.shape, reals_in(self.dtype)
        padded_rows, groups = n * (ceil_div(n, 16) * 16 + 16), ceil_div(self._leading, 32)
        return [
            (members, 1, _MEMBER_BYTES),
            (members * self._scans, n, 8),
            (members, n, 8),
            (members * self.shares, n * (n + 1) // 2, 2 * self.dtype.itemsize),
            (members, padded_rows + 32, 8 * parts),
            (2 * members, padded_rows, 8 * parts),
            (members * self._kept, 32 * (8 * groups * (groups - 1) + 10 * groups), 16),
            (self.blocks, (CHUNK_ROWS if m > CHUNK_ROWS // 2 else CHUNK_ROWS // 2) * self._leading, 8),
        ]

    @property
    def bytes(self) -> int:
        return sum(aligned(count * length * size) for count, length, size in self._arrays())

    def at(self, address: int) -> Iteration:
        arrays = self._arrays()
        starts = accumulate((aligned(count * length * size) for count, length, size in arrays), initial=address)
        states, *spaced = [Spaced(start, length) for start, (_, length, _) in zip(starts, arrays, strict=False)]
        return Iteration(self.members, *self.shape, self._scans, self.shares, self._kept, states.first, *spaced)

    def within(self, room: float) -> Arrangement:
        """With enough shares to fill the GPU, or as many as there is room for; and with one in any case."""
        shares = min(ceil_div(self.shape[0], CHUNK_ROWS), max(self._resident // self.members, 1))
        while shares > 1 and self._replace(shares=shares).bytes > room:
            shares -= ceil_div(shares, 8)
        return self._replace(shares=shares)


def runs_of(whole: Arrangement) -> list[Arrangement]:
    """A wide matrix takes two: of its transpose for the condition number, and of its leading square."""
    m, n = whole.shape
    if m >= n:
        return [whole]
    return [whole._replace(shape=(n, m), stores_x=False), whole._replace(shape=(m, m), stores_x=True)]
