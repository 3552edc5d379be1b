"""Our threads, and the BLAS thread setting that they borrow.

A sweep runs single-threaded BLAS on as many threads as the caller allows BLAS to use. That setting belongs to the
process, so the first call to enter lowers it and the last to leave puts it back.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the libraries are listed
from threadpoolctl import ThreadpoolController

# Between these sizes (mn, and mn^2) LAPACK's QR starts threads that slow it down.
UNTHREADED_ENTRIES = 8192
THREADED_WORK = 2e8

Task = TypeVar("Task")
Value = TypeVar("Value")


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _State:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.settings: list[int] = []
        self.pools: dict[int, ThreadPoolExecutor] = {}

    def restore(self) -> None:
        for library, count in zip(_libraries(), self.settings, strict=True):
            library.set_num_threads(count)


_state = _State()


def _after_fork() -> None:
    """The child has none of the parent's threads, so none of their calls will ever end."""
    global _state
    if _state.users:
        _state.restore()
    _state.users = -1  # their leftovers, when collected, must neither block nor restore anything
    _state.lock.release()
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.lock.acquire(), after_in_parent=lambda: _state.lock.release(), after_in_child=_after_fork
    )


def _lower() -> None:
    for library in _libraries():
        library.set_num_threads(1)


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Yield the number of threads that we may use instead."""
    state = _state
    with state.lock:
        if not state.users:
            state.settings = [library.get_num_threads() or 1 for library in _libraries()]
            _lower()
        state.users += 1
    try:
        yield min([cores(), *state.settings])
    finally:
        with state.lock:
            state.users -= 1
            if not state.users:
                state.restore()


def _quietly(work: Callable[[Task], Value], task: Task) -> Value:
    with np.errstate(all="ignore"):  # NaN and overflow are for the verdict to find
        return work(task)


def ordered_map(
    work: Callable[[Task], Value], tasks: Sequence[Task], workers: int, take: Callable[[Task, Value], None]
) -> None:
    """Run the tasks on our threads and hand their values to `take` in order. No task outlives the call."""
    if workers == 1 or len(tasks) < 2:
        for task in tasks:
            take(task, _quietly(work, task))
        return
    with _state.lock:
        if workers not in _state.pools:
            # With OpenMP builds the setting belongs to each thread.
            _state.pools[workers] = ThreadPoolExecutor(workers, "mrcqr", initializer=_lower)
        pool = _state.pools[workers]
    futures = []
    try:
        for task in tasks:
            futures.append(pool.submit(_quietly, work, task))
        for task in tasks:
            take(task, futures[0].result())
            del futures[0]
    finally:
        wait([future for future in futures if not future.cancel()])
