"""Giving back what a call holds, wherever Ctrl-C lands.

Python raises KeyboardInterrupt between any two calls, inside `__enter__` and `__exit__` too, so `with` alone can
leave a lock taken. A `Resource` is therefore listed before it is acquired, and every public function is `guarded`:
on its way out with an exception, it releases whatever is still listed. A guarded call also runs in the default
floating-point mode, and so do the threads that it starts.
"""

from __future__ import annotations

import sys
import threading
from _thread import RLock
from collections.abc import Callable
from contextvars import copy_context
from functools import wraps
from typing import Any, Generic, TypeVar, cast

from ..errors import BackendError
from . import float_mode

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


class _Thread(threading.local):
    def __init__(self) -> None:
        self.resources: list[Resource[Any]] = []


_thread = _Thread()


class Resource(Generic[Value]):
    """For one `with` block. `release` must be harmless after half an `acquire`, and after half a `release`."""

    _listed_in: list[Resource[Any]] = []  # noqa: RUF012 - stays empty; an entered one has its thread's

    def acquire(self) -> Value:
        raise NotImplementedError

    def release(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Value:
        self._listed_in = _thread.resources
        self._listed_in.append(self)
        try:
            return self.acquire()
        except Exception:
            self.give_back()
            raise

    def __exit__(self, *_: object) -> None:
        self.give_back()

    def give_back(self) -> None:
        if self in self._listed_in:  # a generator that was cut off leaves its `with` only when it is collected
            while self._listed_in[-1] is not self:
                self._listed_in[-1].give_back()
            try:
                self.release()
            except Exception:
                self._listed_in.remove(self)  # it failed by itself, and would again
                raise
            self._listed_in.remove(self)


class Lock(RLock):  # type: ignore[misc]
    """A re-entrant lock for short `with` blocks.

    From Python 3.14 on, an interrupt can land between a plain lock's `__enter__` and its block. It cannot land after a
    Python function's return, nor before the inherited `__exit__`, which is in C.
    """

    def __enter__(self) -> None:  # type: ignore[override]
        try:
            self.acquire()
        except BaseException:
            try:  # noqa: SIM105 - a second interrupt could land in `suppress`
                self.release()
            except RuntimeError:  # it was still waiting
                pass
            raise


class Finally(Resource[None]):
    """Run this at the end of the block, and again if an interrupt cuts it short."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def acquire(self) -> None:
        pass

    def release(self) -> None:
        self._action()


class _DefaultFloatMode(Resource[None]):
    _callers: object = None

    def acquire(self) -> None:
        self._callers = float_mode.current()
        float_mode.use()
        if not float_mode.is_default():
            raise BackendError("this thread flushes subnormal numbers or does not round to nearest; switch that off")

    def release(self) -> None:
        if self._callers is not None:
            float_mode.use(self._callers)


def acquired() -> list[Resource[Any]]:
    """What this thread holds now."""
    return _thread.resources


def _compiler() -> Any:
    """`torch.compile` would trace into our NumPy code, and fail."""
    return getattr(sys.modules.get("torch"), "compiler", None)


def guarded(function: Function) -> Function:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" in sys.modules and (compiler := _compiler()) and compiler.is_dynamo_compiling():
            # With fullgraph=True, PyTorch's error quotes the next line.
            untraced: Any = compiler.disable(call)  # in a compiled graph, use mrcqr.torch.qr
            return untraced(*arguments, **keywords)
        resources = _thread.resources
        depth = len(resources)
        try:
            run = copy_context().run  # NumPy keeps its error state in the context
            if float_mode.is_default():
                return run(function, *arguments, **keywords)
            with _DefaultFloatMode():
                return run(function, *arguments, **keywords)
        except BaseException:
            while True:
                try:
                    while len(resources) > depth:
                        resources[-1].give_back()
                    break
                except BaseException:  # Ctrl-C again, or a release that failed: the first exception is the one to see
                    continue
            raise

    return cast(Function, call)
