"""The host's time: for one steady call on a GPU, with the device's work left queued, and for compiling kernels."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any
from unittest import mock

import numpy as np

import mrcqr
from mrcqr.backend import SketchSpec

from ..bench import Bench, Cell, Table, against

_TARGET_MICROSECONDS, _TARGET_ONE_OFF = 20, 1.5
_SAMPLE = SketchSpec("rows", None, 1, 0)
_BURST = 8  # calls between waits: few enough that a real device's launch queue never fills


def run(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = [
        {"route": "fused", **_times(bench, method="mrcqr", sketch="sparse", kernels="fused")},
        {"route": "the paper's", **_times(bench, method="mrcqr", precision="half", kernels="vendor")},
    ]
    note = f"µs on the host for `plan.factor(a, out=..., check=False)`; the aim is {_TARGET_MICROSECONDS}."
    if bench.standins:
        note += " The Python and the bindings are real, and are measured. The time inside the stand-ins is left out."
    bench.tables.append(Table("Host time of a steady call", note, rows))
    note = f"Median µs on the host for a checked call that allocates its results; the aim is {_TARGET_ONE_OFF} plans."
    bench.tables.append(Table("Host time of a repeated one-off call", note, [_one_off(bench)]))
    note = "Seconds to compile all that a first call needs, with nothing cached, for float64 on sm_90."
    bench.tables.append(Table("Compiling the kernels", note, _compiling(bench.brief)))


def _compiling(brief: bool) -> list[dict[str, Cell]]:
    from mrcqr.cuda.choice import for_iteration, for_sweeps, needed_at_once
    from mrcqr.cuda.kernels import build
    from mrcqr.cuda.vendor.driver import Traits

    h100, dtype = Traits(90, 114, 227 << 10, 228 << 10, 1.755e9, 2.04e12, 2), np.dtype(float)
    rows: list[dict[str, Cell]] = []
    for n, repairs in [(8, False)] if brief else product((16, 64, 128), (False, True)):
        fused = for_sweeps(h100, n, dtype)._replace(iteration=for_iteration(h100, n, dtype) if repairs else None)
        modules = [fused.module(dtype, name) for name in needed_at_once(fused, "auto", [_SAMPLE], audits=False)]
        times = []
        for _ in range(1 if brief else 5):
            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch.dict(os.environ, MRCQR_CACHE_DIR=folder),
                mock.patch.dict(build._outcomes, clear=True),
            ):
                start = time.perf_counter()
                build.compile_all(modules, h100.architecture)
                times.append(time.perf_counter() - start)
        row: dict[str, Cell] = {"n": n, "for": "a plan" if repairs else "a checked qr", "kernels": len(modules)}
        rows.append(row | {"best": min(times), "median": float(np.median(times))})
    return rows


def _input(bench: Bench) -> Any:
    """At this shape the half FFT takes all columns in one batch, as it does at the paper's sizes."""
    return bench.library.put(np.asfortranarray(np.random.default_rng(0).standard_normal((2**10, 16))))


def _timed(bench: Bench, call: Callable[[], mrcqr.Result]) -> tuple[float, mrcqr.Result]:
    in_standins: Callable[[], int] = bench.library.module.machine.nanoseconds if bench.standins else int
    excluded, start = in_standins(), time.perf_counter_ns()
    result = call()
    elapsed = time.perf_counter_ns() - start
    return (elapsed - (in_standins() - excluded)) / 1e3, result


def _times(bench: Bench, **options: Any) -> dict[str, Cell]:
    a, times = _input(bench), []
    with mrcqr.Plan.like(a, **options) as plan:
        call = partial(plan.factor, a, out=tuple(plan.factor(a)), check=False)
        for _ in range(2 if bench.brief else 100):
            burst = [_timed(bench, call) for _ in range(_BURST)]
            times += [microseconds for microseconds, _ in burst[1:]]  # the first retires the last burst
            burst[-1][1].verify()
    return {"best": min(times), "median": against(float(np.median(times)), _TARGET_MICROSECONDS, at_most=True)}


def _one_off(bench: Bench) -> dict[str, Cell]:
    a = _input(bench)
    options: Any = {"method": "mrcqr", "sketch": "rows"}  # or the plan would learn a shorter route
    pool = bench.library.module.pooling() if bench.standins else nullcontext()
    with pool, mrcqr.Plan.like(a, **options) as plan:
        calls = partial(plan.factor, a), partial(mrcqr.qr, a, **options)
        rounds = [[_timed(bench, call)[0] for call in calls] for _ in range(3 if bench.brief else 200)]
    planned, one_off = map(float, np.median(rounds, axis=0))
    return {"plan": planned, "one-off": one_off, "ratio": against(one_off / planned, _TARGET_ONE_OFF, at_most=True)}
