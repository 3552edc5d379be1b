"""What stands behind a plan: a backend, a method and their lifetime. The solvers use it as `Plan` does."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..backend import Array, Arrays, Backend, DType, GpuCalls, Operand, Projector, T
from ..base.dense import wide
from ..base.host_projector import HostProjector
from ..base.interrupts import Resource, acquired, guarded
from ..cpu.backend import CpuBackend
from ..cpu.direct import factor_if_ordinary, kernels_of
from ..cpu.projection import pythagoras_for
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..distributed.agreement import ALONE
from ..distributed.ranks import Ranks
from ..errors import InputError, PlanClosedError
from ..inputs.chunked import Chunked
from ..inputs.inspection import device_of
from ..methods import METHODS, method_for
from ..methods.householder import reflected_report
from ..methods.limits import CALLING_THREAD_ENTRIES, StepLimits, probe_count
from ..methods.outcome import Outcome, unchecked
from ..methods.run import Run
from ..methods.sketch_policy import SketchPolicy, require_room
from ..options import Keywords, Options
from ..result import Report

if TYPE_CHECKING:
    from ..cuda.products import CudaArrays

_UNTHREADED_WORK = 2**15  # multiplications, for which BLAS starts no threads


class _Turn(Resource[None]):
    """An engine's lock, for the length of one call."""

    engine: Engine

    def __init__(self, engine: Engine, closing: bool) -> None:
        resources = acquired()
        if resources and any(isinstance(other, _Turn) and other.engine is engine for other in resources):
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
    backend: Backend[Any]
    gpu: GpuCalls | None = None  # the backend again, if all rows are on one GPU
    _ranks: Ranks | None = None

    def __init__(self, shape: tuple[int, int], dtype: DType, options: Options, comm: Any = None) -> None:
        self.comm, self.local_shape, self.dtype = comm, shape, dtype
        self.closed = False
        self.lock = threading.RLock()
        self.process = os.getpid()
        if comm is not None:
            from ..distributed.mpi import MpiBackend

            self.backend = spread = MpiBackend(comm, shape, dtype, options, _local_backend)
            self._ranks, options = spread.ranks, spread.options
        elif options.chunked:
            from ..distributed.dask import DaskBackend

            require_room(options, shape, dtype)
            self.backend = DaskBackend(shape, dtype)
        else:
            self.backend = _local_backend(shape, dtype, options, shape)
            self.gpu = None if options.device == "cpu" else cast(GpuCalls, self.backend)
        backend = self.backend
        self.options, self.shape = options, backend.shape  # across all ranks
        self.method = method_for(self.shape, options, backend.is_small(options))
        self.policy = SketchPolicy(options, self.shape, dtype, backend.default_sketch, backend.lowest_precision)
        is_tiny = self.method == "householder" and 0 < shape[0] * shape[1] <= CALLING_THREAD_ENTRIES
        self._goes_directly = is_tiny and isinstance(backend, CpuBackend)
        self._kernels = kernels_of(*shape, dtype) if self._goes_directly else None

    def prepare(self, like: object) -> None:
        """Make now what the first call would make."""
        self.backend.prepare(self.policy.first(self.method), like)

    def turn(self) -> AbstractContextManager[None]:
        """Hold it for the length of a call: calls from several threads then run one after another."""
        return _Turn(self, closing=False)

    def session(self, like: object, stream: object, no_capture: str | None) -> AbstractContextManager[Arrays]:
        """`no_capture` says why a CUDA graph cannot hold this call, and is None if one can."""
        if self.gpu is None:
            return self.backend.session(like, stream)
        return self.gpu.session(like, stream, no_capture)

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
        if self._goes_directly and check and rotate is None and (outcome := self._directly(parts, q, r)):
            return outcome
        if self.gpu is not None and self.gpu.is_capturing:  # a graph is replayed on matrices that the plan never sees
            self.policy.last_condition = None
        with backend.bind(parts, q, check, q_is_new):
            outcome = None if check else self._repeated(r)
            if outcome is None:
                run = Run(backend, backend.steps, self.policy, check, q is not None, rotate)
                outcome = METHODS[self.method](run)
                if r is not None:
                    backend.steps.store(outcome.r, r)
        if kernels := backend.kernels:
            outcome.report.kernels = "vendor" if outcome.report.method in ("householder", "tsqr") else kernels
        return outcome

    def _directly(self, parts: Sequence[Any], q: Any, r: Any) -> Outcome[Any] | None:
        if len(parts) > 1 or type(parts[0]) is not np.ndarray:
            return None
        found = factor_if_ordinary(self._kernels, parts[0], self.dtype, q)
        if found is None:
            return None
        if r is not None:
            r[...] = found
        return Outcome(found, reflected_report(found))

    def _repeated(self, r: Operand | None) -> Outcome[Any] | None:
        """An unchecked call that a GPU has made before, replayed whole."""
        if self.gpu is None or r is None or self.method not in ("auto", "mrcqr"):
            return None
        spec = self.policy.attempts(check=False)[0]
        accuracy = self.gpu.repeat(spec, r)
        if accuracy is None:
            return None
        return unchecked(None, accuracy, self.policy, "mrcqr", spec, passes=1, preconditioned=True)

    def examine(self, a: Operand, look: Callable[[Run[Any]], T]) -> T:
        """For a function of A that writes nothing."""
        with self.backend.bind([a], None):
            return look(Run(self.backend, self.backend.steps, self.policy))

    def triangle(self, parts: Sequence[Operand], q: Operand | None = None) -> tuple[Array, float]:
        """`factor`, giving R on the host and its noise."""
        outcome = self.factor(parts, q)
        return self.backend.steps.fetch(outcome.r), outcome.noise

    def rotated(
        self, parts: Sequence[Operand], q: Operand | None, decompose: Callable[[Array], tuple[Array, T] | None]
    ) -> tuple[Report, T] | None:
        """`decompose` turns R into a unitary U and a result; Q U is written in place of Q, if there is one.

        It runs once for all processes. If it returns None, so does this, and Q is not written.
        """
        found: list[T] = []

        def rotate(r: Array) -> Array:
            decomposed = self.once(lambda: decompose(np.asarray(r, wide(r.dtype))))
            if decomposed is None:
                raise _Abandoned
            rotation, result = decomposed
            found.append(result)
            return rotation

        try:
            outcome = self.factor(parts, q, rotate=None if q is None else rotate)
            if q is None:
                rotate(self.backend.steps.fetch(outcome.r))
        except _Abandoned:
            return None
        return outcome.report, found[0]

    def projector(self, arrays: Arrays, basis: Operand, limits: StepLimits) -> Projector:
        """For blocks of this engine's shape."""
        n, seed = self.shape[1], self.options.seed
        if self.gpu is not None:
            return cast("CudaArrays", arrays).projector(basis, n, limits, seed)

        def sweep(x: Operand, update: Array | None, y: Operand | None, probes: Array | None) -> Array:
            return self.add_up(lambda: arrays.project(basis, x, update, y, probes))

        def once(compute: Callable[[], T]) -> T:
            if (basis.shape[1] + n) * n * n < _UNTHREADED_WORK:
                return self.once(compute)
            with SingleThreadedBlas():  # whose own threads would go on spinning through the next sweep
                return self.once(compute)

        def store(target: Operand, small: Array) -> None:
            arrays.assign(target, arrays.upload(small))

        projector = HostProjector(
            sweep, once, pythagoras_for(self.dtype, n), store, self.dtype, limits, (seed, probe_count(n))
        )
        projector.kernels = self.backend.kernels
        return projector

    def collective(self) -> AbstractContextManager[None]:
        """Bracket a call, so that a rank which fails before its first reduction still tells the others."""
        return ALONE if self._ranks is None else self._ranks.call()

    def add_up(self, compute: Callable[[], T]) -> T:
        """The sum, over the ranks, of what each computes from its rows."""
        return compute() if self._ranks is None else self._ranks.add_up("sum", compute)

    def once(self, compute: Callable[[], T]) -> T:
        """A small computation on the host, of which all ranks get the same bits."""
        return self.backend.steps.once(compute)

    @guarded
    def close(self) -> None:
        with _Turn(self, closing=True):
            self.discard()

    def abandon(self) -> None:
        """The plan has been dropped. A graph may still use its workspace, which then lasts as long as the process."""
        if self.gpu is not None and self.gpu.is_in_a_graph:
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
        return CpuBackend(shape, dtype, is_shard=shape != whole_shape)
    from ..cuda import open_backend

    return open_backend(shape, dtype, options, whole_shape)
