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
from .entries import copy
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
    width, n = solver.columns(work.dtype), out.columns
    subtracts = solver.takes_any_input("substitute")
    if source and not subtracts:
        if (a := source.as_stored(work)) is None:
            yield from source.load(work, start, out)
            source = None
        elif n > width:
            yield copy(
                work.kernels, a.row_block(start, start + out.rows).column_block(width, n), out.column_block(width, n)
            )
    for triangle in triangles:
        for first, stop in spans(n, width):
            columns, block = triangle.column_block(first, stop), out.column_block(first, stop)
            reads_a = source if subtracts or not first else None
            rows = reads_a.input(work, start, out.rows, (first, stop)) if reads_a else Input(block)
            if first:
                # Where the kernel subtracts, what the solved columns contribute waits in the block's own place. That
                # saves copying A there.
                solved = out.column_block(0, first)
                yield work.blas.gemm(solved, columns.row_block(0, first), block, add=0 if reads_a else -1)
                rows = rows._replace(minus=block) if reads_a else rows
            job = "substitute_last" if first and stop == n and work.fused.last_solver else "substitute"
            yield launch_sweep(work.kernels, job, rows, [columns.row_block(first, stop)], out=block)
        source = None
