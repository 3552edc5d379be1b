"""What factors matrices on one route: a backend, a method and their lifetime. A plan keeps one."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, cast

import numpy as np

from .. import cuda
from ..backend import Accuracy, Array, Arrays, Backend, GpuCalls, Operand, Route, SketchSpec, T
from ..base.dense import wide
from ..base.interrupts import Resource, acquired, guarded
from ..base.refusals import THE_MATRIX
from ..cpu.backend import CpuBackend
from ..distributed.ranks import Ranks
from ..errors import InputError, PlanClosedError
from ..methods import METHODS
from ..methods.outcome import Outcome, unchecked
from ..methods.run import Run
from ..methods.sketch_policy import SketchPolicy
from ..result import Report
from . import small

_MOST_FOR_SOLVERS = 4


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
    names = THE_MATRIX  # of the columns, in the call in progress

    def __init__(self, route: Route, ranks: Ranks | None = None, allocator: Any = None) -> None:
        self.route, self.ranks = route, ranks
        self.shape, self.dtype, self.method = route.whole, route.job.dtype, route.method
        self.closed = False
        self._allocator = allocator
        self._for_solvers: dict[Route, Engine] = {}  # the most recently used last
        self.lock = threading.RLock()
        self.process = os.getpid()
        self.backend = local = _local_backend(route, allocator)
        self.place = local.place
        if ranks is not None:
            from ..distributed.mpi import MpiBackend

            try:
                self.backend = MpiBackend(ranks, route, local)
            except BaseException:  # another rank has failed
                local.close()
                raise
        elif route.backend == "cuda":
            self.gpu = cast(GpuCalls, local)
        rhs_count = route.shape[1] - route.job.shape[1]
        self.policy = SketchPolicy(
            route.options, self.shape, self.dtype, route.sketch, route.lowest_precision, rhs_count
        )

    def prepare(self, like: object) -> None:
        """Make now what the first call would make."""
        self.backend.prepare(self.policy.first(self.method), like)

    def for_solver(self, route: Route, like: object, new_engine: Callable[[Route, Any], Engine]) -> Engine:
        """A plan's engine for a solver's route: itself if that factors alike, and otherwise one that it keeps."""
        if _how_it_factors(route) == _how_it_factors(self.route):
            return self
        kept = self._for_solvers
        if route in kept:
            kept[route] = kept.pop(route)
            return kept[route]
        if len(kept) == _MOST_FOR_SOLVERS:
            kept.pop(next(iter(kept))).discard()
        with ExitStack() as unless_prepared:
            engine = new_engine(route, self._allocator)
            unless_prepared.callback(engine.discard)
            engine.prepare(like)
            kept[route] = engine
            unless_prepared.pop_all()
        return engine

    @property
    def workspace_bytes(self) -> int:
        return sum(engine.backend.workspace_bytes for engine in (self, *self._for_solvers.values()))

    def turn(self) -> Resource[None]:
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
        short_cuts: bool = True,
    ) -> Outcome[Any]:
        """Factor the matrix made of these blocks of columns, inside a session of the backend.

        A caller that has tried the CPU's `short_cuts` itself says False.
        """
        backend = self.backend
        is_in_memory = type(parts[0]) is type(parts[-1]) is np.ndarray
        if short_cuts and is_in_memory and (outcome := small.by_short_cuts(self.route, parts, q, check, rotate)):
            if r is not None:
                r[...] = outcome.r
            return outcome
        if self.gpu is not None and self.gpu.is_capturing:  # a graph is replayed on matrices that the plan never sees
            self.policy.last_condition = None
        with backend.bind(parts, q, check, q_is_new):
            outcome = None if check else self._repeated(r)
            if outcome is None:
                run = Run(backend, backend.steps, self.policy, check, q is not None, rotate, self.names)
                outcome = METHODS[self.method](run)
                if r is not None:
                    backend.steps.store(outcome.r, r)
                if not check and self.gpu is not None and (repaired := self.gpu.finish_unchecked(r)):
                    outcome = self._unchecked(repaired, self._unchecked_sketch(self.gpu))
        if kernels := backend.kernels:
            outcome.report.kernels = "vendor" if outcome.report.method in ("householder", "tsqr") else kernels
        return outcome

    def _repeated(self, r: Operand | None) -> Outcome[Any] | None:
        """An unchecked call that a GPU has made before, replayed whole."""
        if self.gpu is None or r is None or self.method not in ("auto", "mrcqr"):
            return None
        spec = self._unchecked_sketch(self.gpu)
        accuracy = self.gpu.repeat(spec, r)
        return accuracy and self._unchecked(accuracy, spec)

    def _unchecked_sketch(self, gpu: GpuCalls) -> SketchSpec | None:
        """None if the call takes a pass in double precision instead."""
        if gpu.has_pass_in_double and self.policy.tries_double(check=False):
            return None
        return self.policy.attempts(check=False)[0]

    def _unchecked(self, accuracy: Callable[[], Accuracy], spec: SketchSpec | None) -> Outcome[Any]:
        method = "cholqr" if spec is None else "mrcqr"
        return unchecked(None, accuracy, self.policy, method, spec, passes=1, preconditioned=spec is not None)

    def examine(self, a: Operand, look: Callable[[Run[Any]], T]) -> T:
        """For a function of A that writes nothing."""
        with self.backend.bind([a], None):
            return look(Run(self.backend, self.backend.steps, self.policy, names=self.names))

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
            decomposed = self.backend.steps.once(lambda: decompose(np.asarray(r, wide(r.dtype))))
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
            with ExitStack() as each:
                each.callback(self.backend.close)
                while self._for_solvers:
                    each.callback(self._for_solvers.popitem()[1].discard)


_in_graphs: list[Engine] = []


def _how_it_factors(route: Route) -> tuple[object, ...]:
    fused = route.fused if route.fused is None or route.fused.stacks else route.fused._replace(iteration=None)
    short_cuts = route.is_small, route.iteration is None
    return route.shape, route.job.shape, route.options.mode, route.method, short_cuts, route.sketches, fused


def _local_backend(route: Route, allocator: Any) -> Backend[Any]:
    if route.backend == "cpu":
        return CpuBackend(route.shape, route.job.dtype, is_shard=route.shape != route.whole)
    if route.backend == "cuda":
        return cuda.open_backend(route, allocator)
    from ..distributed.dask import DaskBackend

    return DaskBackend(route)
