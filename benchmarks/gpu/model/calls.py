"""The time of one whole call. A real plan on a stand-in GPU gives its steps, which are noted and not run."""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import mrcqr
from mrcqr.cuda.kernels.build import Function
from mrcqr.cuda.runtime import timeline
from mrcqr.cuda.runtime.recording import Recording
from mrcqr.cuda.vendor import driver

from . import charges
from .charges import CALL_MS, WAIT_MS, Charge
from .gpus import Gpu

_ACCEPTED = [1.2, 1.2, 1e6, 1e6, 1e6, 1e6, 1.1, 1.0, 1.0, 0.0, 0.0]  # the record of one good pass at condition 1e12
_COPY, _WAIT = "copy to the host", "wait"


class Projection(NamedTuple):
    steps: list[tuple[str, Charge]]
    overhead: float  # of the calls, and of the waits as far as no enqueued work hides them
    workspace: int

    def milliseconds(self, error: float = 1) -> float:
        """If the steps take so many times as long as the model says."""
        return error * sum(charge.total for _, charge in self.steps) + self.overhead


def _noted_calls(plan: mrcqr.Plan, a: Any, out: Any, check: bool) -> list[Any]:
    work: Any = plan._engine.backend.work  # type: ignore[attr-defined]
    noted: list[Any] = []

    def play(recording: Recording) -> None:
        noted.extend(call for _, calls in recording for call in calls)

    def download(copies: list[tuple[Any, int]]) -> None:
        noted.extend((_COPY, _WAIT))
        copies[0][0][...] = np.eye(plan.shape[-1])

    with (
        mock.patch.object(work.recorder, "_play", play),
        mock.patch.object(work.timeline, "download", download),
        mock.patch.object(driver, "to_host", lambda *_: noted.append(_COPY)),
        mock.patch.object(driver, "wait_on_host", lambda _: noted.append(_WAIT)),
        mock.patch.object(
            timeline._Record, "read", lambda _: [0.0] * len(_ACCEPTED) if len(plan.shape) > 2 else _ACCEPTED
        ),
    ):
        plan.factor(a, out=out, check=check)
    return noted


def project(gpu: Gpu, shape: tuple[int, ...], dtype: str = "d", order: str = "F", **options: Any) -> Projection:
    machine = importlib.import_module("tests.standins").load()
    cupy = importlib.import_module("tests.standins.fake_cupy")
    mrcqr.clear_cache()
    machine.become(1, gpu.name)
    *stack, m, n = shape
    size, check = np.dtype(dtype).itemsize, options.pop("check", True)
    strides = (*[size * m * n] * len(stack), *((size, size * m) if order == "F" else (size * n, size)))
    with (
        cupy.cuda.Device(1),
        mock.patch("mrcqr.cuda.trial.require_passed"),
        mock.patch("mrcqr.cuda.runtime.workspace.compile_all"),
        mock.patch("mrcqr.cuda.runtime.cache.Device.function", lambda _, module: Function(None, module)),
    ):
        a, q = (cupy.reserve(shape, dtype, strides) for _ in range(2))
        r = cupy.empty((*stack, n, n), dtype)
        with mrcqr.Plan.like(a, **options) as plan:
            noted = _noted_calls(plan, a, r if "mode" in options else (q, r), check)
            work: Any = plan._engine.backend.work  # type: ignore[attr-defined]
            length = size * int(np.prod(shape))
            in_memory = charges.beyond_the_cache([a, q], work, length)
            columns = next((fft.batch for fft in work.transforms.values() if fft.precision == "half"), 0)
            steps = []
            overhead = since_copy = 0.0
            for call in noted:
                if call is _WAIT:
                    overhead += max(WAIT_MS - since_copy, 0)
                    continue
                overhead += CALL_MS
                if call is _COPY:
                    since_copy = 0
                    continue
                steps.append((charges.name_of(call), charges.of_call(gpu, call, in_memory, n, columns)))
                since_copy += steps[-1][1].total
            charged = sum(charge.total for _, charge in steps)
            assert not in_memory or charged > 1e3 * length * (1 if "mode" in options else 2) / gpu.read_rate, (
                "a sweep is missing"
            )
            return Projection(steps, overhead, plan.workspace_bytes)
