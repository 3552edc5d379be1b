"""The host's time for one steady call on a GPU, with the device's work left queued."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

import mrcqr

from .bench import Bench, Table, against

_TARGET_MICROSECONDS = 100
_BURST = 8  # calls between waits: few enough that a real device's launch queue never fills


def run(bench: Bench) -> None:
    # At this shape the half FFT takes all columns in one batch, as it does at the paper's sizes.
    a = bench.put(np.asfortranarray(np.random.default_rng(0).standard_normal((2**10, 16))))
    times = []
    with bench.current(), mrcqr.Plan.like(a, method="mrcqr", precision="half") as plan:
        out = tuple(plan.factor(a))
        in_standins: Callable[[], int] = bench.cupy.machine.nanoseconds if bench.standins else int
        for _ in range(200):
            for index in range(_BURST):
                excluded, start = in_standins(), time.perf_counter_ns()
                result = plan.factor(a, out=out, check=False)
                elapsed = time.perf_counter_ns() - start
                if index:  # the first retires the last burst
                    times.append((elapsed - (in_standins() - excluded)) / 1e3)
            result.verify()
    note = f"µs on the host for `plan.factor(a, out=..., check=False)`; the aim is {_TARGET_MICROSECONDS}."
    if bench.standins:
        note += " The Python and the bindings are real, and are measured. The time inside the stand-ins is left out."
    median = against(float(np.median(times)), _TARGET_MICROSECONDS, at_most=True)
    bench.tables.append(Table("Host time of a steady call", note, [{"best": min(times), "median": median}]))
