"""X = A R^-1 by our own kernel: in one sweep, or by blocks of columns with a gemm between them.

By blocks, X_j = (A_j - X_<j R_<j,j) R_jj^-1. No inverse is formed, so the residual is that of substitution.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...base.strided import Matrix, spans
from ..kernels.launch import NOTHING, Launcher
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.driver import Call
from .source import Input, Source


class Solves(NamedTuple):
    """As in common.cuh."""

    first: int
    second: int
    third: int
    total: int
    leading: int

    @staticmethod
    def of(triangles: Sequence[Matrix]) -> Solves:
        first, second, third = [triangle.address for triangle in triangles] + [0] * (3 - len(triangles))
        return Solves(first, second, third, len(triangles), triangles[0].leading if triangles else 0)


def launch_sweep(
    kernels: Launcher, name: str, rows: Input, solves: Sequence[Matrix], blocks: int = 0, **arguments: Any
) -> Call:
    """One of the kernels that load rows and solve them. By default it has as many blocks as can run at once."""
    used = kernels.occupancy(name, bool(solves), arguments.get("triangular", True))
    if name == "solve_multiply":
        arguments["whole"] = used.holds_factor
    return kernels.in_blocks(
        name,
        blocks=blocks or kernels.sweep_blocks(rows.a.rows, used),
        threads=int(kernels.module(name).macros["THREADS"]),
        shared=used.shared_bytes,
        input=rows,
        solves=Solves.of(solves),
        staging=used.staging,
        **arguments,
    )


def solve_multiply(
    kernels: Launcher,
    rows: Input,
    solves: Sequence[Matrix],
    out: Matrix,
    factor: Matrix = NOTHING,
    triangular: bool = True,
    refusal: int = 0,
) -> Call:
    """With no factor, `out` is X itself. With a `refusal` on the device, nothing is written unless that is zero."""
    return launch_sweep(
        kernels, "solve_multiply", rows, solves, factor=factor, triangular=triangular, out=out, refusal=refusal
    )


def solve(work: Workspace, source: Source | None, start: int, triangles: Sequence[Matrix], out: Matrix) -> Steps:
    """Of the source's rows from `start` on, or else of `out` itself."""
    assert work.fused.solver is not None
    width, n = work.fused.solver.width, out.columns
    if n <= width:
        rows = source.input(work, start, out.rows) if source else Input(out)
        if work.fused.recomputes:  # this is rare there, and not worth compiling another kernel for
            yield solve_multiply(work.kernels, rows, triangles, out)
        else:
            yield launch_sweep(work.kernels, "substitute", rows, triangles, out=out)
        return
    for triangle in triangles:
        for first, stop in spans(n, width):
            columns, block = triangle.column_block(first, stop), out.column_block(first, stop)
            rows = source.input(work, start, out.rows, (first, stop)) if source else Input(block)
            if first:
                # What the solved columns contribute waits in the block's own place, which saves copying A there.
                yield work.blas.gemm(
                    out.column_block(0, first), columns.row_block(0, first), block, add=0 if source else -1
                )
                rows = rows._replace(minus=block) if source else rows
            yield launch_sweep(work.kernels, "substitute", rows, [columns.row_block(first, stop)], out=block)
        source = None
