"""The host's time for one steady call on a GPU, with the device's work left queued."""

from __future__ import annotations

import time

import numpy as np

import mrcqr

from .bench import Bench, Table, against

_TARGET_MICROSECONDS = 150
_BURST = 8  # calls between waits: few enough that a real device's launch queue never fills


def run(bench: Bench) -> None:
    # At this shape the half FFT takes all columns in one batch, as it does at the paper's sizes.
    a = bench.put(np.asfortranarray(np.random.default_rng(0).standard_normal((2**10, 16))))
    times = []
    with bench.current(), mrcqr.Plan.like(a, method="mrcqr", precision="half") as plan:
        out = tuple(plan.factor(a))
        for _ in range(100):
            for index in range(_BURST):
                start = time.perf_counter()
                result = plan.factor(a, out=out, check=False)
                if index:  # the first retires the last burst
                    times.append(1e6 * (time.perf_counter() - start))
            result.verify()
    note = f"µs on the host for `plan.factor(a, out=..., check=False)`; the aim is {_TARGET_MICROSECONDS}."
    if bench.standins:
        note += (
            " The Python and the bindings are real, and are measured. The stand-ins' checks replace NVIDIA's launches."
        )
    median = against(float(np.median(times)), _TARGET_MICROSECONDS, at_most=True)
    bench.tables.append(Table("Host time of a steady call", note, [{"best": min(times), "median": median}]))
