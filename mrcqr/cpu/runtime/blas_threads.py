"""How many threads we use, and the BLAS thread setting that we borrow.

Where our threads call BLAS, or LAPACK works between two sweeps, BLAS must stay on one thread. That setting belongs to
the process, so the first call to enter lowers it and the last to leave puts it back. The compiled kernels need
none of this.
"""

from __future__ import annotations

import os
import platform
import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the libraries are listed
from threadpoolctl import ThreadpoolController

from ...backend import DType
from ...base.interrupts import Lock, Resource
from ...errors import InputError

# Between these sizes (mn, and mn^2) LAPACK's QR starts threads that slow it down.
_UNTHREADED_ENTRIES = {"f": 8192, "d": 8192, "F": 2304, "D": 4096}
_THREADED_WORK = 2e8


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _is_x86_openblas() -> bool:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return is_x86 and all(library.internal_api == "openblas" for library in _libraries())


def qr_starts_threads(m: int, n: int, dtype: DType) -> bool:
    """LAPACK's. OpenBLAS shares out real columns by fours, but on ARM it also splits one column's norm."""
    if m * n <= _UNTHREADED_ENTRIES[dtype.char]:
        return False
    return not (dtype.kind == "f" and n <= 5 and m <= 2**20 and _is_x86_openblas())


def is_slowed_by_threads(m: int, n: int, dtype: DType) -> bool:
    """Whether LAPACK's QR starts threads and has too little work to gain by them."""
    return qr_starts_threads(m, n, dtype) and m * n * min(m, n) < _THREADED_WORK


def _free_the_setting(force: bool) -> None:
    """From 3.8 on, threadpoolctl obeys only the thread that set it last, until that one lets go or is forced to."""
    for library in _libraries():
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=force)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Borrowed:
    def __init__(self) -> None:
        self.lock = Lock()
        self.users: set[SingleThreadedBlas] = set()
        self.settings: list[int] | None = None  # noted before the first is lowered, and until the last is restored
        self.lowered_by: int | None = None  # the last thread to do so

    def restore(self) -> None:
        if self.settings is None:
            return
        if self.lowered_by != threading.get_ident():
            _free_the_setting(force=True)
        for library, count in zip(_libraries(), self.settings, strict=True):
            library.set_num_threads(count)
        _free_the_setting(force=False)
        self.settings = None


_borrowed = _Borrowed()


def _after_fork() -> None:
    """The child has none of the parent's threads, so none of their calls will ever end."""
    _borrowed.users.clear()
    _borrowed.restore()
    _borrowed.lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_borrowed.lock.acquire, after_in_parent=_borrowed.lock.release, after_in_child=_after_fork
    )


def _lower() -> None:
    _borrowed.lowered_by = None
    _free_the_setting(force=True)
    for library in _libraries():
        library.set_num_threads(1)
    _borrowed.lowered_by = threading.get_ident()


def lower_in_this_thread() -> bool:
    """With OpenMP builds the setting belongs to each thread. Does nothing, and says so, unless it is borrowed."""
    with _borrowed.lock:
        if _borrowed.users:
            _lower()
        return bool(_borrowed.users)


def _ours(blas_settings: Iterable[int]) -> int:
    if not (wanted := os.environ.get("MRCQR_NUM_THREADS", "").strip()):
        return min([cores(), *blas_settings])
    if not wanted.isdecimal() or not int(wanted):
        raise InputError(f"MRCQR_NUM_THREADS is {wanted!r}; set it to a positive integer, or unset it")
    return min(cores(), int(wanted))


def allowed_threads() -> int:
    """What `SingleThreadedBlas` gives, for a sweep that calls no BLAS."""
    with _borrowed.lock:
        return _ours(_borrowed.settings or (library.get_num_threads() or 1 for library in _libraries()))


def threads_for(calls_blas: bool) -> AbstractContextManager[int]:
    """Gives the number of threads for a sweep."""
    return SingleThreadedBlas() if calls_blas else nullcontext(allowed_threads())


class SingleThreadedBlas(Resource[int]):
    """Gives the number of threads that we may use instead."""

    def acquire(self) -> int:
        with _borrowed.lock:
            _borrowed.users.add(self)
            if _borrowed.settings is None:
                _borrowed.settings = [library.get_num_threads() or 1 for library in _libraries()]
                _lower()
            return _ours(_borrowed.settings)

    def release(self) -> None:
        with _borrowed.lock:
            _borrowed.users.discard(self)
            if not _borrowed.users:
                _borrowed.restore()
