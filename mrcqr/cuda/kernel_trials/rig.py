"""Launching one kernel on NumPy arrays, apart from any plan, stream or array library of the caller's."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backend import Array, DType
from ...base.strided import Matrix, aligned
from ..kernels.launch import Launcher
from ..kernels.variants import reals_in
from ..runtime.cache import Scratch
from ..vendor import driver
from ..vendor.driver import Call
from .findings import WrongResult

_NAN_BYTE = 0xFF  # in every floating-point type


class Rig:
    """Its arrays lie in the host's image of the scratch memory, which `run` copies to the device and back."""

    def __init__(self, kernels: Launcher, scratch: Scratch, dtype: DType, row_major: bool) -> None:
        self.kernels, self.dtype, self.row_major, self._scratch = kernels, dtype, row_major, scratch
        self.parts = reals_in(dtype)
        self.rng = np.random.default_rng(0)
        self._image, self._is_output, self._used = (
            np.full(scratch.size, _NAN_BYTE, np.uint8),
            np.zeros(scratch.size, bool),
            0,
        )
        kernels.stream = scratch.stream

    def random(self, *shape: int) -> Array:
        real, imaginary = self.rng.uniform(-1, 1, (2, *shape))
        return np.asarray(real + 1j * imaginary if self.parts == 2 else real, self.dtype)

    def output(self, shape: tuple[int, ...], dtype: Any = None, row_major: bool = False) -> Array:
        """It starts as NaN. The type is the kernel's, unless another is named."""
        array: Array = np.ndarray(shape, dtype or self.dtype, self._image, self._used, order="C" if row_major else "F")
        self._is_output[self._used : self._used + array.nbytes] = True
        self._used += aligned(array.nbytes + 1)
        return array

    def updated(self, values: Any, dtype: Any = None, row_major: bool = False) -> Array:
        array = self.output(np.shape(values), dtype, row_major)
        array[...] = values
        return array

    def input(self, values: Any, dtype: Any = None, row_major: bool = False) -> Array:
        """The kernel must leave it as it is."""
        start = self._used
        array = self.updated(values, dtype, row_major)
        self._is_output[start:] = False
        return array

    def tall(self, values: Array) -> Array:
        """An input in the layout that is on trial."""
        return self.input(values, row_major=self.row_major)

    def at(self, array: Array) -> int:
        return self._scratch.address + int(array.ctypes.data - self._image.ctypes.data)

    def matrix(self, array: Array) -> Matrix:
        return Matrix.strided(self.at(array), array.shape, array.strides, array.itemsize)

    def run(self, launch: Call) -> None:
        image, address, stream = self._image[: self._used], self._scratch.address, self._scratch.stream
        before = image.copy()
        try:
            driver.to_device(address, image.ctypes.data, image.nbytes, stream)
            launch()
            driver.to_host(image.ctypes.data, address, image.nbytes, stream)
        finally:
            driver.wait_for_stream(stream)
        if ((image != before) & ~self._is_output[: self._used]).any():
            raise WrongResult("memory outside its results differs from the host's")
