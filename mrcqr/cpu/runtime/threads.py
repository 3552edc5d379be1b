"""Our helper threads.

The caller works too, and waits only for tasks that a helper has begun. It touches nothing but locks and queues that
an interrupt cannot leave half taken, as it can `concurrent.futures` and `threading.Thread`.
"""

from __future__ import annotations

import _thread
import os
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from ...base.interrupts import Finally, Lock
from .blas_threads import lower_in_this_thread

Task = TypeVar("Task")
Value = TypeVar("Value")


class _Batch:
    def __init__(self, work: Callable[[Any], Any], tasks: Sequence[Any]) -> None:
        self._waiting = deque((index, work, task) for index, task in enumerate(tasks))
        self._finished: SimpleQueue[tuple[int, Any, BaseException | None]] = SimpleQueue()
        self._values: dict[int, Any] = {}
        self._helping: list[Lock] = []

    def stop(self) -> None:
        self._waiting.clear()
        for lock in self._helping:
            with lock:
                pass

    def _claim(self) -> tuple[int, Callable[[Any], Any], Any] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def help(self) -> None:
        lock = Lock()
        with lock:
            self._helping.append(lock)
            while (claimed := self._claim()) is not None:
                try:
                    self._finished.put((claimed[0], _quietly(*claimed[1:]), None))
                except BaseException as error:
                    self._finished.put((claimed[0], None, error))

    def value(self, index: int) -> Any:
        while index not in self._values:
            if self._finished.empty() and (claimed := self._claim()) is not None:
                self._values[claimed[0]] = _quietly(*claimed[1:])
                continue
            finished, value, error = self._finished.get()
            if error is not None:
                raise error
            self._values[finished] = value
        return self._values.pop(index)


class _Helpers:
    def __init__(self) -> None:
        self._requests: SimpleQueue[_Batch] = SimpleQueue()
        self._started = 0

    def join_in(self, batch: _Batch, count: int) -> None:
        while self._started < count:
            try:
                _thread.start_new_thread(self._serve, ())
            except RuntimeError:  # no more threads to be had, or Python is exiting
                break
            self._started += 1
        for _ in range(min(count, self._started)):
            self._requests.put(batch)

    def _serve(self) -> None:
        lowered = False
        while True:
            batch = self._requests.get()
            lowered = lowered or lower_in_this_thread()
            batch.help()
            del batch


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Helpers.__init__(_helpers))


def _quietly(work: Callable[[Task], Value], task: Task) -> Value:
    with np.errstate(all="ignore"):  # NaN and overflow are for the accuracy check to find
        return work(task)


def ordered_map(
    work: Callable[[Task], Value], tasks: Sequence[Task], workers: int, take: Callable[[Task, Value], None]
) -> None:
    """Run the tasks on this many threads and hand their values to `take` in order. No task outlives the call."""
    if workers == 1 or len(tasks) < 2:
        with np.errstate(all="ignore"):
            for task in tasks:
                take(task, work(task))
        return
    batch = _Batch(work, tasks)
    with Finally(batch.stop):
        _helpers.join_in(batch, min(workers, len(tasks)) - 1)
        for index, task in enumerate(tasks):
            take(task, batch.value(index))
