"""Everything that a plan owns on its device: handles, FFT plans and one allocation. Made once, released together."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from ..backend import Array, Draw, DType
from ..options import Options
from ..strided import Matrix
from .interop import cupy as cupy_seam
from .kernels.module import Kernels
from .layout import FFT_WIDTH, MOST_FFT_ENTRIES, Needs, aligned, choose_layout, fft_length
from .tape import Tapes
from .timeline import Timeline, stream_address
from .vendor import driver
from .vendor.cublas import Cublas, recommended_workspace
from .vendor.cufft import Transform
from .vendor.cusolver import Cusolver
from .vendor.driver import Call, Context


class Workspace:
    def __init__(
        self,
        shape: tuple[int, int],
        whole: tuple[int, int],
        dtype: DType,
        options: Options,
        method: str,
        draws: Sequence[Draw],
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self.tapes = Tapes()
        self._memory: list[object] = []
        self._bound = -1
        self._outer, self._inner = ExitStack(), ExitStack()
        self.context = Context(options.device, self._outer)
        try:
            with self.context.current():
                self._build(whole, method, draws, options.workspace_limit)
        except BaseException:
            self.close()
            raise

    def _build(self, whole: tuple[int, int], method: str, draws: Sequence[Draw], limit: int | None) -> None:
        cleanup, dtype, architecture = self._inner, self.dtype, self.context.architecture
        cleanup.callback(self.tapes.clear)
        cleanup.callback(self._memory.clear)
        self.blas = Cublas(dtype, cleanup)
        self.solver = Cusolver(dtype, cleanup)
        self.kernels = Kernels(architecture, dtype, cleanup)
        blas_bytes = recommended_workspace(architecture)
        needs = Needs(
            self.shape, whole, dtype, method, draws, blas_bytes, self.solver.qr_bytes, self.solver.cholesky_bytes
        )

        kinds = sorted({self._transform_kind(draw) for draw in draws if draw.kind == "srtt"})
        least = 0 if limit is None else max((self._least_bytes(*kind) for kind in kinds), default=0)
        space = choose_layout(needs, limit, least).sizes["arena"]
        self.transforms: dict[tuple[str, int], Transform] = {}
        for kind in kinds:
            self.transforms[kind] = self._fit(*kind, space)
            cleanup.callback(self.transforms[kind].close)
        self.layout = choose_layout(needs, limit, max([least, *(fft.bytes for fft in self.transforms.values())]))

        self.timeline = Timeline(self.context, cleanup)
        # The pool may hand us memory that earlier work on this stream still uses, so the first call waits for it.
        self.timeline.begin(stream_address(cupy_seam.current_stream()))
        block = cupy_seam.empty((self.layout.total,), np.dtype(np.uint8), True, self.timeline.address, "a workspace")
        self._memory.append(block)
        cleanup.callback(self.timeline.drain)
        self.timeline.end()
        address = block.__cuda_array_interface__["data"][0]
        self.at: dict[str, int] = {}
        for name, size in self.layout.sizes.items():
            self.at[name] = address
            address += aligned(size)
        for transform in self.transforms.values():
            transform.place(self.at["arena"])

    def _transform_kind(self, draw: Draw) -> tuple[str, int]:
        assert draw.precision is not None
        return draw.precision, fft_length(draw.precision, self.shape[0], draw.rows)

    def transform_for(self, draw: Draw) -> Transform:
        return self.transforms[self._transform_kind(draw)]

    @property
    def reals_per_entry(self) -> int:
        return 2 if self.dtype.kind == "c" else 1

    def _least_bytes(self, precision: str, length: int) -> int:
        transform = Transform(precision, length, self.reals_per_entry)
        transform.close()
        return transform.bytes

    def _fit(self, precision: str, length: int, space: int) -> Transform:
        """The widest even batches whose buffers and work area fit the space; failing that, one column."""
        n, reals = self.shape[1], self.reals_per_entry
        most = min(space // (2 * reals * length * FFT_WIDTH[precision]), MOST_FFT_ENTRIES // (reals * length))
        while True:
            batches = -(-n // max(most, 1))
            columns = -(-n // batches)
            transform = Transform(precision, length, reals * columns)
            if transform.bytes <= space or columns == 1:
                return transform
            transform.close()
            most = min(columns - 1, columns * space // transform.bytes)

    def begin(self, stream: int) -> None:
        """Start a call on this stream. The context is current."""
        self.timeline.begin(stream)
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
                self.timeline.hold(array)  # the copy may yet arrive
                raise
        return array

    def _release(self) -> None:
        with self.context.current():
            self._inner.close()

    def close(self) -> None:
        with self._outer:
            try:
                self._release()
            except BaseException:
                self._release()  # does nothing more unless it was entering the context that failed
                raise
