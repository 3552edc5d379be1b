"""X = A R^-1 by our own kernel: in one pass, or by blocks of columns with a gemm between them.

By blocks, X_j = (A_j - X_<j R_<j,j) R_jj^-1. No inverse is formed, so the residual is that of substitution.
"""

from __future__ import annotations

from collections.abc import Sequence

from ...base.strided import Matrix, spans
from ..kernels.sweeps import Input, solve_multiply, substitute
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from .source import Source


def solve(work: Workspace, source: Source | None, start: int, triangles: Sequence[Matrix], out: Matrix) -> Steps:
    """Of the source's rows from `start` on, or else of `out` itself."""
    assert work.fused.solver is not None
    width, n = work.fused.solver.width, out.columns
    if n <= width:
        rows = source.input(work, start, out.rows) if source else Input(out)
        if work.fused.recomputes:  # this is rare there, and not worth compiling another kernel for
            yield solve_multiply(work.kernels, rows, triangles, out)
        else:
            yield substitute(work.kernels, rows, triangles, out)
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
            yield substitute(work.kernels, rows, [columns.row_block(first, stop)], block)
        source = None
