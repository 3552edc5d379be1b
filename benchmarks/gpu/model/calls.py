"""The time of one whole call. A real plan on a stand-in GPU gives its steps, which are noted and not run."""

from __future__ import annotations

import importlib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from cuda.bindings import driver as cu

import mrcqr
from mrcqr.cuda.kernels.build import Function
from mrcqr.cuda.kernels.launch import Launch
from mrcqr.cuda.runtime import timeline
from mrcqr.cuda.runtime.recording import Recording
from mrcqr.cuda.vendor import driver

from . import charges
from .charges import CALL_MS, WAIT_MS, Charge
from .gpus import Gpu

_COPY, _WAIT = "copy to the host", "wait"
_HOST_CALLS = 200


class Projection(NamedTuple):
    steps: list[tuple[str, Charge]]
    overhead: float  # of the calls, and of the waits as far as no enqueued work hides them
    workspace: int
    host_microseconds: float  # measured, and no part of the projected time

    def milliseconds(self, error: float = 1) -> float:
        """If the steps take so many times as long as the model says."""
        return error * sum(charge.total for _, charge in self.steps) + self.overhead


def _accepted(dtype: str) -> list[float]:
    """The record of one good pass, at condition 1e12 in double precision and 1e4 in single."""
    root = 1e6 if dtype in "dD" else 1e2
    return [1.2, 1.2, root, root, root, root, 1.1, 1.0, 1.0, 0.0, 0.0]


@contextmanager
def _stand_in(gpu: Gpu) -> Iterator[Any]:
    """Gives the imitation of CuPy, on a device where nothing is compiled or tried, and every kernel is skipped."""
    machine = importlib.import_module("tests.standins").load()
    cupy = importlib.import_module("tests.standins.fake_cupy")
    mrcqr.clear_cache()
    machine.become(1, gpu.name)
    machine.skip_machine_code()

    @cache
    def skipped() -> driver.Handle:
        """The stand-ins only count the launches of a module that has no PTX."""
        return driver.function_of(driver.call(cu.cuModuleLoadFatBinary, b""), "any")

    with (
        cupy.cuda.Device(1),
        mock.patch("mrcqr.cuda.trial.require_passed"),
        mock.patch("mrcqr.cuda.trial.may_use_graphs"),
        mock.patch("mrcqr.cuda.runtime.workspace.compile_all"),
        mock.patch("mrcqr.cuda.runtime.cache.Device.function", lambda _, module: Function(skipped(), module)),
    ):
        yield cupy


def _host_microseconds(call: Callable[[], object], record: list[float]) -> float:
    """The best of some steady calls, less the time inside the stand-ins. A real driver would add its own."""
    in_standins = importlib.import_module("tests.standins").load().nanoseconds
    times = []
    with mock.patch.object(timeline._Record, "read", lambda _: record):
        for _ in range(_HOST_CALLS):
            excluded, start = in_standins(), time.perf_counter_ns()
            call()
            times.append(time.perf_counter_ns() - start - (in_standins() - excluded))
            driver.wait_for_everything()
    return float(min(times)) / 1e3


def _noted_calls(work: Any, call: Callable[[], object], record: list[float]) -> list[Any]:
    noted: list[Any] = []

    def play(recording: Recording) -> None:
        noted.extend(call for _, calls in recording for call in calls)

    def download(copies: list[tuple[Any, int]]) -> None:
        noted.extend((_COPY, _WAIT))
        copies[0][0][...] = np.eye(work.shape[1])

    with (
        mock.patch.object(work.recorder, "_play", play),
        mock.patch.object(work.timeline, "download", download),
        mock.patch.object(driver, "to_host", lambda *_: noted.append(_COPY)),
        mock.patch.object(driver, "wait_on_host", lambda _: noted.append(_WAIT)),
        mock.patch.object(timeline._Record, "read", lambda _: record),
    ):
        call()
    work.recorder.clear()  # it has seen none of them played
    return noted


def _projection(
    gpu: Gpu, plan: mrcqr.Plan, call: Callable[[], object], record: list[float], tall: list[Any], passes: int = 1
) -> Projection:
    """`tall` are the call's tall arrays, the largest first."""
    work: Any = plan._engine.backend.work  # type: ignore[attr-defined]
    noted = _noted_calls(work, call, record)
    in_memory = charges.beyond_the_cache(tall, work)
    columns = next((fft.batch for fft in work.transforms.values() if fft.precision == "half"), 0)
    steps = []
    overhead = since_copy = 0.0
    for step in noted:
        if step is _WAIT:
            overhead += max(WAIT_MS - since_copy, 0)
            continue
        overhead += CALL_MS
        if step is _COPY:
            since_copy = 0
            continue
        steps.append((charges.name_of(step), charges.of_call(gpu, step, in_memory, plan.shape[-1], columns, passes)))
        since_copy += steps[-1][1].total
    least = 1e3 * sum(map(len, in_memory[: len(tall)])) / gpu.read_rate
    assert sum(charge.total for _, charge in steps) > least, "a sweep is missing"
    # The stand-ins would really run a call of cuBLAS, on arrays that have no memory.
    is_all_ours = all(isinstance(step, Launch | str) for step in noted)
    host = _host_microseconds(call, record) if is_all_ours else math.nan
    return Projection(steps, overhead, plan.workspace_bytes, host)


def _reserved(cupy: Any, shape: tuple[int, ...], dtype: str, order: str) -> Any:
    """An array that has addresses and no memory."""
    *stack, m, n = shape
    size = np.dtype(dtype).itemsize
    strides = (*[size * m * n] * len(stack), *((size, size * m) if order == "F" else (size * n, size)))
    return cupy.reserve(shape, dtype, strides)


def project(
    gpu: Gpu,
    shape: tuple[int, ...],
    dtype: str = "d",
    order: str = "F",
    check: bool = True,
    passes: int = 1,
    **options: Any,
) -> Projection:
    """Of `plan.factor(a, out=...)`. If it takes iterated Cholesky-QR, each member needs so many `passes`."""
    *stack, _, n = shape
    dtype = np.dtype(dtype).char
    with _stand_in(gpu) as cupy:
        a, q = (_reserved(cupy, shape, dtype, order) for _ in range(2))
        r = cupy.empty((*stack, n, n), dtype)
        out, tall = (r, [a]) if "mode" in options else ((q, r), [a, q])
        with mrcqr.Plan.like(a, **options) as plan:
            record = [0.0 if plan._engine.route.is_batched else word for word in _accepted(dtype)]
            return _projection(gpu, plan, partial(plan.factor, a, out=out, check=check), record, tall, passes)


def project_krylov_step(
    gpu: Gpu, shape: tuple[int, ...], basis: int, dtype: str = "d", order: str = "F", **options: Any
) -> Projection:
    """Of an unchecked `orthogonalize`, which makes three sweeps, against a basis of so many columns."""
    m, n = shape
    with _stand_in(gpu) as cupy:
        v, x, q = tall = [_reserved(cupy, (m, columns), dtype, order) for columns in (basis, n, n)]
        out = q, cupy.empty((n, n), dtype), cupy.empty((basis, n), dtype)
        with mrcqr.Plan.like(x, **options) as plan:
            call = partial(mrcqr.orthogonalize, x, v, plan=plan, out=out, check=False)
            return _projection(gpu, plan, call, _accepted(dtype), tall)
