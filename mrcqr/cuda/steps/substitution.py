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
    kernels: Launcher, job: str, rows: Input, solves: Sequence[Matrix], blocks: int = 0, **arguments: Any
) -> Call:
    """One of the kernels that load rows and solve them. By default it has as many blocks as can run at once."""
    kind = bool(solves), arguments.get("triangular", True)
    used = kernels.occupancy(job, *kind)
    assert used is not None
    return kernels.in_blocks(
        job,
        blocks=blocks or kernels.sweep_blocks(job, rows.a.rows, *kind),
        threads=kernels.variant(job).threads(job),
        shared=used.shared_bytes,
        input=rows,
        solves=Solves.of(solves),
        **used.arguments,
        **arguments,
    )


def can_multiply(work: Workspace, solves: Sequence[Matrix], triangular: bool, out: Matrix) -> bool:
    """Whether `solve_multiply` has room for the factor."""
    is_triangular = triangular and out.itemsize == work.dtype.itemsize
    return work.fused.multiplies and work.kernels.occupancy("solve_multiply", bool(solves), is_triangular) is not None


def solve_multiply(
    kernels: Launcher,
    rows: Input,
    solves: Sequence[Matrix],
    out: Matrix,
    factor: Matrix | None = None,
    triangular: bool = True,
    refusal: int = 0,
) -> Call:
    """With no factor, `out` is X itself. With a `refusal` on the device, nothing is written unless that is zero."""
    identity = NOTHING._replace(rows=out.columns, columns=out.columns)
    triangular &= out.itemsize == kernels.module("solve_multiply").dtype.itemsize
    arguments: dict[str, Any] = {"factor": factor or identity, "triangular": triangular, "out": out, "refusal": refusal}
    return launch_sweep(kernels, "solve_multiply", rows, solves, **arguments)


def solve(work: Workspace, source: Source | None, start: int, triangles: Sequence[Matrix], out: Matrix) -> Steps:
    """Of the source's rows from `start` on, or else of `out` itself."""
    solver = work.fused.solver
    assert solver is not None
    if work.fused.recomputes:  # this is rare there, and not worth compiling another kernel for
        yield solve_multiply(
            work.kernels, source.input(work, start, out.rows) if source else Input(out), triangles, out
        )
        return
    if source and not (solver.takes_any_input("substitute") or source.as_stored(work)):
        yield from source.load(work, start, out)
        source = None
    for triangle in triangles:
        for first, stop in spans(out.columns, solver.columns(work.dtype)):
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
