"""`Backend` on a GPU."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext

import numpy as np

from ..backend import WAITS, Array, Audit, DType, Gram, SketchSpec, StackVerdict, Summation, Tall, Verdict
from ..base.strided import Matrix
from ..errors import BackendError, InputError
from ..methods import method_for
from ..methods.sketch_policy import SketchPolicy
from ..options import Options
from . import trial
from .choice import choose, is_small, requested
from .interop import TORCH, likely_library
from .interop.device_array import DeviceArray
from .interop.library import Library
from .kernels.verdict import verdict_of
from .products import CudaArrays
from .runtime import cache
from .runtime.layout import lowest_precision
from .runtime.session import not_capturable
from .runtime.workspace import Problem, Workspace
from .steps import batched, householder, sketches, sweeps
from .steps.source import Source
from .steps.sweeps import Route
from .steps.triangles import DeviceSteps, Small
from .vendor import driver
from .vendor.failures import explained


class CudaBackend(DeviceSteps):
    is_capturing = False

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: DType,
        options: Options,
        whole: tuple[int, int],
        on_trial: Problem | None = None,
    ) -> None:
        """The workspace is made by `prepare`, or by the first call, on its stream and from its arrays' library.

        A problem `on_trial` is taken as it is, and its kernels on trust.
        """
        self.shape, self.dtype = shape, dtype
        self.lowest_precision = lowest_precision(whole[0])
        options = options._replace(kernels=requested(options))
        self._may_give_way = options.kernels == "auto" and on_trial is None
        self._first: Sequence[SketchSpec] = on_trial.specs if on_trial else ()
        self._opened: Workspace | None = None
        self._has_run, self._is_trial = False, on_trial is not None
        self.device = cache.join(options.device)
        try:
            method = method_for(whole, options, self.is_small(options))
        except InputError:
            self.device.leave()
            raise
        fused = choose(self.device.context.traits, shape, dtype, method, options)
        # An FFT needs buffers the size of A. But ranks must agree on their sketch, whatever their kernels, and a plan
        # with a limit may yet have to take the vendor's route.
        is_lean = fused is not None and method == "auto" and not (options.sharded or options.workspace_limit)
        self.default_sketch = "sparse" if is_lean else "srtt"
        specs = SketchPolicy(options, whole, dtype, self.default_sketch, self.lowest_precision).possible(method)
        self.problem = on_trial or Problem(shape, whole, dtype, method, specs, options.workspace_limit, fused)

    def is_small(self, options: Options) -> bool:
        return is_small(self.device.context.traits, self.shape, self.dtype, options)

    @property
    def kernels(self) -> str:
        return "vendor" if self.problem.fused is None else "fused"

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        library, context = likely_library(like), self.device.context
        self._first = specs
        with explained(), library.guard(context.index) or nullcontext(), context.current():
            stream = library.current_stream(context.index)
            if driver.is_capturing(driver.stream_of(stream)):
                raise not_capturable("making a plan allocates memory; make it before the capture")
            self._open(library, stream)

    def _open(self, library: Library, stream: int) -> None:
        previous, self._opened = self._opened, None
        if previous is not None:
            previous.close()
        wanted, name = self.problem, self.device.context.name
        try:
            if not self._is_trial:
                trial.require_passed(wanted, name, self._trial, library, stream)
            self._adopt(Workspace(self.device, wanted, library, stream, self._first))
        except (BackendError, InputError) as error:  # the second is the limit, and the vendor's route may need less
            if wanted.fused is None or not (self._may_give_way or isinstance(error, trial.WrongResult)):
                raise
            vendors = wanted._replace(fused=None)
            self._adopt(Workspace(self.device, vendors, library, stream, self._first))
            self.problem = vendors
            if isinstance(error, BackendError):  # only now is it known that our kernels were the cause
                trial.give_up(wanted, name, error)

    def _adopt(self, work: Workspace) -> None:
        self.work = work
        self._use(work, self.problem.whole)
        holds_x = work.layout.panel_rows == self.shape[0] and not work.fused.recomputes
        self._arena = work.panel(*self.shape) if holds_x else None
        self._gaussian: SketchSpec | None = None
        self._opened = work

    def _trial(self, problem: Problem) -> CudaBackend:
        return CudaBackend(problem.shape, self.dtype, Options(self.device.context.name), problem.shape, problem)

    def _start(self, library: Library, stream: int, capturing: bool) -> Workspace:
        """A plan that had to guess its library moves to PyTorch's memory if its first input is a tensor."""
        misplaced = library is TORCH and not (self._has_run or capturing)
        if self._opened is None or (misplaced and self._opened.library is not TORCH):
            with explained():
                self._open(library, stream)
        self._has_run, self.is_capturing = True, capturing
        return self.work

    @property
    def workspace_bytes(self) -> int:
        return 0 if self._opened is None else self.work.bytes

    @property
    def needs_blocks(self) -> bool:
        return self.work.layout.tree.blocks > 1

    @property
    def is_in_a_graph(self) -> bool:
        return self._opened is not None and bool(self.work.timeline.captured)

    def session(self, like: object, stream: object, no_capture: str | None = WAITS) -> CudaArrays:
        self.device.require_same_process()
        return CudaArrays(self.device.context, self._start, like, stream, no_capture)

    def own_session(self, library: Library, stream: int) -> CudaArrays:
        """For arrays of our own making."""
        return CudaArrays(self.device.context, self._start, None, stream, WAITS, library)

    def bind(
        self, parts: Sequence[DeviceArray], q: DeviceArray | None, check: bool, q_is_new: bool = False
    ) -> CudaBackend:
        if self.is_capturing:
            self.work.timeline.enter_graph()
        self._restart()
        self._check = check
        self._a = Source(tuple([part.matrix for part in parts]), False, 0)
        self._q = None if q is None else q.matrix
        self._stored_x: Tall[Small] | None = None
        self._uploaded: tuple[object, object] = (None, None)
        # A checked call reads its verdict before Q is written, so X waits in the arena. An unchecked call makes no
        # such promise: X goes straight to Q where that saves a copy or a second solve.
        in_q = not check and q is not None and (self._arena is None or self._a.parts == (self._q,))
        self._home = self._q if in_q and not self.work.fused.recomputes else self._arena
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass

    def close(self) -> None:
        if self.device.process != os.getpid():
            return
        work, self._opened = self._opened, None
        with explained(), ExitStack() as last:
            last.callback(self.device.leave)
            if work is not None:
                self.device.context.release_in(work.close)

    def repeat(self, spec: SketchSpec, r: DeviceArray) -> Callable[[], Verdict] | None:
        return self._read(verdict_of) if self.work.recorder.repeat((spec, self._a, self._q, r.matrix)) else None

    def factor_batched(
        self, a: DeviceArray, q: DeviceArray | None, r: DeviceArray, check: bool
    ) -> Callable[[], StackVerdict] | int | None:
        work, count = self.work, math.prod(a.shape[:-2])
        if not (work.fused.stacks and count):
            return None

        def interpret(words: list[float]) -> StackVerdict:
            condition, remaining = words[:2]
            return StackVerdict(
                condition if condition >= 0 else math.inf, count - int(remaining) if remaining else None
            )

        self.bind([a], q, check)
        stack = batched.in_series(a, q, r)
        self._replay(batched.scan, work, stack)
        if check and (unusual := self._read(interpret)().unusual) is not None:
            return unusual
        self._replay(batched.factor, work, stack)
        return self._read_later(interpret)

    def _source(self, x: Tall[Small]) -> Source:
        if x.scales is None and x.perturbation is None:
            return self._a
        work = self.work
        if x.scales is not None and x.scales is not self._uploaded[0]:
            work.upload(work.at["scales"], x.scales.astype(self.dtype))
        if x.perturbation is not None and x.perturbation is not self._uploaded[1]:
            rows, columns, values = x.perturbation
            work.upload(work.at["perturbation"], np.concatenate([rows, columns, values.view(np.int64)], dtype=np.int64))
        self._uploaded = x.scales, x.perturbation
        return Source(self._a.parts, x.scales is not None, 0 if x.perturbation is None else len(x.perturbation.rows))

    def _route(self, x: Tall[Small], avoid: Matrix | None = None) -> Route:
        """X is read from A itself when there is nothing to apply, unless A is the matrix to avoid."""
        remaining = x.steps_after(self._stored_x)
        source = None
        if remaining is None:
            source, remaining = self._source(x), x.solves
            plain = source.plain(self.work)
            if plain is not None and not remaining and plain != avoid:
                return Route(None, (), plain)
            if plain is not None and plain == self._home:
                source = None
        self._stored_x = x if self._home is not None else None
        return Route(source, tuple([self._live(triangle) for triangle in remaining]), self._home)

    def sketch(self, x: Tall[Small], spec: SketchSpec) -> Small:
        work = self.work
        self._stored_x = None
        if spec.kind == "multisketch" and (spec != self._gaussian or self.is_capturing):
            work.recorder.run(sketches.gaussian(work, spec))
            self._gaussian = self._gaussian if self.is_capturing else spec
        self._replay(sketches.SKETCHES[spec.kind], work, self._source(x), spec)
        return Small(work.matrix("sketch", spec.rows, self.shape[1]))

    def gram(self, x: Tall[Small], summation: Summation = "plain") -> Gram[Small]:
        out, (m, n) = self._new(), self.shape
        self._replay(sweeps.gram, self.work, self._route(x), summation, out.matrix)
        return Gram(out, Small(self.work.matrix("sum_error", 2, n)) if summation == "measured" and m else None)

    def multiply(self, x: Tall[Small], factor: Small | None, triangular: bool) -> None:
        route = self._route(x, None if triangular else self._q)
        self._replay(sweeps.multiply, self.work, route, factor and self._live(factor), triangular, self._q)

    def reflect(self, x: Tall[Small], blocked: bool) -> Small:
        m, n = self.shape
        self._stored_x = None
        self._blocks = self.work.layout.tree.blocks
        self._reflected, self._top_formed = x, False
        r = self._new((min(m, n), n))
        if m and n:
            self._replay(householder.reflect, self.work, self._source(x), self._blocks, r.matrix)
        return r

    def _tree(self, rotation: Small | None) -> tuple[Workspace, Source, int, Matrix | None]:
        if not self._top_formed:
            self._replay(householder.form_top, self.work, self._blocks, None)
            self._top_formed = True
        self._inverted = None  # the blocks' triangles pass through that space
        return self.work, self._source(self._reflected), self._blocks, self._live(rotation) if rotation else None

    def audit(self, r: Small, rotation: Small | None) -> Audit[Small] | None:
        if self._blocks == 1 and rotation is None:
            return None
        k, n = r.matrix.rows, r.matrix.columns
        gram, residuals = self._new((k, k)), self._new((1, n))
        self._replay(householder.audit, *self._tree(rotation), self._live(r), gram.matrix, residuals.matrix)
        return Audit(gram, residuals)

    def expand(self, rotation: Small | None) -> None:
        if 0 in self.shape:
            return
        if self._blocks == 1 and rotation is None:
            self._replay(householder.form_top, self.work, 1, self._q)
        else:
            self._replay(householder.expand, *self._tree(rotation), self._q)

    def magnitudes(self) -> Array:
        work, n = self.work, self.shape[1]
        if n:
            work.recorder.run(self._a.maxima(work))
        return work.download(work.at["maxima"], (n,), np.dtype(float))
