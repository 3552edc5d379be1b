"""`Backend` on a GPU: a plan's choice of route, and the lifetime of its workspace."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import lru_cache, partial

from ..backend import Backend, DType, SketchSpec
from ..errors import BackendError, InputError
from ..methods import method_for
from ..methods.sketch_policy import SketchPolicy
from ..options import Options
from . import trial
from .choice import choose, is_small, requested
from .interop import TORCH, likely_library
from .interop.library import Library
from .kernel_trials.findings import WrongResult
from .products import CudaArrays
from .runtime import cache
from .runtime.layout import lowest_precision
from .runtime.session import WAITS, not_capturable
from .runtime.workspace import Problem, Workspace
from .steps.triangles import DeviceSteps, Small
from .sweeper import DeviceSweeper
from .vendor import driver
from .vendor.driver import Traits
from .vendor.failures import explained


@lru_cache(maxsize=64)
def _planned(
    traits: Traits, shape: tuple[int, int], whole: tuple[int, int], dtype: DType, options: Options
) -> tuple[Problem, str]:
    """What the workspace is for, and the default sketch."""
    method = method_for(whole, options, is_small(traits, shape, dtype, options))
    fused = choose(traits, shape, dtype, method, options)
    # An FFT needs buffers the size of A. But ranks must agree on their sketch, whatever their kernels, and a plan
    # with a limit may yet have to take the vendor's route.
    is_lean = fused is not None and method == "auto" and not (options.sharded or options.workspace_limit)
    sketch = "sparse" if is_lean else "srtt"
    specs = SketchPolicy(options, whole, dtype, sketch, lowest_precision(whole[0])).possible(method)
    return Problem(shape, whole, dtype, method, specs, options.workspace_limit, fused), sketch


class CudaBackend(DeviceSweeper, Backend[Small]):
    """The workspace is made by `prepare`, or by the first call, on its stream and from its arrays' library.

    One that was never prepared serves a one-off call, and borrows what an earlier one has prepared.
    """

    steps: DeviceSteps

    def __init__(self, shape: tuple[int, int], dtype: DType, options: Options, whole: tuple[int, int]) -> None:
        self.shape, self.dtype = shape, dtype
        self.lowest_precision = lowest_precision(whole[0])
        allocator, options = options.allocator, options._replace(kernels=requested(options), allocator=None)
        self._may_fall_back = options.kernels == "auto"
        self._is_a_shard = options.sharded
        self._first: Sequence[SketchSpec] = ()
        self._opened: Workspace | None = None
        self._has_run, self._is_one_off = False, True
        self.device = cache.join(options.device)
        try:
            problem, self.default_sketch = _planned(self.device.context.traits, shape, whole, dtype, options)
        except InputError:
            self.device.leave()
            raise
        self.problem = problem if allocator is None else problem._replace(allocator=allocator)

    def is_small(self, options: Options) -> bool:
        return is_small(self.device.context.traits, self.shape, self.dtype, options)

    @property
    def kernels(self) -> str:
        return "vendor" if self.problem.fused is None else "fused"

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        library, context = likely_library(like), self.device.context
        self._first, self._is_one_off = specs, False
        with explained(), library.guard(context.index) or nullcontext(), context.current():
            stream = library.current_stream(context.index)
            if driver.is_capturing(driver.stream_of(stream)):
                raise not_capturable("making a plan allocates memory; make it before the capture")
            self._open(library, stream)

    def _open(self, library: Library, stream: int) -> None:
        previous, self._opened = self._opened, None
        if previous is not None:
            previous.close()
        wanted = self.problem
        try:
            trial.require_passed(wanted, self.device, library, stream)
            self._adopt(wanted, library, stream)
        except (BackendError, InputError) as error:  # the second is the limit, and the vendor's route may need less
            if wanted.fused is None or not (self._may_fall_back or isinstance(error, WrongResult)):
                raise
            self._adopt(wanted._replace(fused=None), library, stream)
            if isinstance(error, BackendError):  # only now is it known that our kernels were the cause
                trial.give_up(wanted, self.device.context.name, error)

    def _adopt(self, problem: Problem, library: Library, stream: int) -> None:
        self._opened = self.device.borrow_workspace((problem, library)) if self._is_one_off else None
        if self._opened is None:
            self._opened = Workspace(self.device, problem, library, stream, self._first)
        else:
            self._opened.resume(stream)
        self.problem = problem
        self.use(self._opened)

    def _start(self, library: Library, stream: int, capturing: bool) -> Workspace:
        """A plan that had to guess its library moves to PyTorch's memory if its first input is a tensor."""
        misplaced = library is TORCH and not (self._has_run or capturing or self.problem.allocator)
        if self._opened is None or (misplaced and self._opened.library is not TORCH):
            with explained():
                self._open(library, stream)
        self._has_run = True
        return self.work

    @property
    def workspace_bytes(self) -> int:
        return 0 if self._opened is None else self.work.bytes

    @property
    def is_in_a_graph(self) -> bool:
        return self._opened is not None and bool(self.work.timeline.captured)

    def session(self, like: object, stream: object, no_capture: str | None = WAITS) -> CudaArrays:
        self.device.require_same_process()
        if self._is_a_shard:
            no_capture = "a call across MPI ranks sends its sums through the host"
        return CudaArrays(self.device.context, self._start, like, stream, no_capture)

    def releasing(self, verify: Callable[[], None] | None) -> Callable[[], None] | None:
        return verify if self._is_one_off else self.work.timeline.releasing(verify)

    def own_session(self, library: Library, stream: int) -> CudaArrays:
        """For arrays of our own making."""
        return CudaArrays(self.device.context, self._start, None, stream, WAITS, library)

    def close(self) -> None:
        if self.device.process != os.getpid():
            return
        work, self._opened = self._opened, None
        with explained(), ExitStack() as last:
            last.callback(self.device.leave)
            if work is not None:
                self.device.context.release_in(partial(self._release, work))

    def _release(self, work: Workspace) -> None:
        """A second try, after a failure, only closes."""
        may_keep, self._is_one_off = self._is_one_off, False
        if may_keep and work.suspend():
            self.device.return_workspace((self.problem, work.library), work)
        else:
            self.device.forget_workspace(work)
            work.close()
