"""Householder QR of many small matrices at once: the matrices of a stack, and the row blocks of a sketch."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...base.strided import Matrix
from ...methods.limits import ordinary_size
from ..interop.device_array import DeviceArray
from ..kernels.launch import Launcher, ceil_div, whole_warps
from ..kernels.module import BATCHED_THREADS
from ..kernels.variants import condition_footprint, qr_footprint, tallest_in_shared
from ..runtime.recording import Steps
from ..runtime.signals import RECORD_BYTES
from ..runtime.workspace import Workspace
from ..vendor.driver import Call
from .stack import NO_STACK, Axes, Stack

_GANG = 4  # columns of one warp, as in reflectors.cuh
_ENTRIES_PER_THREAD = 32
_ONE_BLOCK_ROWS = 320  # beyond these, a second level costs less than it saves


def _threads(matrix: Matrix) -> int:
    """A warp for a tiny matrix, and up to a full block."""
    entries = matrix.rows * matrix.columns
    wanted = max(min(32 // _GANG * matrix.columns, entries // 2), entries // _ENTRIES_PER_THREAD, 1)
    return min(BATCHED_THREADS, whole_warps(wanted))


def factor_batched(
    kernels: Launcher,
    count: int,
    a: Stack,
    r: Stack,
    q: Stack = NO_STACK,
    b: Stack = NO_STACK,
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
        blocks = Stack(sketch.row_block(0, height), Axes.even(height))
        triangles = Stack(stacked._replace(rows=n, row_step=count), Axes.even(1))
        yield factor_batched(work.kernels, count, blocks, triangles, last_rows=sketch.rows - (count - 1) * height)
        sketch, spare = stacked, sketch.address
    yield factor_batched(work.kernels, 1, Stack(sketch), Stack(out), slope=slope)


def scan(work: Workspace, count: int, stack: Stack, limit: float) -> Call:
    """The record's second word gets the number of matrices from the first one on that has an entry beyond the limit."""
    sizes = {"blocks": count, "threads": _threads(stack.first), "shared": 0}
    return work.kernels.in_blocks("flag_unusual", **sizes, a=stack, limit=limit, flag=work.at["record"] + 8)


def scan_input(work: Workspace, count: int, a: Stack) -> Steps:
    """For a checked call, which must refuse a member before anything is written."""
    yield "scan"
    yield work.zero(work.at["record"], RECORD_BYTES)
    yield scan(work, count, a, ordinary_size(work.shape[0], work.dtype))


def factor(work: Workspace, count: int, a: Stack, q: Stack, r: Stack, is_scanned: bool) -> Steps:
    """The record's first word gets the worst condition number. If A has not been scanned, R is."""
    yield "householder"
    yield factor_batched(work.kernels, count, a, r, q)
    if not is_scanned:
        yield work.zero(work.at["record"], RECORD_BYTES)
        yield scan(work, count, r, float(np.finfo(work.dtype).max))
    leading, shared = condition_footprint(r.first.rows, r.first.columns, work.dtype)
    sizes = {"blocks": count, "threads": _threads(r.first), "shared": shared}
    yield work.kernels.in_blocks("worst_condition", **sizes, r=r, leading=leading, worst=work.at["record"])


def factor_parts(
    work: Workspace, parts: Sequence[DeviceArray], weights: DeviceArray | None, q: DeviceArray | None, r: DeviceArray
) -> Steps:
    """`weights` are the roots, for all matrices or for each."""
    a, b = map(Stack.of, (*parts, None)[:2])
    if weights is not None:
        axes = Axes.of(weights, len(weights.shape) - 1)
        a, b = (Stack(x.first._replace(weights=weights.view.address), x.axes, axes) for x in (a, b))
    yield "householder"
    yield factor_batched(work.kernels, math.prod(r.shape[:-2]), a, Stack.of(r), Stack.of(q), b)
