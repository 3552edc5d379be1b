"""The host's time: for one steady call on a GPU, with the device's work left queued, and for compiling kernels."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import mrcqr

from .bench import Bench, Cell, Table, against

_TARGET_MICROSECONDS = 100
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
    note = "Seconds on one core, for float64 on sm_90."
    bench.tables.append(Table("Compiling the kernels", note, _compiling(bench.brief)))


def _compiling(brief: bool) -> list[dict[str, Cell]]:
    from mrcqr.cuda.kernels.module import FILES, Module
    from mrcqr.cuda.kernels.variants import Variant
    from mrcqr.cuda.vendor import nvrtc

    rows: list[dict[str, Cell]] = []
    for name, files in list(FILES.items())[: 1 if brief else None]:
        module = Module(name, np.dtype(float), Variant(64, 16) if "sweep.cuh" in files else None)
        start = time.perf_counter()
        nvrtc.compile_source(module.source, nvrtc.options_for(module.macros, 90))
        rows.append({"module": name, "width": 64 if module.variant else None, "s": time.perf_counter() - start})
    return rows


def _times(bench: Bench, **options: Any) -> dict[str, Cell]:
    # At this shape the half FFT takes all columns in one batch, as it does at the paper's sizes.
    a = bench.put(np.asfortranarray(np.random.default_rng(0).standard_normal((2**10, 16))))
    times = []
    with bench.current(), mrcqr.Plan.like(a, **options) as plan:
        out = tuple(plan.factor(a))
        in_standins: Callable[[], int] = bench.cupy.machine.nanoseconds if bench.standins else int
        for _ in range(2 if bench.brief else 100):
            for index in range(_BURST):
                excluded, start = in_standins(), time.perf_counter_ns()
                result = plan.factor(a, out=out, check=False)
                elapsed = time.perf_counter_ns() - start
                if index:  # the first retires the last burst
                    times.append((elapsed - (in_standins() - excluded)) / 1e3)
            result.verify()
    return {"best": min(times), "median": against(float(np.median(times)), _TARGET_MICROSECONDS, at_most=True)}
