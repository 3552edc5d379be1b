"""Everything that a plan has on its device: borrowed handles and FFT plans, and one allocation of its own."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, DType, SketchSpec
from ...base.strided import Matrix, aligned
from ..choice import Fused, needed_at_once
from ..interop.library import Library
from ..kernels.build import compile_all
from ..kernels.launch import Kernels
from ..kernels.sweeps import blocks_for
from ..vendor import driver
from ..vendor.cublas import Cublas, recommended_workspace
from ..vendor.cufft import FFT_WIDTH, Transform
from ..vendor.cusolver import Cusolver
from ..vendor.driver import Call
from .cache import Device, TransformKey
from .layout import MOST_FFT_ENTRIES, Needs, choose_layout, fft_length
from .recording import Recorder
from .timeline import Timeline


class Problem(NamedTuple):
    shape: tuple[int, int]
    whole: tuple[int, int]  # across all shards
    dtype: DType
    method: str
    specs: Sequence[SketchSpec]  # all that the method may ask for
    limit: int | None
    fused: Fused | None
    multiprocessors: int | None = None  # that the sweeps fill, if not all


class Workspace:
    """The device's context is current for all of this."""

    def __init__(
        self, device: Device, problem: Problem, library: Library, stream: int, first: Sequence[SketchSpec]
    ) -> None:
        """Memory comes from `library`, on `stream`. The FFTs of the `first` sketches are planned now, others later."""
        self.shape, self.whole, self.dtype, self.library = problem.shape, problem.whole, problem.dtype, library
        self.fused = problem.fused or Fused()
        self.context, self._device = device.context, device
        self.recorder = Recorder()
        self.transforms: dict[tuple[str, int], Transform] = {}
        self._memory: list[object] = []
        self._bound, self._is_sound = -1, False
        self._cleanup = ExitStack()
        try:
            self._build(problem, stream, first)
        except BaseException:
            self.close()
            raise

    def _build(self, problem: Problem, stream: int, first: Sequence[SketchSpec]) -> None:
        cleanup, device = self._cleanup, self._device
        shape, whole, dtype, method, specs, limit, *_ = problem
        handles = device.borrow_handles()
        cleanup.callback(lambda: device.return_handles(handles, self._is_sound))
        cleanup.callback(self.recorder.clear)
        cleanup.callback(self._memory.clear)
        self._loans = cleanup.enter_context(ExitStack())
        self.timeline = Timeline(self.context, handles.signals)
        cleanup.callback(self._drain)
        self.signals = handles.signals
        self.blas = Cublas(handles.blas, dtype)
        self.solver = Cusolver(handles.solver, dtype)
        traits, fused = self.context.traits, self.fused
        traits = traits._replace(multiprocessors=problem.multiprocessors or traits.multiprocessors)
        self.kernels = Kernels(partial(fused.module, dtype), device.function, traits)
        sizes = (self.solver.qr_bytes, self.solver.triangle_bytes, self.solver.cholesky_bytes)
        shared = fused.gram.shared_bytes(dtype, fused.recomputes) if fused.gram else 0
        gram_blocks = blocks_for(shape[0], fused.gram, shared, traits) if fused.gram else 0
        blas_bytes = recommended_workspace(traits.architecture)
        needs = Needs(
            shape, whole, dtype, method, specs, blas_bytes, *sizes, gram_blocks, fused.recomputes, fused.reflects
        )

        # A limit must also hold the FFTs that are planned later.
        kinds = {self._transform_kind(spec) for spec in (specs if limit else first) if spec.kind == "srtt"}
        least = max((device.transform_bytes((*kind, self.reals_per_entry)) for kind in kinds if limit), default=0)
        self.layout = choose_layout(needs, limit, least)
        if kinds and not limit:
            self.layout = choose_layout(needs, None, max(device.transform_bytes(self._fit(*kind)) for kind in kinds))

        audits = self.layout.tree.blocks > 1 or shape != whole
        kernels = sorted(needed_at_once(fused, method, first, audits))
        compile_all([self.kernels.module(name) for name in kernels], traits.architecture)
        for name in kernels:
            self.kernels.function(name)

        regions = {name: size for name, size in self.layout.sizes.items() if name not in self.layout.deferred}
        self.bytes = sum(map(aligned, regions.values()))
        address = self._allocate(self.bytes, stream)
        self.timeline.after_allocation(stream)
        self.at: dict[str, int] = {}
        for name, size in regions.items():
            self.at[name] = address
            address += aligned(size)
        for spec in first:
            if spec.kind == "srtt":
                self.transform_for(spec)

    def _allocate(self, size: int, stream: int) -> int:
        block = self.library.empty(
            (size,), np.dtype(np.uint8), row_major=True, device=self.context.index, stream=stream, purpose="a workspace"
        )
        self._memory.append(block)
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
        return 2 if self.dtype.kind == "c" else 1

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
        if stream != self._bound:
            self._bound = -1
            self.blas.use(stream, self.at["blas"], self.layout.sizes["blas"])
            self.solver.use(stream)
            for transform in self.transforms.values():
                transform.use(stream)
            self.kernels.stream = self.timeline.stream
            self._bound = stream

    def matrix(self, region: str, rows: int, columns: int) -> Matrix:
        return Matrix.packed(self.at[region], rows, columns, self.dtype.itemsize)

    @property
    def arena(self) -> int:
        """A plan that stores no X allocates it at the first repair that does."""
        if "arena" not in self.at:
            self.at["arena"] = self._allocate(self.layout.sizes["arena"], self.timeline.address)
            self.bytes += aligned(self.layout.sizes["arena"])
        return self.at["arena"]

    def panel(self, rows: int, columns: int, offset: int = 0) -> Matrix:
        return Matrix.packed(self.arena + offset, rows, columns, self.dtype.itemsize)

    def zero(self, address: int, size: int) -> Call:
        return partial(self._zero, address, size)

    def _zero(self, address: int, size: int) -> None:
        driver.zero(address, size, self.timeline.stream)

    def upload(self, address: int, contiguous: Array) -> None:
        if contiguous.size:
            driver.to_device(address, contiguous.ctypes.data, contiguous.nbytes, self.timeline.stream)

    def download(self, address: int, shape: tuple[int, ...], dtype: DType, row_major: bool = False) -> Array:
        array = np.empty(shape, dtype, "C" if row_major else "F")
        if array.size:
            try:
                driver.to_host(array.ctypes.data, address, array.nbytes, self.timeline.stream)
                self.timeline.wait()
            except BaseException:
                self.timeline.keep_alive(array)  # the copy may yet arrive
                raise
        return array

    def close(self) -> None:
        self._cleanup.close()
