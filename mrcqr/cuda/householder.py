"""Householder QR on the device: geqrf and orgqr on the whole matrix, or on blocks of rows and then on their Rs."""

from __future__ import annotations

from ..strided import Matrix, even_spans
from .layout import aligned
from .source import Source
from .tape import Steps
from .workspace import Workspace


def _arguments(work: Workspace) -> tuple[int, int, int]:
    return work.at["tau"], work.at["scratch"], work.at["info"]


def signed_triangle(work: Workspace, a: Matrix, r: Matrix) -> Steps:
    """Factor `a` in place, and copy R out with a non-negative diagonal."""
    yield work.solver.geqrf(a, *_arguments(work))
    yield work.kernels.copy_triangle(a, r, phases=work.at["phases"])


def _top(work: Workspace, blocks: int) -> Matrix:
    """The matrix whose R is that of A."""
    m, n = work.shape
    return work.matrix("arena", m, n) if blocks == 1 else work.matrix("stack", blocks * n, n)


def reflect(work: Workspace, source: Source, blocks: int, q: Matrix | None, r: Matrix) -> Steps:
    m, n = work.shape
    top = _top(work, blocks)
    yield "householder"
    if blocks == 1:
        yield from source.load(work, 0, top)
    for index, (start, stop) in enumerate(even_spans(m, blocks) if blocks > 1 else ()):
        panel = work.matrix("arena", stop - start, n)
        yield from source.load(work, start, panel)
        yield from signed_triangle(work, panel, top.row_block(index * n, (index + 1) * n))
        if q is not None:
            yield work.solver.orgqr(panel, *_arguments(work))
            yield work.kernels.copy(panel, q.row_block(start, stop), work.at["phases"])
    yield from signed_triangle(work, top, r)


def expand(work: Workspace, blocks: int, rotation: Matrix | None, q: Matrix) -> Steps:
    m, n = work.shape
    top = _top(work, blocks)
    basis = top.column_block(0, min(m, n))
    yield "householder"
    yield work.solver.orgqr(top, *_arguments(work))
    if blocks == 1 and rotation is None:
        yield work.kernels.copy(basis, q, work.at["phases"])
        return
    yield work.kernels.copy(basis, basis, work.at["phases"])
    if rotation is not None:
        rotated = q if blocks == 1 else top._replace(address=top.address + aligned(top.rows * n * top.itemsize))
        yield work.blas.gemm(basis, rotation, rotated)
        basis = rotated
    for index, (start, stop) in enumerate(even_spans(m, blocks) if blocks > 1 else ()):
        panel, target = work.matrix("arena", stop - start, n), q.row_block(start, stop)
        yield work.kernels.copy(target, panel)
        yield work.blas.gemm(panel, basis.row_block(index * n, (index + 1) * n), target)
