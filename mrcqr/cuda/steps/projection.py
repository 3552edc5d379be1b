"""Block Gram-Schmidt's sweeps on the device: by one fused kernel, or by cuBLAS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backend import DType
from ...base.strided import Matrix, aligned, spans
from ...methods.limits import probe_count
from ..kernels.launch import NOTHING, Launch, Launcher, ceil_div
from ..kernels.module import THREADS
from ..kernels.variants import RESERVED_SHARED, TensorVariant
from ..runtime.layout import exact_lanes, total_bytes
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.driver import Call, Traits
from .entries import copy
from .sums import ExactSums, Shares, Space, Sums, finish_sums

_NARROW, _WIDE, _PROBES, _TILE_ROWS, _PITCH = 2, 8, 4, 32, 33  # as in project.cu
_MOST_PROBES = 8  # as in tensor_project.cu


class ProjectionJob(NamedTuple):
    """As in projection.cuh."""

    basis: Matrix
    x: Matrix
    y: Matrix
    update: int
    probes: int
    shares: int


class Sweep(NamedTuple):
    """Y = (X - V c) r^-1 if there is an `update`, and then its products as `Products.project` has them."""

    basis: Matrix
    x: Matrix
    y: Matrix | None
    update: Matrix | None
    probes: Matrix | None
    sums: int  # where they go
    space: Space

    def result(self) -> Matrix:
        """Column-major. cuBLAS leaves V^H Y and Y^H Y each packed, and so this is for the fused kernel or an audit."""
        n = self.x.columns
        shape = (n, self.probes.columns) if self.probes else (self.basis.columns + n, n)
        return Matrix.packed(self.sums, *shape, self.x.itemsize)


def overlap_and_gram(sweep: Sweep, is_fused: bool) -> tuple[Matrix, Matrix]:
    k, n, size = sweep.basis.columns, sweep.x.columns, sweep.x.itemsize
    if is_fused:
        return sweep.result().row_block(0, k), sweep.result().row_block(k, k + n)
    return Matrix.packed(sweep.sums, k, n, size), Matrix.packed(sweep.sums + k * n * size, n, n, size)


def fused(work: Workspace, sweep: Sweep) -> Steps:
    basis, x, y, update, probes, sums, space = sweep
    _, rows, columns, *_ = sweep.result()
    job = ProjectionJob(
        basis, x, y or NOTHING, update.address if update else 0, probes.address if probes else 0, space.address
    )
    launch = project(work.kernels, job, space.size // total_bytes(1, rows * columns, work.dtype))
    yield "project"
    if launch.blocks:
        yield launch
    shares = Shares(space.address, rows, columns, launch.blocks)
    yield finish_sums(work.kernels, shares, row_major=False, gram=False, band=0, sum_error=0, out=sums)


def by_cublas(work: Workspace, sweep: Sweep) -> Steps:
    basis, x, y, update, probes, _, space = sweep
    k, n = basis.columns, x.columns
    yield "project"
    if update is not None and y is not None and x.rows:
        if y != x:
            yield copy(work.kernels, x, y)
        if k:
            yield work.blas.gemm(basis, update.row_block(0, k), y, add=-1)
        yield work.blas.trsm(y, update.row_block(k, k + n))
    y = y or x
    if probes is not None:
        yield from _audit(work, sweep, y, probes)
        return
    for left, out in zip((basis, y), overlap_and_gram(sweep, is_fused=False), strict=True):
        if left.columns:
            sums = Sums(work, left.columns, n, space)
            yield from sums.add_inner(left, y)
            yield from sums.finish(out.address, gram=False)


def _audit(work: Workspace, sweep: Sweep, y: Matrix, probes: Matrix) -> Steps:
    """The probes' images pass through the space, some rows at a time."""
    k, n, count, space = sweep.basis.columns, y.columns, probes.columns, sweep.space
    lanes = exact_lanes(y.rows, n * count, work.dtype, space.size // 2)
    taken = aligned(total_bytes(lanes, n * count, work.dtype))
    sums = ExactSums(work, n, count, space.address, lanes)
    for start, stop in spans(y.rows, (space.size - taken) // (count * y.itemsize)):
        images, rows = Matrix.packed(space.address + taken, stop - start, count, y.itemsize), y.row_block(start, stop)
        yield work.blas.gemm(rows, probes.row_block(k, k + n), images)
        if k:
            yield work.blas.gemm(sweep.basis.row_block(start, stop), probes.row_block(0, k), images, add=1)
        yield from sums.add_inner(rows, images)
    yield from sums.finish(sweep.sums, gram=False)


class Grid(NamedTuple):
    """How a kernel takes a basis and a block."""

    kernel: str
    tile_rows: int
    shared_bytes: int
    resident: int = 2  # the blocks that a multiprocessor's registers hold


def _on_tensor_cores(k: int, n: int, variant: TensorVariant, traits: Traits) -> Grid:
    """As in tensor_project.cu. The tallest tiles that leave room for a second block, or else the tallest that fit."""
    width, blocks, resident = variant.width, variant.width // 8, variant.macros("tensor_project")["RESIDENT"]
    small = 32 * blocks * (blocks + 3) + ceil_div(k, 4) * 4 * (width + _MOST_PROBES + 4)
    sums = 2 * max(THREADS, max(k + n, 128) * n)
    grids = [
        Grid("tensor_project", rows, 8 * max(small + (_MOST_PROBES + 2 * (k + n)) * (rows + 4), sums), resident)
        for rows in (256, 128, 96, 64, 32)
    ]
    rooms = [_room_for_each_of_two(traits)] * (resident == 2) + [traits.shared_per_block]
    return next((grid for room in rooms for grid in grids if grid.shared_bytes <= room), grids[-1])


def _room_for_each_of_two(traits: Traits) -> int:
    return traits.shared_per_multiprocessor // 2 - RESERVED_SHARED


def _by_fmas(k: int, n: int, dtype: DType) -> Grid:
    width = _NARROW if n <= _NARROW else _WIDE
    entries = (k + width + _TILE_ROWS + THREADS) * (width + _PROBES) + 2 * (k + n) * _PITCH
    return Grid("project", _TILE_ROWS, dtype.itemsize * entries)


def grid_for(kernels: Launcher, k: int, n: int) -> Grid | None:
    """None if no kernel fits. A wider block is bound by arithmetic, which cuBLAS does better."""
    _, dtype, variant = kernels.module("tensor_project")
    if isinstance(variant, TensorVariant) and dtype == np.float64:
        grid = _on_tensor_cores(k, n, variant, kernels.traits) if n <= variant.width else None
    else:
        grid = _by_fmas(k, n, dtype) if n <= _WIDE else None
    return grid if grid and k + n <= THREADS and grid.shared_bytes <= kernels.traits.shared_per_block else None


def project(kernels: Launcher, job: ProjectionJob, most_blocks: int) -> Launch:
    """As many blocks as can run at once, if there is room for their shares."""
    n, traits = job.x.columns, kernels.traits
    grid = grid_for(kernels, job.basis.columns, n)
    assert grid is not None
    resident = grid.resident if grid.shared_bytes <= _room_for_each_of_two(traits) else 1
    blocks = min(ceil_div(job.x.rows, grid.tile_rows), resident * traits.multiprocessors, most_blocks)
    sizes = {} if grid.kernel == "project" else {"tile_rows": grid.tile_rows, "probe_count": probe_count(n)}
    return kernels.in_blocks(grid.kernel, blocks=blocks, threads=THREADS, shared=grid.shared_bytes, job=job, **sizes)


class Updates(NamedTuple):
    """The addresses of three matrices of c over r."""

    before: int
    update: int
    after: int


def pythagoras(
    kernels: Launcher, c: Matrix, gram: Matrix, limits: tuple[float, float], factors: Updates, scratch: int, record: int
) -> Call:
    most_excess, most_square = limits
    return kernels.launch(
        "pythagoras",
        THREADS,
        c=c,
        gram=gram,
        most_excess=most_excess,
        most_square=most_square,
        **factors._asdict(),
        scratch=scratch,
        record=record,
    )


def audit_loss(kernels: Launcher, found: Matrix, last_rows: Matrix, record: int) -> Call:
    return kernels.launch("audit_loss", THREADS, found=found, last_rows=last_rows, record=record)
