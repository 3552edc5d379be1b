"""Householder QR of many small matrices at once: the matrices of a stack, and the row blocks of a sketch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.strided import Matrix
from ...methods.limits import ordinary_size
from ..interop.device_array import DeviceArray
from ..kernels.launch import NOTHING, Launcher, ceil_div, whole_warps
from ..kernels.module import BATCHED_THREADS
from ..kernels.variants import condition_footprint, qr_footprint, tallest_in_shared
from ..runtime.recording import Steps
from ..runtime.signals import RECORD_BYTES
from ..runtime.workspace import Workspace
from ..vendor.driver import Call

_GANG = 4  # columns of one warp, as in reflectors.cuh
_ENTRIES_PER_THREAD = 32
_ONE_BLOCK_ROWS = 320  # beyond these, a second level costs less than it saves


class StridedBatch(NamedTuple):
    """As in reflectors.cuh."""

    first: Matrix = NOTHING
    step: int = 0
    weights_step: int = 0


NO_MATRICES = StridedBatch()


def _threads(matrix: Matrix) -> int:
    """A warp for a tiny matrix, and up to a full block."""
    entries = matrix.rows * matrix.columns
    wanted = max(min(32 // _GANG * matrix.columns, entries // 2), entries // _ENTRIES_PER_THREAD, 1)
    return min(BATCHED_THREADS, whole_warps(wanted))


def factor_batched(
    kernels: Launcher,
    count: int,
    a: StridedBatch,
    r: StridedBatch,
    q: StridedBatch = NO_MATRICES,
    b: StridedBatch = NO_MATRICES,
    last_rows: int | None = None,
    slope: int = 0,
) -> Call:
    both = a.first._replace(columns=a.first.columns + b.first.columns)
    leading, shared = qr_footprint(both.rows, both.columns, kernels.module("factor_batched").dtype)
    return kernels.in_blocks(
        "factor_batched",
        blocks=count,
        threads=_threads(both),
        shared=shared,
        a=a,
        b=b,
        last_rows=both.rows if last_rows is None else last_rows,
        slope=slope,
        leading=leading,
        q=q,
        r=r,
    )


def sketch_triangle(work: Workspace, sketch: Matrix, out: Matrix) -> Steps:
    """Over a tree of row blocks, if the sketch is tall. The sketch is used up.

    The blocks' triangles are interleaved by rows, so that the last level can skip their zeros.
    """
    n, spare, slope = sketch.columns, work.at["scratch"], 0
    tallest = tallest_in_shared(n, work.dtype, work.context.traits.shared_per_block)
    while sketch.rows > tallest or (not slope and sketch.rows > max(_ONE_BLOCK_ROWS, 9 * n)):
        # Blocks of sqrt(rows n) rows make this level and the next equally long.
        height = ceil_div(sketch.rows, max(ceil_div(sketch.rows, tallest), math.isqrt(sketch.rows // n)))
        slope = count = ceil_div(sketch.rows, height)
        stacked = Matrix.packed(spare, count * n, n, sketch.itemsize)
        blocks = StridedBatch(sketch.row_block(0, height), height)
        triangles = StridedBatch(stacked._replace(rows=n, row_step=count), 1)
        yield factor_batched(work.kernels, count, blocks, triangles, last_rows=sketch.rows - (count - 1) * height)
        sketch, spare = stacked, sketch.address
    yield factor_batched(work.kernels, 1, StridedBatch(sketch), StridedBatch(out), slope=slope)


class Series(NamedTuple):
    """Matrices that lie equally far apart in each array. Their numbers in the stack are `first` + k `spacing`."""

    length: int
    first: int
    spacing: int
    batches: tuple[StridedBatch, ...]


def in_series(stack: tuple[int, ...], arrays: Sequence[DeviceArray | None]) -> tuple[Series, ...]:
    """A single one, unless the leading axes do not merge."""
    axes: list[tuple[int, list[int]]] = []  # each one's length, and its stride in each array
    for axis, length in enumerate(stack):
        strides = [0 if array is None else array.strides[axis] for array in arrays]
        if axes and axes[-1][1] == [length * stride for stride in strides]:
            axes[-1] = (axes[-1][0] * length, strides)
        elif length > 1:
            axes.append((length, strides))
    lengths, steps = zip(*axes or [(1, [0] * len(arrays))], strict=True)
    along = lengths.index(max(lengths))

    def batch(array: DeviceArray | None, offset: int, step: int) -> StridedBatch:
        if array is None:
            return NO_MATRICES
        return StridedBatch(array.matrix._replace(address=array.matrix.address + offset), step // array.dtype.itemsize)

    return tuple(
        Series(
            lengths[along],
            int(np.ravel_multi_index(index, lengths)),
            math.prod(lengths[along + 1 :]),
            tuple(map(batch, arrays, np.dot(index, steps).tolist(), steps[along])),
        )
        for index in np.ndindex(*lengths[:along], 1, *lengths[along + 1 :])
    )


def scan(work: Workspace, stack: Sequence[Series]) -> Steps:
    """Start the record: the worst condition number, then how many matrices there are from the first unusual one on."""
    total, limit = sum(series.length for series in stack), ordinary_size(work.shape[0], work.dtype)
    yield "scan"
    yield work.zero(work.at["record"], RECORD_BYTES)
    for length, first, spacing, (a, _, _) in stack:
        arguments = {
            "a": a,
            "limit": limit,
            "remaining": total - first,
            "spacing": spacing,
            "flag": work.at["record"] + 8,
        }
        yield work.kernels.in_blocks("flag_unusual", blocks=length, threads=_threads(a.first), shared=0, **arguments)


def factor(work: Workspace, stack: Sequence[Series]) -> Steps:
    yield "householder"
    for length, _, _, (a, q, r) in stack:
        yield factor_batched(work.kernels, length, a, r, q)
        leading, shared = condition_footprint(r.first.rows, r.first.columns, work.dtype)
        arguments = {"r": r, "leading": leading, "worst": work.at["record"]}
        yield work.kernels.in_blocks(
            "worst_condition", blocks=length, threads=_threads(r.first), shared=shared, **arguments
        )


def factor_parts(
    work: Workspace, parts: Sequence[DeviceArray], weights: DeviceArray | None, q: DeviceArray | None, r: DeviceArray
) -> Steps:
    """`weights` are the roots, for all matrices or for each."""
    yield "householder"
    a, b = (*parts, None)[:2]
    own = weights if weights is not None and len(weights.shape) > 1 else None
    for length, _, _, (*inputs, roots, to_q, to_r) in in_series(r.shape[:-2], (a, b, own, q, r)):
        if weights is not None:
            address = roots.first.address or weights.view.address
            inputs = [StridedBatch(x.first._replace(weights=address), x.step, roots.step) for x in inputs]
        yield factor_batched(work.kernels, length, inputs[0], to_r, to_q, inputs[1])
