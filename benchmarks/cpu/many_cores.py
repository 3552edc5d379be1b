"""The most that many cores could gain, from the parts of a call that one thread must do alone."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import mrcqr
from mrcqr.cli.samples import conditioned
from mrcqr.cpu.runtime.compiled import Division, kernels_for

from ..bench import Bench, Cell, Table, against

_CORES = (16, 64)


class _Sweep(NamedTuple):
    seconds: float
    stripes: int
    ends: float  # the seconds that a worker takes to start, and the last to take its sums up the tree

    def on(self, cores: int) -> float:
        return self.seconds * math.ceil(self.stripes / cores) / self.stripes + self.ends


def _seconds(call: Callable[[], object]) -> float:
    start = time.thread_time()
    call()
    return time.thread_time() - start


def _ends(sweep: Callable[..., None], arguments: tuple[Any, ...]) -> float:
    """An upper bound: for each level of the tree, a whole sweep of the shortest two stripes."""
    parts, adjustments, *steps, _, summation, sums, neighbour, split, _, panel_rows, division = arguments
    few = tuple(part[: panel_rows + 1] for part in parts)
    rest = None, summation, None if sums is None else sums.copy(), neighbour, split, 0, panel_rows
    shortest = partial(sweep, few, adjustments, *steps, *rest, Division(division.work, stripes=2))
    return min(_seconds(shortest) for _ in range(5)) * (max(math.log2(division.stripes), 1) if summation else 1)


def _row(m: int, n: int, rounds: int) -> dict[str, Cell]:
    a = conditioned(m, n, 1e12)
    kernels, out = kernels_for(a.dtype, n), (np.ones_like(a), np.empty((n, n)))
    assert kernels is not None
    sweep, scan = kernels.sweep, kernels.scan
    calls: list[tuple[float, tuple[Any, ...], bool]] = []

    def timed(kernel: Callable[..., None], *arguments: Any) -> None:
        calls.append((_seconds(partial(kernel, *arguments)), arguments, kernel is sweep))

    found = []
    with (
        mrcqr.Plan.like(a) as plan,
        mock.patch.multiple(kernels, sweep=partial(timed, sweep), scan=partial(timed, scan)),
    ):
        for _ in range(rounds):
            calls.clear()
            total = _seconds(partial(plan.factor, a, out=out))
            sweeps = [
                _Sweep(seconds, arguments[-1].stripes, _ends(sweep, arguments) if is_sweep else 0)
                for seconds, arguments, is_sweep in calls
            ]
            found.append((total, total - sum(each.seconds for each in sweeps), sweeps))
    total, between, sweeps = sorted(found, key=lambda timing: timing[1] / timing[0])[rounds // 2]
    row: dict[str, Cell] = {"n": n, "one core, ms": 1e3 * total, "stripes": sweeps[0].stripes}
    row["serial share, %"] = 100 * (between + sum(each.ends for each in sweeps)) / total
    for cores in _CORES:
        ceiling = total / (between + sum(each.on(cores) for each in sweeps))
        row[f"ceiling at {cores} cores"] = against(ceiling, 25 if cores == 64 else 0)
    return row


def run(bench: Bench) -> None:
    m = 2**17 if bench.quick else 2**20  # a shorter one is iterated, in a single call of the kernels
    widths = [n for n in ((8,) if bench.quick else (8, 20, 64, 200)) if kernels_for(np.dtype(float), n)]
    with mock.patch.dict(os.environ, MRCQR_NUM_THREADS="1"):
        rows = [_row(m, n, 7 if n < 100 else 3) for n in bench.steps(widths, "cores")]
    note = (
        f"PROJECTED from one thread's CPU time at m = {m} and condition 1e12, with the stripes that any number of "
        "cores would get. A ceiling is over one core, and ignores memory bandwidth and the waking of threads."
    )
    bench.tables.append(Table("Many cores", note, rows))
