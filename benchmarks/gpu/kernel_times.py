"""Each step of a default call, timed alone on this GPU, beside what the model charges for it."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from functools import partial
from subprocess import CalledProcessError
from typing import Any, cast
from unittest import mock

import mrcqr
from mrcqr.cli.bench import choose_rows, measure
from mrcqr.cli.bench.clocks import Mark, by_events
from mrcqr.cli.libraries import OnGpu
from mrcqr.cuda.runtime.recording import Recording

from ..bench import Bench, Cell, Table
from .model import charges, gpus

_WIDTHS = (60, 20, 100, 200)  # the model takes seconds for each kernel, so the most telling come first
_MODEL_SECONDS = 150
_COPIES_AHEAD = 40  # of A, to keep the GPU busy until the host has enqueued a whole call


def _measured(library: OnGpu, plan: mrcqr.Plan, a: Any, out: Any, quick: bool) -> list[tuple[Any, float]]:
    """The calls in their order, each with its milliseconds."""
    work: Any = plan._engine.backend.work  # type: ignore[attr-defined]
    calls: list[Any] = []

    def play(mark: Mark, recording: Recording) -> None:
        for call in (call for _, stage in recording for call in stage):
            mark(str(len(calls)))
            calls.append(call)
            call()
        mark("between")

    def run(mark: Mark) -> None:
        calls.clear()
        for _ in range(0 if quick else _COPIES_AHEAD):
            out[0][...] = a
        with mock.patch.object(work.recorder, "_play", partial(play, mark)):
            plan.factor(a, out=out)

    times = by_events(library, run, 1 if quick else measure.GPU_TRIALS)
    return [(call, times[str(index)]) for index, call in enumerate(calls)]


def run(bench: Bench) -> None:
    library = cast(OnGpu, bench.library)
    m = choose_rows(library, 2**10 if bench.standins else None, bench.quick)[0]
    deadline = time.monotonic() + _MODEL_SECONDS
    for n in bench.steps((20,) if bench.quick else _WIDTHS, "kernels"):
        a = measure.matrix(library, m, n)
        with mrcqr.Plan.like(a) as plan:
            out = tuple(plan.factor(a))
            work: Any = plan._engine.backend.work  # type: ignore[attr-defined]
            gpu = gpus.like(work.context.traits)
            in_memory = charges.beyond_the_cache([a, out[0]], work)
            rows: dict[str, dict[str, Any]] = {}
            for call, taken in _measured(library, plan, a, out, bench.quick):
                name = charges.name_of(call)
                charged = math.nan
                # The measured times are wanted even with no C++ compiler, or if the model cannot follow a kernel.
                with suppress(OSError, CalledProcessError, RuntimeError):
                    charged = charges.of_call(gpu, call, in_memory, n).total if time.monotonic() < deadline else charged
                row = rows.setdefault(name, {"call": name, "times": 0, "measured": 0, "model": 0})
                row.update(times=row["times"] + 1, measured=row["measured"] + taken, model=row["model"] + charged)
        note = (
            f"m = {m}. Milliseconds between CUDA events, and PROJECTED by the model as a GPU like the {gpu.name}. "
            "A ratio above 1 means that the model is too hopeful."
        )
        bench.tables.append(Table(f"Kernels at n = {n}", note, [_with_ratio(row) for row in rows.values()]))


def _with_ratio(row: dict[str, Any]) -> dict[str, Cell]:
    is_known = row["model"] > 0  # it is NaN where the model has no charge, or its time was up
    return row | {"ratio": row["measured"] / row["model"]} if is_known else row | {"model": None}
