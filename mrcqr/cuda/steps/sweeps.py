"""Solve-and-Gram and multiply on the device."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

from ...backend import Summation
from ...base.strided import Matrix, spans
from ..kernels.launch import Launcher
from ..kernels.variants import gram_share_bytes
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.driver import Call
from .accuracy import REFUSAL
from .entries import copy
from .source import Input, Source
from .substitution import can_multiply, launch_sweep, solve, solve_multiply
from .sums import Band, ExactSums, Sums, finish_gram


class Recipe(NamedTuple):
    """How to get X: load `source` if there is one, and apply `solves`, in `home` or in panels of the arena.

    A panel that is solved again goes through the very same calls, and so gets the same bits.
    """

    source: Source | None
    solves: tuple[Matrix, ...]
    home: Matrix | None


def _each_panel(work: Workspace, recipe: Recipe, then: Callable[[int, Matrix], Steps]) -> Steps:
    m, n = work.shape
    for start, stop in spans(m, max(m if recipe.home else work.layout.panel_rows, 1)):
        panel = recipe.home or work.panel(stop - start, n)
        if work.fused.solver and recipe.solves:
            yield "solve"
            yield from solve(work, recipe.source, start, recipe.solves, panel)
        else:
            if recipe.source is not None:
                yield "load"
                yield from recipe.source.load(work, start, panel)
            yield "solve"
            for triangle in recipe.solves:
                yield work.blas.trsm(panel, triangle)
        yield from then(start, panel)


def _in_one_sweep(work: Workspace, recipe: Recipe) -> Input | None:
    """A, if X is to be solved on the way and stored nowhere."""
    return recipe.source.input(work, 0, work.shape[0]) if work.fused.recomputes and recipe.source else None


def solve_gram(work: Workspace, rows: Input, solves: tuple[Matrix, ...], measured: bool, first: bool = True) -> Call:
    """It adds to the shares in the scratch space, or if it is the `first` it sets them."""
    variant, shares, count = work.kernels.variant("solve_gram"), work.at["scratch"], work.layout.gram_blocks
    arguments = {"measured": measured, "first": first, "shares": shares}
    if variant.totals_bytes:
        arguments["totals"] = shares + count * gram_share_bytes(variant, work.shape[1], work.dtype)
    return launch_sweep(work.kernels, "solve_gram", rows, solves, count * variant.splits, **arguments)


def add_shares(work: Workspace, kernels: Launcher, sum_error: int, out: Matrix) -> Call:
    """Those of `solve_gram`, to a Gram matrix in the type of these kernels."""
    count = work.layout.gram_blocks * work.kernels.variant("solve_gram").teams
    return finish_gram(kernels, work.at["scratch"], count, sum_error, out)


def _fused_gram(work: Workspace, recipe: Recipe, measured: bool, out: Matrix) -> Steps:
    def add(start: int, panel: Matrix) -> Steps:
        yield "gram"
        yield solve_gram(work, Input(panel), (), measured, first=start == 0)

    if a := _in_one_sweep(work, recipe):
        yield "solve and gram"
        yield solve_gram(work, a, recipe.solves, measured)
    else:
        yield from _each_panel(work, recipe, add)
    yield add_shares(work, work.kernels, work.at["sum_error"] if measured else 0, out)


def gram(work: Workspace, recipe: Recipe, summation: Summation, out: Matrix) -> Steps:
    if work.fused.gram and summation != "exact":
        yield from _fused_gram(work, recipe, summation == "measured", out)
        return
    n = out.rows
    sums = ExactSums.in_workspace(work, n) if summation == "exact" else Sums(work, n, n)
    band = Band(work)

    def add(_: int, panel: Matrix) -> Steps:
        yield "gram"
        yield from sums.add_inner(panel, panel)
        if summation == "measured":
            yield from band.add(panel, work.at["scratch"], work.layout.sizes["scratch"])

    yield "gram"
    yield from _each_panel(work, recipe, add)
    yield from sums.finish(out.address, gram=True, band=band.address, sum_error=work.at["sum_error"])


def product(work: Workspace, left: Matrix, right: Matrix, out: Matrix) -> Steps:
    """out = left right. An `out` that is narrower, or is `left` itself, is filled through the scratch space."""
    if out.itemsize == left.itemsize and out.address != left.address:
        yield work.blas.gemm(left, right, out)
        return
    for start, stop in spans(out.rows, work.layout.sizes["scratch"] // (out.columns * left.itemsize)):
        piece = work.matrix("scratch", stop - start, out.columns)
        yield work.blas.gemm(left.row_block(start, stop), right, piece)
        yield copy(work.kernels, piece, out.row_block(start, stop))


def multiply(
    work: Workspace, recipe: Recipe, factor: Matrix | None, triangular: bool, q: Matrix, heeds_refusal: bool = False
) -> Steps:
    """If it heeds a refusal in the record, our own kernel then writes nothing."""
    refusal = work.at["record"] + 8 * REFUSAL if heeds_refusal else 0

    def write(start: int, panel: Matrix) -> Steps:
        target = q.row_block(start, start + panel.rows)
        yield "finish"
        if factor is None:
            if panel.address != target.address:
                yield copy(work.kernels, panel, target)
        elif can_multiply(work, (), triangular, q):
            yield solve_multiply(work.kernels, Input(panel), (), target, factor, triangular, refusal)
        elif panel.address == target.address and triangular:
            yield work.blas.trmm(panel, factor, panel)
        else:
            yield from product(work, panel, factor, target)

    if (a := _in_one_sweep(work, recipe)) and can_multiply(work, recipe.solves, triangular, q):
        yield "solve and multiply"
        yield solve_multiply(work.kernels, a, recipe.solves, q, factor, triangular, refusal)
    else:
        yield from _each_panel(work, recipe, write)


def multiply_unless_refused(work: Workspace, recipe: Recipe, factor: Matrix, q: Matrix) -> Steps:
    """By the decision that the record holds when the kernel starts. X is stored whole, or is solved on the way."""
    source, solves, home = recipe
    rows = source.input(work, 0, work.shape[0]) if source else Input(cast(Matrix, home))
    yield "solve and multiply" if source else "finish"
    yield solve_multiply(work.kernels, rows, solves, q, factor, refusal=work.at["record"] + 8 * REFUSAL)
