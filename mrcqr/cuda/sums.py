"""Sums over the rows of tall matrices, in short gemms whose results a kernel adds with compensation.

One gemm over a million rows may add them one after another, which float32 cannot afford and float64 barely can.
"""

from __future__ import annotations

from ..strided import Matrix, spans
from .layout import chunk_rows, sum_lanes
from .tape import Steps
from .workspace import Workspace


class Sums:
    """One rows x columns result in the making."""

    def __init__(self, work: Workspace, rows: int, columns: int, partials: int, partial_bytes: int, sums: int) -> None:
        self._work, self._rows, self._columns = work, rows, columns
        self._size = rows * columns
        self.partials, self._sums = partials, sums
        self.capacity = partial_bytes // (self._size * work.dtype.itemsize)
        self._lanes = sum_lanes(self._size, self.capacity)
        self._row_major = False
        self._first = True

    @staticmethod
    def in_workspace(work: Workspace, rows: int, columns: int) -> Sums:
        return Sums(work, rows, columns, work.at["scratch"], work.layout.partial_bytes, work.at["sums"])

    def add_partials(self, count: int) -> Steps:
        arguments = (self.partials, count, self._size, self._sums, self._lanes, self._first)
        self._first = False
        yield self._work.kernels.launch("add_partials", self._lanes * self._size, *arguments)

    def add_inner(self, left: Matrix, right: Matrix) -> Steps:
        """Add left^H right."""
        self._row_major = left.row_major
        out = Matrix.packed(self.partials, self._rows, self._columns, left.itemsize, left.row_major)
        chunk = chunk_rows(min(self._rows, self._columns))
        for start, stop in spans(left.rows, chunk * self.capacity):
            whole, rest = divmod(stop - start, chunk)
            if whole:
                first = (start, start + chunk)
                yield self._work.blas.inner_products(left.row_block(*first), right.row_block(*first), out, whole)
            if rest:
                last = out._replace(address=out.address + whole * self._size * out.itemsize)
                yield self._work.blas.gemm(
                    left.row_block(stop - rest, stop), right.row_block(stop - rest, stop), last, True
                )
            yield from self.add_partials(whole + bool(rest))

    def finish(self, out: int, gram: bool) -> Steps:
        """Write the sum, column-major."""
        lanes = 0 if self._first else self._lanes
        arguments = (self._sums, lanes, self._rows, self._columns, self._row_major, gram, out)
        yield self._work.kernels.launch("finish_sums", self._size, *arguments)
