"""What stands behind a plan: a backend, a method and their lifetime. The solvers use it as `Plan` does."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..backend import Array, Backend, DType, Operand, T
from ..base.dense import wide
from ..base.interrupts import Resource, acquired, guarded
from ..cpu.backend import CpuBackend
from ..distributed.agreement import ALONE
from ..errors import InputError, PlanClosedError
from ..inputs.chunked import Chunked
from ..inputs.inspection import device_of
from ..methods import METHODS, method_for
from ..methods.run import Outcome, Run, unchecked
from ..methods.sketch_policy import SketchPolicy, require_room
from ..options import Keywords, Options
from ..result import Report

if TYPE_CHECKING:
    from ..distributed.mpi import MpiBackend


class _Turn(Resource[None]):
    engine: Engine

    def __init__(self, engine: Engine, closing: bool) -> None:
        if (resources := acquired()) and any(
            isinstance(resource, _Turn) and resource.engine is engine for resource in resources
        ):
            fix = "close it once that call has returned" if closing else "use a second Plan"
            raise InputError(f"this plan is in the middle of a call, which has called back into it; {fix}")
        if engine.process != os.getpid():  # the thread that held the lock did not survive the fork
            engine.lock, engine.process = threading.RLock(), os.getpid()
        self.engine, self._lock, self._closing = engine, engine.lock, closing

    def acquire(self) -> None:
        self._lock.acquire()
        if self.engine.closed and not self._closing:
            raise PlanClosedError("this plan is closed; make a new Plan, or keep the calls inside its `with` block")

    def release(self) -> None:
        with suppress(RuntimeError):  # an RLock knows whether this thread got it
            self._lock.release()


class _Abandoned(Exception):
    pass


class Engine:
    def __init__(self, shape: tuple[int, int], dtype: DType, options: Options, comm: Any = None) -> None:
        self.options = options
        self.comm, self.local_shape = comm, shape
        self.closed = False
        self.lock = threading.RLock()
        self.process = os.getpid()
        self.backend: Backend[Any]
        if comm is not None:
            from ..distributed.mpi import MpiBackend

            self.backend = shared = MpiBackend(comm, shape, dtype, options, _local_backend)
            self.options = options = shared.options
        elif options.chunked:
            from ..distributed.dask import DaskBackend

            require_room(options, shape, dtype)
            self.backend = DaskBackend(shape, dtype)
        else:
            self.backend = _local_backend(shape, dtype, options, shape)
        backend = self.backend
        self.method = method_for(backend.shape, options, backend.is_small(options))
        self.policy = SketchPolicy(options, backend.shape, dtype, backend.default_sketch, backend.lowest_precision)

    def prepare(self, like: object) -> None:
        """Make now what the first call would make."""
        self.backend.prepare(self.policy.first(self.method), like)

    def turn(self) -> AbstractContextManager[None]:
        """Hold it for the length of a call: calls from several threads then run one after another."""
        return _Turn(self, closing=False)

    def factor(
        self,
        parts: Sequence[Operand],
        q: Operand | None,
        r: Operand | None = None,
        check: bool = True,
        rotate: Callable[[Array], Array] | None = None,
        q_is_new: bool = True,
    ) -> Outcome[Any]:
        """Factor the matrix made of these blocks of columns, inside a session of the backend."""
        backend = self.backend
        if backend.is_capturing:  # a graph is replayed on matrices that the plan never sees
            self.policy.last_condition = None
        with backend.bind(parts, q, check, q_is_new):
            outcome = None
            if not check and r is not None and self.method in ("auto", "mrcqr"):
                spec = self.policy.attempts(check)[0]
                if (verdict := backend.repeat(spec, r)) is not None:
                    outcome = unchecked(None, verdict, self.policy, "mrcqr", spec, passes=1, solved=True)
            if outcome is None:
                outcome = METHODS[self.method](Run(backend, self.policy, check, q is not None, rotate))
                if r is not None:
                    backend.store(outcome.r, r)
        if kernels := backend.kernels:
            outcome.report.kernels = "vendor" if outcome.report.method in ("householder", "tsqr") else kernels
        return outcome

    def rotated(
        self, parts: Sequence[Operand], q: Operand | None, decompose: Callable[[Array], tuple[Array, T] | None]
    ) -> tuple[Report, T] | None:
        """`decompose` turns R into a unitary U and a result; Q U is written in place of Q, if there is one.

        It runs once for all processes. If it returns None, so does this, and Q is not written.
        """
        found: list[T] = []

        def rotate(r: Array) -> Array:
            if (decomposed := self.backend.once(lambda: decompose(np.asarray(r, wide(r.dtype))))) is None:
                raise _Abandoned
            found.append(decomposed[1])
            return decomposed[0]

        try:
            outcome = self.factor(parts, q, rotate=None if q is None else rotate)
            if q is None:
                rotate(self.backend.fetch(outcome.r))
        except _Abandoned:
            return None
        return outcome.report, found[0]

    def collective(self) -> AbstractContextManager[None]:
        """Bracket a call, so that a rank which fails before its first reduction still tells the others."""
        return ALONE if self.comm is None else cast("MpiBackend", self.backend).call()

    def add_up(self, compute: Callable[[], T]) -> T:
        """The sum, over the ranks, of what each computes from its rows."""
        return compute() if self.comm is None else cast("MpiBackend", self.backend).add_up("sum", compute)

    def triangle(self, parts: Sequence[Operand], q: Operand | None) -> Array:
        """`factor`, returning R on the host."""
        return self.backend.fetch(self.factor(parts, q).r)

    @guarded
    def close(self) -> None:
        with _Turn(self, closing=True):
            self.discard()

    def abandon(self) -> None:
        """The plan has been dropped. A graph may still use its workspace, which then lasts as long as the process."""
        if self.backend.is_in_a_graph:
            _in_graphs.append(self)
        else:
            self.close()

    def discard(self) -> None:
        """`close`, for an engine that no other thread knows of."""
        if not self.closed:
            self.closed = True
            self.backend.close()


_in_graphs: list[Engine] = []


def follow_device(options: Keywords, array: object) -> None:
    """Work where the array is, unless a device is named."""
    if (device := device_of(array)) == "cpu" or str(options.get("device")) not in ("None", "cuda"):
        return
    if device == "cuda" and (interface := getattr(array, "__cuda_array_interface__", None)):
        from ..cuda import device_holding

        device = device_holding(interface["data"][0]) or device  # Numba's arrays give an address, and no GPU
    options["device"] = device


def for_input(options: Options, a: object, comm: Any) -> Options:
    """A Dask matrix is factored where its chunks are. Where that cannot be, its rows are streamed to this process."""
    if not isinstance(a, Chunked):
        return options
    if comm is None and options.device == "cpu":
        return options._replace(chunked=True, sharded=True) if a.ndim == 2 else options
    if a.gives_lazy_results:
        raise InputError("comm= and a GPU do not apply to a Dask array; drop them, or give each rank its own rows")
    return options


def _local_backend(
    shape: tuple[int, int], dtype: DType, options: Options, whole_shape: tuple[int, int]
) -> Backend[Any]:
    require_room(options, whole_shape, dtype)
    if options.device == "cpu":
        return CpuBackend(shape, dtype)
    from ..cuda import open_backend

    return open_backend(shape, dtype, options, whole_shape)
