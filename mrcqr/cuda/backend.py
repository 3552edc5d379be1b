"""`Backend` on a GPU: the lifetime of a plan's workspace, and its fallback to the vendor route."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

from ..backend import Backend, Route, SketchSpec
from ..errors import BackendError, InputError
from . import kernel_trials, trial
from .interop import TORCH, likely_library
from .interop.library import Library
from .kernel_trials.findings import WrongResult
from .products import CudaArrays
from .runtime import cache
from .runtime.session import WAITS, not_capturable
from .runtime.signals import STAGING_BYTES, staging_for_triangles
from .runtime.workspace import Blueprint, Workspace
from .steps.triangles import DeviceSteps, Small
from .sweeper import DeviceSweeper
from .vendor import driver
from .vendor.failures import explained

_COLD = "no such matrix has been factored yet; make one call of this shape and type before the capture"


def join(name: str) -> cache.Device:
    return cache.join(name, kernel_trials.require_passed)


class CudaBackend(DeviceSweeper, Backend[Small]):
    """The workspace is made by `prepare`, or by the first call, on its stream and from its arrays' library.

    One that was never prepared serves a one-off call, and borrows what an earlier one has prepared.
    """

    steps: DeviceSteps

    def __init__(self, route: Route, allocator: Any) -> None:
        self.shape, self.dtype, options = route.shape, route.job.dtype, route.options
        is_a_bare_qr = route.job.name in ("qr", "drop-in")
        self.blueprint = Blueprint(
            route.shape,
            route.whole,
            self.dtype,
            route.method,
            route.sketches,
            options.workspace_limit,
            route.fused,
            allocator=allocator,
            has_q=options.mode == "reduced" and route.job.all_rows is None,
            members=route.job.stack if route.job.stack and route.is_iterated else 1,
            staging_bytes=staging_for_triangles(route.shape[1]) if is_a_bare_qr else STAGING_BYTES,
        )
        self._may_fall_back = options.kernels == "auto"
        self._is_a_shard = route.job.all_rows is not None
        self._first: Sequence[SketchSpec] = ()
        self._opened: Workspace | None = None
        self._has_run, self._is_one_off = False, True
        self.device = join(options.device)

    @property
    def kernels(self) -> str:
        return "vendor" if self.blueprint.fused is None else "fused"

    @property
    def place(self) -> str:
        return self.device.context.name

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        library, context = likely_library(like), self.device.context
        self._first, self._is_one_off = specs, False
        with explained(), library.guard(context.index) or nullcontext(), context.current():
            stream = library.current_stream(context.index)
            if driver.is_capturing(driver.stream_of(stream)):
                raise not_capturable("making a plan allocates memory; make it before the capture")
            self._open(library, stream)

    def _open(self, library: Library, stream: int, capturing: bool = False) -> None:
        previous, self._opened = self._opened, None
        if previous is not None:
            previous.close()
        wanted = self.blueprint
        if capturing and not trial.is_settled(wanted, self.device):
            raise not_capturable(_COLD)
        try:
            trial.require_passed(wanted, self.device, library, stream)
            self._adopt_within_limit(wanted, library, stream, capturing)
        except (BackendError, InputError) as error:  # the second is the limit, and the vendor's route may need less
            if wanted.fused is None or not (self._may_fall_back or isinstance(error, WrongResult)):
                raise
            self._adopt(wanted._replace(fused=None), library, stream, capturing)
            if isinstance(error, BackendError):  # only now is it known that our kernels were the cause
                trial.give_up(wanted, self.device.context.name, error)

    def _adopt_within_limit(self, blueprint: Blueprint, library: Library, stream: int, capturing: bool) -> None:
        """A limit with no room for the repair may hold the rest. If not, the error names one that holds both."""
        try:
            self._adopt(blueprint, library, stream, capturing)
        except InputError as error:
            if not (blueprint.limit and blueprint.fused and blueprint.fused.iteration):
                raise
            try:
                self._adopt(
                    blueprint._replace(fused=blueprint.fused._replace(iteration=None)), library, stream, capturing
                )
            except InputError:
                raise error from None

    def _adopt(self, blueprint: Blueprint, library: Library, stream: int, capturing: bool) -> None:
        self._opened = self.device.borrow_workspace((blueprint, library)) if self._is_one_off else None
        if self._opened is None and capturing:
            raise not_capturable(_COLD)
        if self._opened is None:
            self._opened = Workspace(self.device, blueprint, library, stream, self._first)
            self._opened.timeline.is_one_off = self._is_one_off
            if blueprint.fused and not blueprint.fused.stacks and trial.may_use_graphs(self.device, self.dtype):
                self._opened.recorder.graphs.allow()
        else:
            self._opened.resume(stream, capturing)
            self.device.is_in_a_graph |= capturing
        self.blueprint = blueprint
        self.use(self._opened)

    def _start(self, library: Library, stream: int, capturing: bool) -> Workspace:
        """A plan that had to guess its library moves to PyTorch's memory if its first input is a tensor."""
        misplaced = library is TORCH and not (self._has_run or capturing or self.blueprint.allocator)
        if self._opened is None or (misplaced and self._opened.library is not TORCH):
            with explained():
                self._open(library, stream, capturing)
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
            no_capture = "a call across ranks sends its sums through the host"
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
            self.device.return_workspace((self.blueprint, work.library), work)
        else:
            self.device.forget_workspace(work)
            work.close()
