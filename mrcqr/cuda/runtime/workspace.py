"""Everything that a plan has on its device: borrowed handles and FFT plans, and one allocation of its own."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, DType, SketchSpec
from ...base.dense import wide
from ...base.strided import Matrix, aligned
from ..choice import IN_DOUBLE, Fused, needed_at_once, needs_cublas, needs_cusolver
from ..interop.allocator import allocate
from ..interop.library import Library
from ..kernels.build import compile_all
from ..kernels.launch import Launcher
from ..kernels.variants import gram_share_bytes, reals_in
from ..vendor import driver
from ..vendor.cublas import Cublas, recommended_workspace
from ..vendor.cufft import FFT_WIDTH, Transform
from ..vendor.cusolver import Area, Cusolver
from ..vendor.driver import Call
from .cache import Device, TransformKey
from .handles import BLAS, SOLVER, Handles
from .iteration_layout import Arrangement, runs_of
from .layout import MOST_FFT_ENTRIES, Needs, choose_layout, fft_length
from .recording import Recorder
from .signals import STAGING_BYTES
from .timeline import Timeline


class Blueprint(NamedTuple):
    shape: tuple[int, int]
    whole: tuple[int, int]  # across all shards
    dtype: DType
    method: str
    specs: Sequence[SketchSpec]  # all that the method may ask for
    limit: int | None
    fused: Fused | None
    multiprocessors: int | None = None  # that the sweeps fill, if not all
    allocator: Any = None  # the caller's
    has_q: bool = False  # as a rule
    members: int = 1  # that iterated Cholesky-QR takes at once
    staging_bytes: int = STAGING_BYTES  # of pinned memory, for uploads


class Workspace:
    """The device's context is current for all of this."""

    def __init__(
        self, device: Device, blueprint: Blueprint, library: Library, stream: int, first: Sequence[SketchSpec]
    ) -> None:
        """Memory comes from `library`, on `stream`. The FFTs of the `first` sketches are planned now, others later."""
        self.shape, self.whole, self.dtype, self.library = blueprint.shape, blueprint.whole, blueprint.dtype, library
        self.fused = blueprint.fused or Fused()
        self.context, self._device = device.context, device
        self.recorder = Recorder()
        self.transforms: dict[tuple[str, int], Transform] = {}
        self._memory: list[object] = []
        self._allocator = blueprint.allocator
        self._extensions: list[Any] = []  # the one in use last
        self._extension_bytes = 0
        self._solver_area = (0, 0)  # its address and size, where the one that was planned is too small
        self.status = 0  # the address that this call's accuracy checks are reported to, if any
        self.is_suspect = False  # a call was cut short, so it is not to be kept for another
        self._bound, self._is_sound = -1, False
        self._cleanup = ExitStack()
        try:
            self._build(blueprint, stream, first)
        except BaseException:
            self.close()
            raise

    def _build(self, blueprint: Blueprint, stream: int, first: Sequence[SketchSpec]) -> None:
        cleanup, device = self._cleanup, self._device
        shape, whole, dtype, method, specs, limit, *_ = blueprint
        self._handles = handles = Handles(device, dtype)
        self.signals = signals = device.borrow_signals(blueprint.staging_bytes)
        cleanup.callback(lambda: device.return_signals(signals, self._is_sound))
        cleanup.callback(lambda: handles.give_back(self._is_sound))
        cleanup.callback(self.recorder.clear)
        cleanup.callback(self.recorder.graphs.close)
        cleanup.callback(self._memory.clear)
        cleanup.callback(self._extensions.clear)
        self._loans = cleanup.enter_context(ExitStack())
        self.timeline = Timeline(self.context, signals)
        cleanup.callback(self._drain)
        traits, fused = self.context.traits, self.fused
        traits = traits._replace(multiprocessors=blueprint.multiprocessors or traits.multiprocessors)
        self.kernels = Launcher(partial(fused.module, dtype), device.function, traits)
        self.double_kernels = Launcher(partial(fused.module, wide(dtype)), device.function, traits)
        if needs_cublas(fused, method):
            handles.borrow(BLAS, stream)
        solver = handles.solver
        if needs_cusolver(fused, method) or limit:  # a limit must hold a repair's work area too
            handles.borrow(SOLVER, stream)
            sizes: Any = (solver.qr_bytes, solver.triangle_bytes, solver.cholesky_bytes)
        else:
            sizes = (solver.likely_qr_bytes, lambda *_: 0, lambda _: 0)
        blas_bytes = recommended_workspace(traits.architecture)
        needs = Needs(shape, whole, dtype, method, specs, blas_bytes, *sizes)
        needs = replace(needs, recomputes=fused.recomputes, solves_in_q=fused.multiplies and blueprint.has_q)
        needs = replace(needs, reflects=fused.reflects, concludes=bool(fused.cholesky), widens=fused.widens)
        needs = replace(needs, stacks=fused.stacks, has_q=blueprint.has_q)
        if fused.iteration:
            stores_x = blueprint.has_q and fused.stacks  # a repair may be asked for either
            width = fused.iteration.sweep.width
            arrangement = Arrangement(blueprint.members, shape, dtype, stores_x, width, traits.multiprocessors)
            needs = replace(needs, iterations=runs_of(arrangement))
        if gram := fused.gram:
            blocks = self.kernels.sweep_blocks("solve_gram", shape[0], fused.recomputes)
            size = gram_share_bytes(gram, shape[1], dtype) + gram.splits * gram.totals_bytes
            needs = replace(needs, gram_blocks=blocks, gram_block_bytes=size)

        # A limit must also hold the FFTs that are planned later.
        kinds = {self._transform_kind(spec) for spec in (specs if limit else first) if spec.kind == "srtt"}
        least = max((device.transform_bytes((*kind, self.reals_per_entry)) for kind in kinds if limit), default=0)
        self.layout = choose_layout(needs, limit, least)
        if kinds and not limit:
            self.layout = choose_layout(needs, None, max(device.transform_bytes(self._fit(*kind)) for kind in kinds))

        audits = self.layout.tree.blocks > 1 or shape != whole
        modules = [self.kernels.module(name) for name in sorted(needed_at_once(fused, method, first, audits))]
        modules += [self.double_kernels.module(name) for name in IN_DOUBLE if fused.widens and method == "auto"]
        compile_all(modules, traits.architecture)
        for module in modules:
            device.function(module)

        deferred = self.layout.deferred if self._allocator is None else ()
        self._regions = {name: size for name, size in self.layout.sizes.items() if name not in deferred}
        self._take_memory(stream)
        self.timeline.after_allocation(stream)
        for spec in first:
            if spec.kind == "srtt":
                self.transform_for(spec)

    @property
    def is_shared(self) -> bool:
        """Whether others may write to the workspace between two calls."""
        return self._allocator is not None

    @property
    def blas(self) -> Cublas:
        self._require_handle(BLAS)
        return self._handles.blas

    @property
    def solver(self) -> Cusolver:
        self._require_handle(SOLVER)
        return self._handles.solver

    def _require_handle(self, library: str) -> None:
        """A repair or a solver may need one that the plan's own route does not."""
        if library not in self._handles:
            self._handles.borrow(library, self.timeline.address, self.timeline.capturing)
            self._bind(self.timeline.address)

    def solver_area(self, address: int, size: int) -> Area:
        """These bytes, unless cuSOLVER asks for more than a plan that had no handle has guessed."""

        def area(needed: int) -> int:
            if needed > max(size, self._solver_area[1]):
                self._solver_area = self._allocate(needed, self.timeline.address), needed
                self.bytes += needed
            return address if needed <= size else self._solver_area[0]

        return area

    def resume(self, stream: int, capturing: bool) -> None:
        """After `suspend`."""
        for library in self._libraries:
            if self._handles.borrow(library, stream, capturing):
                self.recorder.clear()  # its calls name the other handle
        self._take_memory(stream)

    def _take_memory(self, stream: int) -> None:
        self.bytes = sum(map(aligned, self._regions.values()))
        if self._allocator is None:
            address = self._allocate(self.bytes, stream)
        else:
            address = allocate(self._allocator, self.bytes, self.library, self.context.index, stream, self._loans)
        self.recorder.move_to(address)
        self.at = dict(
            zip(self._regions, accumulate(map(aligned, self._regions.values()), initial=address), strict=False)
        )
        self._bound = -1
        for fft in self.transforms.values():
            fft.place(self.arena)

    def suspend(self) -> bool:
        """Give back the memory and the handles, in stream order. False if this workspace is better closed."""
        has_late_arena = "arena" in self.at and "arena" not in self._regions
        if self.is_suspect or len(self._memory) != 1 + has_late_arena or self.timeline.stream is None:
            return False
        if has_late_arena:
            self.recorder.clear()  # its calls name that arena
        self.timeline.let_go(self.library.frees_in_order(self.timeline.address))
        self._libraries = self._handles.give_back_after(self.timeline.stream, self.timeline.capturing)
        self._memory.clear()
        self._extensions.clear()
        self._extension_bytes = 0
        return True

    def extension(self, size: int) -> int:
        """Further room, for a solver. One that is outgrown stays, as a graph may use it; so ask for powers of two."""
        if size > self._extension_bytes:
            with driver.sparing_captures():
                self._extension = self._allocate(size, self.timeline.address, self._extensions)
            self._extension_bytes = size
            self.bytes += size
        return self._extension

    def _allocate(self, size: int, stream: int, owner: list[object] | None = None) -> int:
        block = self.library.empty(
            (size,), np.dtype(np.uint8), row_major=True, device=self.context.index, stream=stream, purpose="a workspace"
        )
        (self._memory if owner is None else owner).append(block)
        return int(block.__cuda_array_interface__["data"][0])

    def _drain(self) -> None:
        self.timeline.drain()
        self._is_sound = True

    def _transform_kind(self, spec: SketchSpec) -> tuple[str, int]:
        assert spec.precision is not None
        return spec.precision, fft_length(spec.precision, self.shape[0], spec.rows)

    def transform_for(self, spec: SketchSpec) -> Transform:
        kind = self._transform_kind(spec)
        if kind not in self.transforms:
            fft = self._device.borrow_transform(self._fit(*kind))
            self._loans.callback(self._device.return_transform, fft)
            if fft.bytes <= self.layout.sizes["arena"]:
                fft.place(self.arena)
            else:  # A has too few columns to make room for even one
                fft.place(self._allocate(fft.bytes, self.timeline.address))
                self.bytes += fft.bytes
            if self._bound >= 0:
                fft.use(self._bound)
            self.transforms[kind] = fft
        return self.transforms[kind]

    @property
    def reals_per_entry(self) -> int:
        return reals_in(self.dtype)

    def _fit(self, precision: str, length: int) -> TransformKey:
        """The widest even batches whose buffers and work area fit the arena; failing that, one column."""
        n = self.shape[1]
        reals = self.reals_per_entry
        space = self.layout.sizes["arena"]
        most = min(space // (2 * reals * length * FFT_WIDTH[precision]), MOST_FFT_ENTRIES // (reals * length))
        while True:
            batches = -(-n // max(most, 1))
            columns = -(-n // batches)
            key = (precision, length, reals * columns)
            if columns == 1 or (size := self._device.transform_bytes(key)) <= space:
                return key
            most = min(columns - 1, columns * space // size)

    def begin(self, stream: int, capturing: bool) -> None:
        """Start a call on this stream."""
        self.timeline.begin(stream, capturing)
        self.status = 0
        if stream != self._bound:
            self._bind(stream)

    def _bind(self, stream: int) -> None:
        self._bound = -1
        self._handles.use(stream, self.at["blas"], self.layout.sizes["blas"])
        for transform in self.transforms.values():
            transform.use(stream)
        self.kernels.stream = self.double_kernels.stream = self.timeline.stream
        self._bound = stream

    def matrix(self, region: str, rows: int, columns: int) -> Matrix:
        return Matrix.packed(self.at[region], rows, columns, self.dtype.itemsize)

    @property
    def arena(self) -> int:
        """A plan that stores X nowhere, or in Q, allocates it at the first call that needs it."""
        if "arena" not in self.at:
            with driver.sparing_captures():
                self.at["arena"] = self._allocate(self.layout.sizes["arena"], self.timeline.address)
            self.bytes += aligned(self.layout.sizes["arena"])
        return self.at["arena"]

    def panel(self, rows: int, columns: int, offset: int = 0) -> Matrix:
        return Matrix.packed(self.arena + offset, rows, columns, self.dtype.itemsize)

    def zero(self, address: int, size: int) -> Call:
        return partial(self._zero, address, size)

    def _zero(self, address: int, size: int) -> None:
        driver.zero(address, size, self.timeline.stream)

    def download(self, address: int, shape: tuple[int, ...], dtype: DType, row_major: bool = False) -> Array:
        array = np.empty(shape, dtype, "C" if row_major else "F")
        self.timeline.download([(array, address)])
        return array

    def close(self) -> None:
        self._cleanup.close()
