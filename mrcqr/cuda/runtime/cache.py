"""What is slow to make and synchronises the device when destroyed, kept for each device and lent to one plan at a time.

A plan gives its loans back once its work has finished, so the next may use them on any stream and thread. A
one-off call leaves its prepared workspace too, but with none of its device memory and none of its handles.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from ...backend import T
from ...base.interrupts import Lock
from ...errors import BackendError
from .. import interop
from ..kernels import build
from ..kernels.build import Function
from ..kernels.module import Module
from ..vendor import driver
from ..vendor.cufft import Transform
from ..vendor.driver import Context
from .handles import BLAS, SOLVER, Loan
from .signals import STAGING_BYTES, Signals
from .toolkit import require_usable

MOST_IDLE_HANDLES = 4  # of each library, and as many sets of signals
MOST_IDLE_TRANSFORMS = 16
MOST_IDLE_WORKSPACES = 256
_MOST_SIZES = 256

TransformKey = tuple[str, int, int]  # precision, length and batch
Trial = Callable[["Device", Function], None]


class Scratch:
    """Device memory, and a stream that waits for no other. So a trial can run while the caller's stream is captured."""

    size = 2**20

    def __init__(self, cleanup: ExitStack) -> None:
        self.address, self.stream = driver.allocate(self.size, cleanup), driver.new_stream(cleanup)


class Device:
    """`join` gives one, and `leave` ends that use. Its context must be current for all else."""

    def __init__(self, index: int, require_passed: Trial) -> None:
        self.process, self._require_passed = os.getpid(), require_passed
        self._retained, self._modules = ExitStack(), ExitStack()
        self.context = Context(index, self._retained)
        self._functions: dict[Module, Function] = {}
        self._scratch: Scratch | None = None
        self._handles: dict[str, list[Loan]] = {BLAS: [], SOLVER: []}
        self._signals: list[Signals] = []
        self._transforms: list[Transform] = []  # the most recently used last
        self._workspaces: list[tuple[object, Any]] = []  # likewise, each after its key
        self._sizes: dict[TransformKey, int] = {}
        self._users, self._kept = 0, True
        # Nothing tells when the graph of a one-off call is destroyed, so its kernels stay for good.
        self.is_in_a_graph = False

    def require_same_process(self) -> None:
        if self.process != os.getpid():
            raise BackendError("CUDA does not survive a fork; start worker processes with the 'spawn' method")

    def function(self, module: Module) -> Function:
        """Raises `BackendError` if it does not compile or load, or has not passed a trial of its own."""
        if module not in self._functions:
            build.image(module, self.context.traits.architecture)  # takes seconds, so not under the lock
            with _lock, driver.sparing_captures(), ExitStack() as cleanup:
                if module not in self._functions:
                    function = build.load(module, self.context, cleanup)
                    self._require_passed(self, function)
                    self._functions[module] = function
                    self._modules.push(cleanup.pop_all())
        return self._functions[module]

    @property
    def scratch(self) -> Scratch:
        self._scratch = self._scratch or Scratch(self._modules)
        return self._scratch

    def borrow_handle(self, library: str) -> Loan:
        return _borrow(self._handles[library], partial(Loan, library))

    def return_handle(self, library: str, loan: Loan, reusable: bool) -> None:
        self._keep_or_close(self._handles[library], loan, reusable)

    def borrow_signals(self, staging_bytes: int) -> Signals:
        return _borrow(self._signals, Signals) if staging_bytes == STAGING_BYTES else Signals(staging_bytes)

    def return_signals(self, signals: Signals, reusable: bool) -> None:
        is_usual = signals.staging_bytes == STAGING_BYTES and not signals.has_grown
        self._keep_or_close(self._signals, signals, reusable and is_usual)

    def _keep_or_close(self, idle: list[Any], loan: Loan | Signals, reusable: bool) -> None:
        with _lock:
            if reusable and self._kept and len(idle) < MOST_IDLE_HANDLES:
                idle.append(loan)
                return
        loan.close()

    def borrow_transform(self, key: TransformKey) -> Transform:
        with _lock:
            for fft in reversed(self._transforms):
                if (fft.precision, fft.length, fft.batch) == key:
                    self._transforms.remove(fft)
                    return fft
        return Transform(*key)

    def return_transform(self, fft: Transform) -> None:
        with _lock:
            self._transforms.append(fft)
            is_full = len(self._transforms) > MOST_IDLE_TRANSFORMS or not self._kept
            surplus = self._transforms.pop(0) if is_full else None
        if surplus is not None:
            surplus.close()

    def borrow_workspace(self, key: object) -> Any:
        """None unless a one-off call has left one under this key."""
        with _lock:
            for index in reversed(range(len(self._workspaces))):
                if self._workspaces[index][0] == key:
                    return self._workspaces.pop(index)[1]
        return None

    def return_workspace(self, key: object, work: Any) -> None:
        with _lock:
            self._workspaces.append((key, work))
            is_full = len(self._workspaces) > MOST_IDLE_WORKSPACES or not self._kept
            surplus = self._workspaces.pop(0)[1] if is_full else None
        if surplus is not None:
            surplus.close()

    def forget_workspace(self, work: object) -> None:
        with _lock:
            self._workspaces = [entry for entry in self._workspaces if entry[1] is not work]

    def transform_bytes(self, key: TransformKey) -> int:
        """Only planning tells, so the answer is remembered."""
        size = self._sizes.get(key)
        if size is None:
            fft = self.borrow_transform(key)
            self.return_transform(fft)
            if len(self._sizes) >= _MOST_SIZES:
                self._sizes.clear()
            size = self._sizes[key] = fft.bytes
        return size

    def leave(self) -> None:
        with _lock:
            self._users -= 1
            is_last = not (self._users or self._kept or self.is_in_a_graph)
        if is_last:
            with self._retained:
                self.context.release_in(self._modules.close)

    def _forget(self) -> None:
        """The caller has joined, and leaves afterwards."""
        with _lock:
            self._kept = False
            pools: list[list[Any]] = [*self._handles.values(), self._signals, self._transforms]
            idle = [loan.close for loans in pools for loan in loans] + [work.close for _, work in self._workspaces]
            for loans in (*pools, self._workspaces):
                loans.clear()
        cleanup = ExitStack()
        for close in idle:
            cleanup.callback(close)
        self.context.release_in(cleanup.close)


_lock = Lock()  # a plan's finalizer may run, and give back its loans, at any moment
_devices: dict[int, Device] = {}
_inherited: list[Device] = []


def _borrow(idle: list[T], make: Callable[[], T]) -> T:
    with _lock:
        found = idle.pop() if idle else None
    return found or make()


def join(name: str, require_passed: Trial) -> Device:
    """`require_passed` tries each kernel that the device loads."""
    if _inherited:
        _inherited[0].require_same_process()
    index = driver.device_index(interop.named_device(name))
    with _lock:
        if index not in _devices:
            require_usable(index)
            _devices[index] = Device(index, require_passed)
        _devices[index]._users += 1
        return _devices[index]


def clear() -> None:
    """What open plans have borrowed is released when they close."""
    with ExitStack() as cleanup, _lock:
        devices = list(_devices.values())
        _devices.clear()
        for device in devices:
            device._users += 1
            cleanup.callback(device.leave)
            cleanup.callback(device._forget)


def _after_fork() -> None:
    """The handles are the parent's. The child must neither use nor destroy them."""
    global _lock
    _lock = Lock()
    _inherited.extend(_devices.values())
    _devices.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
