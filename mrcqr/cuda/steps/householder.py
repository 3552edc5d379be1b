"""Householder QR on the device: geqrf and orgqr on the whole matrix, or on blocks of rows and then on their Rs.

By blocks, Q is each block's own Q times its rows of the Q of the stacked Rs. Only those Rs are kept.
"""

from __future__ import annotations

from collections.abc import Callable

from ...base.strided import Matrix, aligned, even_spans, spans
from ..kernels.launch import Launcher
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.cusolver import Area
from ..vendor.driver import Call
from .entries import column_maxima, copy, copy_triangle
from .source import Source
from .sums import Band, ExactSums
from .sweeps import product


def _arguments(work: Workspace, area: Area | None = None) -> tuple[int, Area, int]:
    tree = work.layout.tree
    area = area or work.solver_area(work.arena + tree.work_offset, tree.stack_offset - tree.work_offset)
    return work.at["tau"], area, work.at["info"]


def signed_triangle(work: Workspace, a: Matrix, r: Matrix, area: Area | None = None) -> Steps:
    """Factor `a` in place, and copy R out with a non-negative diagonal. `area` is cuSOLVER's, if not the tree's."""
    yield work.solver.geqrf(a, *_arguments(work, area))
    yield copy_triangle(work.kernels, a, r, phases=work.at["phases"])


def _top(work: Workspace, blocks: int) -> Matrix:
    """The matrix whose R is that of A."""
    m, n = work.shape
    return work.panel(m, n) if blocks == 1 else work.panel(blocks * n, n, work.layout.tree.stack_offset)


def reflect(work: Workspace, source: Source, blocks: int, r: Matrix) -> Steps:
    m, n = work.shape
    top = _top(work, blocks)
    yield "householder"
    if blocks == 1:
        yield from source.load(work, 0, top)
    for index, (start, stop) in enumerate(even_spans(m, blocks) if blocks > 1 else ()):
        panel = work.panel(stop - start, n)
        yield from source.load(work, start, panel)
        yield from signed_triangle(work, panel, top.row_block(index * n, (index + 1) * n))
    yield from signed_triangle(work, top, r)


def _form(work: Workspace, packed: Matrix, out: Matrix | None = None) -> Steps:
    """The Q of the last geqrf, over its reflectors or in `out`."""
    basis = packed.column_block(0, min(packed.rows, packed.columns))
    yield work.solver.orgqr(packed, *_arguments(work))
    yield copy(work.kernels, basis, out or basis, work.at["phases"])


def form_top(work: Workspace, blocks: int, out: Matrix | None) -> Steps:
    yield "householder"
    yield from _form(work, _top(work, blocks), out)


def _each_block(
    work: Workspace, source: Source, blocks: int, rotation: Matrix | None, then: Callable[[int, Matrix, Matrix], Steps]
) -> Steps:
    """Give `then` the first row of each block of Q, and two factors of that block. Follows `form_top`.

    A block is factored again, so that A stays intact until Q has been audited.
    """
    m, n = work.shape
    top = _top(work, blocks)
    yield "householder"
    if blocks == 1:
        assert rotation is not None
        yield from then(0, top.column_block(0, min(m, n)), rotation)
        return
    spare = top._replace(address=top.address + aligned(top.rows * n * top.itemsize))
    if rotation is not None:
        yield work.blas.gemm(top, rotation, spare)
    for index, (start, stop) in enumerate(even_spans(m, blocks)):
        panel = work.panel(stop - start, n)
        yield from source.load(work, start, panel)
        yield from signed_triangle(work, panel, work.matrix("inverses", n, n))
        yield from _form(work, panel)
        yield from then(start, panel, (top if rotation is None else spare).row_block(index * n, (index + 1) * n))


def expand(work: Workspace, source: Source, blocks: int, rotation: Matrix | None, q: Matrix) -> Steps:
    def write(start: int, left: Matrix, right: Matrix) -> Steps:
        return product(work, left, right, q.row_block(start, start + left.rows))

    return _each_block(work, source, blocks, rotation, write)


def audit(
    work: Workspace, source: Source, blocks: int, rotation: Matrix | None, r: Matrix, gram: Matrix, residuals: Matrix
) -> Steps:
    """Pieces of Q and of A - Q R take the two halves of the scratch space."""
    k, n, maxima = r.rows, r.columns, work.at["maxima"]
    half = work.layout.sizes["scratch"] // 512 * 256
    sums, band = ExactSums.in_workspace(work, k), Band(work, maxima)

    def measure(first: int, left: Matrix, right: Matrix) -> Steps:
        for start, stop in spans(left.rows, half // (n * r.itemsize)):
            q = work.matrix("scratch", stop - start, k)
            error = Matrix.packed(q.address + half, q.rows, n, r.itemsize)
            yield work.blas.gemm(left.row_block(start, stop), right, q)
            yield from sums.add_inner(q, q)
            yield from source.load(work, first + start, error)
            yield work.blas.gemm(q, r, error, add=-1)
            yield from band.add(error, q.address, half)

    yield "audit"
    yield work.zero(maxima, 8 * n)
    yield column_maxima(work.kernels, r, maxima)
    yield from _each_block(work, source, blocks, rotation, measure)
    yield from sums.finish(gram.address, gram=True)
    yield relative_residuals(work.kernels, band.address, r, maxima, residuals.address)


def relative_residuals(kernels: Launcher, band: int, r: Matrix, maxima: int, out: int) -> Call:
    """R is packed and column-major."""
    return kernels.launch(
        "relative_residuals", r.columns, band=band, r=r.address, rows=r.rows, columns=r.columns, maxima=maxima, out=out
    )
