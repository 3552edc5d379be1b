"""`Products` on a GPU, on the plan's handles."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..backend import Array, DType, SketchSpec, T
from ..base.strided import Matrix
from ..errors import BackendError
from ..methods.limits import StepLimits
from .interop.device_array import DeviceArray
from .kernels.variants import BAND_SHARE_BYTES
from .projector import DeviceProjector, DeviceSweeps
from .runtime.layout import exact_lanes, total_bytes
from .runtime.session import Session
from .runtime.workspace import Workspace
from .steps.entries import copy
from .steps.projection import grid_for
from .steps.sketches import fill_gaussian
from .steps.sums import ExactSums, add_band
from .vendor import driver
from .vendor.driver import Call

_SHARES_BYTES = 2**22
_given_up: set[tuple[str, DType]] = set()


def has_passed(work: Workspace, kernel: str) -> bool:
    """Whether the fused Gram-Schmidt kernel can be used. Warns the first time that it cannot."""
    key = (work.context.name, work.dtype)
    try:
        if key not in _given_up:
            work.kernels.function(kernel)
    except BackendError as error:
        _given_up.add(key)
        message = f"mrcqr's own kernel for orthogonalize failed on {key[0]} ({key[1]}), so cuBLAS is used. The cause: "
        warnings.warn(f"{message}{error}", RuntimeWarning, stacklevel=2)
    return key not in _given_up


class CudaArrays(Session):
    def _run(self, calls: Iterable[Call | str]) -> None:
        self._work.recorder.run(["solver", *calls])

    def _for_blas(self, operand: DeviceArray) -> Matrix:
        is_fit = operand.matrix.suits_blas and operand.dtype == self._work.dtype
        return operand.matrix if is_fit else self.copy(operand).matrix

    def read(self, array: object, name: str) -> Any:
        if not isinstance(array, DeviceArray):
            return super().read(array, name)
        return array if array.dtype == self._work.dtype else self.copy(array)

    def _small(self, array: Array) -> Matrix:
        address = self.upload(np.asfortranarray(array)).view.address
        return Matrix.packed(address, array.shape[0], array.shape[1], self._work.dtype.itemsize)

    def _bytes(self, size: int) -> int:
        return self.empty((size,), dtype=np.dtype(np.uint8)).view.address

    def gaussian(self, shape: tuple[int, ...], row_major: bool) -> DeviceArray:
        out = self.empty(shape, row_major)
        self._run(
            [fill_gaussian(self._work.kernels, out.view.address, math.prod(shape), SketchSpec("rows", None, 1, 0))]
        )
        return out

    def milliseconds(self, enqueue: Callable[[], object]) -> float:
        """On the device's clock, with any gaps that the host leaves."""
        stream = self._work.timeline.stream
        with ExitStack() as cleanup:
            start, stop = (driver.new_event(cleanup, timed=True) for _ in range(2))
            driver.record(start, stream)
            enqueue()
            driver.record(stop, stream)
            driver.wait_on_host(stop)
            return driver.milliseconds_between(start, stop)

    def copy(self, source: DeviceArray, spare: int = 0) -> DeviceArray:
        out = self.empty((*source.shape[:-1], source.shape[-1] + spare), source.matrix.row_major)
        if spare and 0 not in out.shape:
            self._run([self._work.zero(out.view.address, out.view.end - out.view.start)])
        if 0 not in source.shape:
            self._run([copy(self._work.kernels, source.matrix, out.matrix)])
        return out

    def gather(self, operand: DeviceArray) -> Array:
        return self.download(self.copy(operand))

    def over_rows(self, reduce_rows: Callable[[Sequence[Array]], T], parts: Sequence[DeviceArray]) -> T:
        return reduce_rows([self.gather(part) for part in parts])

    def assign(self, target: DeviceArray, source: DeviceArray) -> None:
        if 0 not in target.shape:
            self._run([copy(self._work.kernels, source.matrix, target.matrix)])

    def squared_norm(self, matrix: DeviceArray) -> float:
        work, n = self._work, matrix.shape[1]
        band, size = self._bytes(BAND_SHARE_BYTES * n), max(_SHARES_BYTES, BAND_SHARE_BYTES * n)
        source = matrix if matrix.dtype == work.dtype else self.copy(matrix)
        self._run(add_band(work.kernels, source.matrix, 0, self._bytes(size), size, band, first=True))
        return float(work.download(band, (n, 4), np.dtype(float), row_major=True)[:, :2].sum())

    def _sweeps(self, basis: DeviceArray, n: int) -> DeviceSweeps:
        work = self._work
        grid = work.fused.solver and grid_for(work.kernels, basis.shape[1], n)
        is_fused = grid is not None and has_passed(work, grid.kernel)
        return DeviceSweeps(
            work, basis.matrix if is_fused or not basis.shape[1] else self._for_blas(basis), n, is_fused, self._for_blas
        )

    def projector(self, basis: DeviceArray, n: int, limits: StepLimits, seed: int) -> DeviceProjector:
        return DeviceProjector(self._sweeps(basis, n), limits, seed)

    def project(
        self, basis: DeviceArray, x: DeviceArray, update: Array | None, y: DeviceArray | None, probes: Array | None
    ) -> Array:
        return self._sweeps(basis, x.shape[1]).run_for_host(x, update, y, probes)

    def inner(self, left: DeviceArray, right: DeviceArray) -> Array:
        work = self._work
        m = left.shape[0]
        rows = left.shape[1]
        columns = right.shape[1]
        if not m * rows * columns:
            return np.zeros((rows, columns), work.dtype)
        lanes = exact_lanes(m, rows * columns, work.dtype)
        sums = ExactSums(work, rows, columns, self._bytes(total_bytes(lanes, rows * columns, work.dtype)), lanes)
        out = self._bytes(rows * columns * work.dtype.itemsize)
        self._run([*sums.add_inner(left.matrix, right.matrix), *sums.finish(out, gram=False)])
        return work.download(out, (rows, columns), work.dtype)

    def matmul(self, left: DeviceArray, right: DeviceArray, adjoint: bool = False) -> DeviceArray:
        first = self._for_blas(left)
        shape = (left.shape[1] if adjoint else left.shape[0], right.shape[1])
        row_major = adjoint and first.row_major  # as BLAS needs it for a complex adjoint
        out = self.empty(shape, row_major)
        target = Matrix.packed(out.view.address, *shape, first.itemsize, row_major)
        self._run([self._work.blas.gemm(first, self._for_blas(right), target, adjoint)])
        return out

    def accumulate(self, target: DeviceArray, tall: DeviceArray, small: Array) -> None:
        if small.size and target.shape[0]:
            self._run([self._work.blas.gemm(self._for_blas(tall), self._small(small), target.matrix, add=1)])

    def substitute(self, target: DeviceArray, triangle: Array) -> None:
        if 0 not in target.shape:
            self._run([self._work.blas.trsm(target.matrix, self._small(triangle))])
