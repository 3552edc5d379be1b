"""Iterated Cholesky-QR of a whole stack, with every decision made on the device. It also repairs an unchecked call.

Each pass is a sweep and a small step. A member whose Gram matrix is not yet near the identity gets a shift, which keeps
Cholesky from breaking down, and in its first pass a little noise, which makes its columns independent. All passes are
enqueued, and a member sits out those after its last. docs/algorithm.md has the reasons.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...backend import Accuracy, StackAccuracy
from ...base.dense import wide
from ...base.strided import Matrix
from ...methods.limits import iteration_shift, most_passes, ordinary_size
from ..kernels.launch import Launcher, ceil_div, whole_warps
from ..kernels.module import SCAN_THREADS
from ..runtime.iteration_layout import CHUNK_ROWS, Arrangement
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.driver import Call
from .accuracy import REFUSAL, accuracy_of
from .stack import NO_STACK, Axes, Stack

_LEAST_LANES = 8  # as in iteration_ends.cu
_EARLY = 3  # the word of the record from which a checked call's first summary stands


class Gate(NamedTuple):
    """As in iteration.cuh."""

    word: int = 0
    opens_if_set: bool = False


class _Launches:
    def __init__(self, kernels: Launcher, arrangement: Arrangement, address: int, gate: Gate) -> None:
        self._kernels, self._arrangement, self.gate = kernels, arrangement, gate
        self._work = arrangement.at(address)
        self._entry_bytes = wide(arrangement.dtype).itemsize

    def _launch(self, name: str, blocks: int, threads: int, shared: int, **arguments: Any) -> Call:
        sizes = {"blocks": blocks, "threads": threads, "shared": shared}
        return self._kernels.in_blocks(f"iteration_{name}", **sizes, gate=self.gate, work=self._work, **arguments)

    def scan(self, a: Stack) -> Call:
        work = self._work
        shared = 8 * max(SCAN_THREADS, _LEAST_LANES * work.n)
        return self._launch("scan", work.members * work.scans, SCAN_THREADS, shared, a=a)

    def sweep(self, number: int, a: Stack, q: Stack, r: Stack) -> Call:
        blocks, threads = self._arrangement.blocks, 32 * self._arrangement.warps
        return self._launch("sweep", blocks, threads, 8 * self._work.n, number=number, a=a, q=q, r=r)

    def cholesky(self, number: int, limit: float) -> Call:
        work, dtype = self._work, self._arrangement.dtype
        macros = self._kernels.module("iteration_cholesky").macros
        threads, chunks = int(macros["THREADS"]), int(macros["CHUNKS"])
        chain = CHUNK_ROWS + ceil_div(work.rows, CHUNK_ROWS * work.shares) + work.shares
        return self._launch(
            "cholesky",
            work.members,
            threads,
            64 * chunks * self._entry_bytes + 8 * (work.n + threads),
            number=number,
            final=most_passes(dtype) - 1,
            shift=iteration_shift(dtype, work.n, chain),
            limit=limit,
        )

    def condition(self) -> Call:
        n = self._work.n
        return self._launch("condition", self._work.members, whole_warps(n), 2 * n * (self._entry_bytes + 8))

    def rest(self, q: Stack, a: Stack, r: Stack) -> Call:
        blocks = ceil_div(self._work.members * a.first.rows * a.first.columns, SCAN_THREADS)
        return self._launch("rest", blocks, SCAN_THREADS, 0, q=q, a=a, r=r)

    def summary(self, record: int, status: int = 0) -> Call:
        return self._launch("summary", 1, 32, 0, record=record, status=status)


def _passes(work: Workspace, launches: _Launches, a: Stack, q: Stack, r: Stack, may_refuse: bool = False) -> Steps:
    """If it may refuse, one unusual member stops them all before anything is written."""
    limit = ordinary_size(max(work.shape), work.dtype) if may_refuse else float(np.finfo(work.dtype).max)
    yield launches.scan(a)
    for number in range(most_passes(work.dtype)):
        yield launches.sweep(number, a, q, r)
        yield launches.cholesky(number, limit)
        if may_refuse and not number:
            early = work.at["record"] + 8 * _EARLY
            yield launches.summary(early)
            launches.gate = Gate(early + 8)
    yield launches.sweep(most_passes(work.dtype), a, q, r)


def _runs(work: Workspace, gate: Gate) -> list[_Launches]:
    return [_Launches(work.kernels, arrangement, work.at["scratch"], gate) for arrangement in work.layout.iterations]


def _of_wide_members(work: Workspace, square: _Launches, a: Stack, q: Stack, r: Stack) -> Steps:
    m, n = work.shape
    if q == NO_STACK:
        q = Stack(Matrix.packed(work.at["squares"], m, m, work.dtype.itemsize), Axes.even(m * m))
    yield from _passes(work, square, a.columns(0, m), q, r.columns(0, m))
    yield square.rest(q, a.columns(m, n), r.columns(m, n))


def _factor(work: Workspace, a: Stack, q: Stack, r: Stack, gate: Gate, check: bool, status: int) -> Steps:
    """A wide member's condition number is that of its transpose, whose passes also look at all of its columns."""
    first, *of_the_square = _runs(work, gate)
    yield from _passes(work, first, *((a.transposed(), NO_STACK, NO_STACK) if of_the_square else (a, q, r)), check)
    yield first.condition()
    for square in of_the_square:
        square.gate = first.gate
        yield from _of_wide_members(work, square, a, q, r)
    first.gate = gate
    yield first.summary(work.at["record"], status)


def factors_alone(work: Workspace, a: Stack, q: Stack, r: Stack) -> Steps:
    """With no record."""
    m, n = work.shape
    yield "iterated passes"
    yield from (_passes if m >= n else _of_wide_members)(work, _runs(work, Gate())[-1], a, q, r)


def factor_stack(work: Workspace, a: Stack, q: Stack, r: Stack, check: bool, status: int) -> Steps:
    yield "iterated passes"
    yield from _factor(work, a, q, r, Gate(), check, status)


def repair(work: Workspace, a: Stack, q: Stack, r: Stack, status: int) -> Steps:
    """Of one matrix, from A anew, if the record holds a refusal."""
    yield "repair"
    gate = Gate(work.at["record"] + 8 * REFUSAL, opens_if_set=True)
    yield from _factor(work, a, q, r, gate, check=False, status=status)


def stack_accuracy(count: int, words: list[float]) -> StackAccuracy:
    """Of a summary, or of the record that a batched Householder QR leaves."""
    condition, from_unusual_to_end, passes = words[:_EARLY]
    unusual = count - int(from_unusual_to_end) if from_unusual_to_end else None
    return StackAccuracy(math.inf if math.isnan(condition) else condition, unusual, int(passes))


def was_refused(words: list[float]) -> bool:
    """Whether a checked call has written nothing."""
    return bool(words[_EARLY + 1])


def accuracy_after_repair(words: list[float]) -> Accuracy:
    """The device has judged the last pass, so that stands here as a perfect one or as a breakdown."""
    if not words[REFUSAL]:
        return Accuracy(1.0, 1.0, 0.0, 1.0, 1.0, 1.0, accuracy_of(words).condition_of_a)
    condition, unusual, _ = stack_accuracy(1, words)
    size = 1.0 if unusual is None else math.nan
    return Accuracy(size, size, 0.0, size, size, size, lambda equilibrated=False: condition)
