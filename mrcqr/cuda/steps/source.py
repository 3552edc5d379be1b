"""A on the device, and loading it with its scales and perturbation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ...base.strided import Matrix
from ..kernels.launch import NOTHING
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from .entries import add_perturbation, column_maxima, copy


class Input(NamedTuple):
    """As in input.cuh."""

    a: Matrix
    b: Matrix = NOTHING
    minus: Matrix = NOTHING
    scales: int = 0
    perturbation: int = 0
    perturbed_entries: int = 0
    first_row: int = 0
    first_column: int = 0


class Source(NamedTuple):
    """The scales and the perturbation lie in the workspace."""

    parts: tuple[Matrix, ...]
    scaled: bool = False
    perturbed_entries: int = 0

    def columns(self, start: int, stop: int) -> Iterator[tuple[int, Matrix]]:
        """These columns in pieces, each with the number of its first."""
        offset = 0
        for part in self.parts:
            first, last = max(start, offset), min(stop, offset + part.columns)
            if first < last and part.rows:
                yield first, part.column_block(first - offset, last - offset)
            offset += part.columns

    def scales(self, work: Workspace, column: int) -> int:
        return work.at["scales"] + column * work.dtype.itemsize if self.scaled else 0

    def as_stored(self, work: Workspace) -> Matrix | None:
        """A itself, if it is one matrix of the working type with nothing to apply."""
        a, *others = self.parts
        is_changed = others or self.scaled or self.perturbed_entries or a.weights or a.itemsize != work.dtype.itemsize
        return None if is_changed else a

    def plain(self, work: Workspace) -> Matrix | None:
        """The same, if cuBLAS can read it too."""
        a = self.as_stored(work)
        return a if a and a.suits_blas else None

    def load(self, work: Workspace, start: int, out: Matrix) -> Steps:
        """Copy the rows from `start` on to `out`."""
        for column, piece in self.columns(0, out.columns):
            target = out.column_block(column, column + piece.columns)
            yield copy(work.kernels, piece.row_block(start, start + out.rows), target, self.scales(work, column))
        if self.perturbed_entries:
            yield add_perturbation(work.kernels, work.at["perturbation"], self.perturbed_entries, start, out)

    def input(self, work: Workspace, start: int, rows: int, columns: tuple[int, int] | None = None) -> Input:
        """The same, for a kernel that loads it itself. There are at most two parts."""
        first, stop = columns or (0, work.shape[1])
        a, *rest = [piece.row_block(start, start + rows) for _, piece in self.columns(first, stop)]
        (b,) = rest or [NOTHING]
        perturbation = work.at["perturbation"] if self.perturbed_entries else 0
        return Input(a, b, NOTHING, self.scales(work, first), perturbation, self.perturbed_entries, start, first)

    def maxima(self, work: Workspace) -> Steps:
        n = work.shape[1]
        yield "column scales"
        yield work.zero(work.at["maxima"], 8 * n)
        for column, piece in self.columns(0, n):
            yield column_maxima(work.kernels, piece, work.at["maxima"] + 8 * column)
