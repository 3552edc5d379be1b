"""Householder QR of many small matrices at once: the matrices of a stack, and the row blocks of a sketch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.strided import Matrix
from ...methods.limits import ordinary_size
from ..interop.device_array import DeviceArray
from ..kernels.batched import StridedBatch, factor_batched, flag_unusual, worst_condition
from ..kernels.launch import ceil_div
from ..kernels.variants import tallest_in_shared
from ..runtime.recording import Steps
from ..runtime.signals import RECORD_BYTES
from ..runtime.workspace import Workspace


def sketch_triangle(work: Workspace, sketch: Matrix, out: Matrix) -> Steps:
    """Over a tree of row blocks, if the sketch does not fit one block's shared memory. The sketch is used up."""
    n, spare = sketch.columns, work.at["scratch"]
    tallest = tallest_in_shared(n, work.dtype, work.context.traits.shared_per_block)
    while sketch.rows > tallest:
        # Blocks of sqrt(rows n) rows make this level and the next equally long.
        height = ceil_div(sketch.rows, max(ceil_div(sketch.rows, tallest), math.isqrt(sketch.rows // n)))
        count = ceil_div(sketch.rows, height)
        stacked = Matrix.packed(spare, count * n, n, sketch.itemsize)
        blocks, triangles = StridedBatch(sketch.row_block(0, height), height), StridedBatch(stacked.row_block(0, n), n)
        yield factor_batched(work.kernels, count, blocks, sketch.rows - (count - 1) * height, StridedBatch(), triangles)
        sketch, spare = stacked, sketch.address
    yield factor_batched(work.kernels, 1, StridedBatch(sketch), sketch.rows, StridedBatch(), StridedBatch(out))


class Series(NamedTuple):
    """Matrices that lie equally far apart in A, in Q and in R. Their numbers in the stack are `first` + k `spacing`."""

    length: int
    first: int
    spacing: int
    a: StridedBatch
    q: StridedBatch
    r: StridedBatch


def in_series(a: DeviceArray, q: DeviceArray | None, r: DeviceArray) -> tuple[Series, ...]:
    """A single one, unless the leading axes do not merge."""
    arrays: Sequence[DeviceArray] = (a, r) if q is None else (a, r, q)
    axes: list[tuple[int, list[int]]] = []  # each one's length, and its stride in each array
    for axis, length in enumerate(a.shape[:-2]):
        strides = [array.strides[axis] for array in arrays]
        if axes and axes[-1][1] == [length * stride for stride in strides]:
            axes[-1] = (axes[-1][0] * length, strides)
        elif length > 1:
            axes.append((length, strides))
    lengths, steps = zip(*axes or [(1, [0] * len(arrays))], strict=True)
    along = lengths.index(max(lengths))
    found = []
    for index in np.ndindex(*lengths[:along], 1, *lengths[along + 1 :]):
        matrices = [
            StridedBatch(array.matrix._replace(address=array.matrix.address + offset), step // array.dtype.itemsize)
            for array, offset, step in zip(arrays, np.dot(index, steps).tolist(), steps[along], strict=True)
        ]
        first, spacing = int(np.ravel_multi_index(index, lengths)), math.prod(lengths[along + 1 :])
        found.append(
            Series(
                lengths[along], first, spacing, matrices[0], StridedBatch() if q is None else matrices[2], matrices[1]
            )
        )
    return tuple(found)


def scan(work: Workspace, stack: Sequence[Series]) -> Steps:
    """Start the record: the worst condition number, then how many matrices there are from the first unusual one on."""
    total, limit = sum(series.length for series in stack), ordinary_size(work.shape[0], work.dtype)
    yield "scan"
    yield work.zero(work.at["record"], RECORD_BYTES)
    for length, first, spacing, a, _, _ in stack:
        yield flag_unusual(work.kernels, length, a, limit, total - first, spacing, work.at["record"] + 8)


def factor(work: Workspace, stack: Sequence[Series]) -> Steps:
    yield "householder"
    for length, _, _, a, q, r in stack:
        yield factor_batched(work.kernels, length, a, a.first.rows, q, r)
        yield worst_condition(work.kernels, length, r, work.at["record"])
