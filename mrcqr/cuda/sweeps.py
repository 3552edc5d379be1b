"""Solve-and-Gram and multiply on the device."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..strided import Matrix, spans
from .source import Source
from .sums import Sums
from .tape import Steps
from .workspace import Workspace


class Route(NamedTuple):
    """How to get X: load `source` if there is one, and apply `solves`, in `home` or in panels of the arena.

    A panel that is solved again goes through the very same calls, and so gets the same bits.
    """

    source: Source | None
    solves: tuple[Matrix, ...]
    home: Matrix | None


def _each_panel(work: Workspace, route: Route, then: Callable[[int, Matrix], Steps]) -> Steps:
    m, n = work.shape
    for start, stop in spans(m, max(m if route.home else work.layout.panel_rows, 1)):
        panel = route.home or work.matrix("arena", stop - start, n)
        if route.source is not None:
            yield "load"
            yield from route.source.load(work, start, panel)
        yield "solve"
        for triangle in route.solves:
            yield work.blas.trsm(panel, triangle)
        yield from then(start, panel)


def gram(work: Workspace, route: Route, out: Matrix) -> Steps:
    sums = Sums.in_workspace(work, out.rows, out.columns)

    def add(_: int, panel: Matrix) -> Steps:
        yield "gram"
        yield from sums.add_inner(panel, panel)

    yield "gram"
    yield from _each_panel(work, route, add)
    yield from sums.finish(out.address, gram=True)


def multiply(work: Workspace, route: Route, factor: Matrix | None, q: Matrix) -> Steps:
    """Where X already lies in Q, the factor is triangular."""

    def write(start: int, panel: Matrix) -> Steps:
        target = q.row_block(start, start + panel.rows)
        yield "finish"
        if panel.address != target.address:
            yield work.kernels.copy(panel, target) if factor is None else work.blas.gemm(panel, factor, target)
        elif factor is not None:
            yield work.blas.trmm(panel, factor, panel)

    return _each_panel(work, route, write)
