"""The compiled x86-64 kernels, where they were built and the processor runs them."""

from __future__ import annotations

import ctypes
import importlib.util
import math
import os
import struct
from functools import cache
from typing import Any

import numpy as np

from ..backend import Array, DType

DEPTH, LINE, RUNNING_SUM = 3, 64, 16  # as in simd/module.c
_MOST_COLUMNS = 512  # beyond this a panel outgrows the cache, and BLAS's blocking is the better


@cache
def _library() -> Any:
    spec = importlib.util.find_spec("mrcqr.cpu._simd")
    return None if spec is None else ctypes.CDLL(spec.origin)


def vector_bits() -> int:
    """The vector width in use; 0 means BLAS alone. MRCQR_SIMD=256 or MRCQR_SIMD=0 lowers it."""
    available = 0 if _library() is None else int(_library().vector_bits())
    return min(available, {"0": 0, "256": 256}.get(os.environ.get("MRCQR_SIMD", ""), 512))


def kernels_for(dtype: DType, n: int) -> Kernels | None:
    bits = vector_bits()
    return _kernels(dtype, bits) if bits and dtype.kind == "f" and n <= _MOST_COLUMNS else None


def aligned_zeros(shape: tuple[int, ...], dtype: DType) -> Array:
    size = math.prod(shape)
    buffer = np.zeros(size + LINE // dtype.itemsize, dtype)
    return buffer[-buffer.ctypes.data % LINE // dtype.itemsize :][:size].reshape(shape)


class Kernels:
    def __init__(self, dtype: DType, bits: int) -> None:
        self.dtype = dtype
        self.lanes = bits // 8 // dtype.itemsize
        self._width = bits // 64
        size, pointer = ctypes.c_ssize_t, ctypes.c_void_p
        self._sweep = _library()[f"sweep_{bits}_{dtype.char}"]
        self._sweep.argtypes = (size, size, pointer, pointer, size, pointer, size, *[pointer] * 4, size)
        self._sketch = _library()[f"sketch_{bits}_{dtype.char}"]
        self._sketch.argtypes = (size, size, pointer, pointer, pointer, pointer, size)
        self._stack = _library()[f"stack_{bits}_{dtype.char}"]
        self._stack.argtypes = (size, size, size, pointer, pointer, pointer, pointer)
        self._sweep.restype = self._sketch.restype = self._stack.restype = None

    def padded(self, n: int) -> int:
        return -(-n // self.lanes) * self.lanes

    def takes(self, array: Array) -> bool:
        """Whether the kernels can address this array as it is."""
        return array.dtype == self.dtype and array.flags.aligned and array.itemsize in array.strides

    def pack(self, small: Array) -> Array:
        n, padded = len(small), self.padded(len(small))
        square = np.zeros((padded, padded), self.dtype)
        with np.errstate(all="ignore"):
            square[:n, :n] = small
        return square.reshape(padded, -1, self._width).transpose(1, 0, 2).copy()

    def pack_solve(self, triangle: Array) -> Array:
        prepared = -triangle
        with np.errstate(all="ignore"):
            np.fill_diagonal(prepared, 1 / triangle.diagonal())
        return self.pack(prepared)

    def sweep(
        self,
        source: Array,
        solves: Array,
        factor: Array | None,
        triangular: bool,
        target: Array | None,
        gram: Array | None,
        band: Array | None,
        work: Array,
    ) -> None:
        panel_rows = work.shape[1] - LINE // work.itemsize
        self._sweep(
            *source.shape,
            _strided(source),
            _address(solves),
            len(solves),
            _address(factor),
            triangular,
            _strided(target),
            _address(gram),
            _address(band),
            _address(work),
            panel_rows,
        )

    def new_sketch(self, rows: int, n: int) -> Array:
        return aligned_zeros((self.padded(n) // self.lanes, rows, self.lanes), self.dtype)

    def sketch(self, source: Array, buckets: Array, signs: Array, sketch: Array) -> None:
        self._sketch(*source.shape, _strided(source), *map(_address, (buckets, signs, sketch)), sketch.shape[1])

    def factor_stack(self, source: Array, q: Array | None, r: Array) -> None:
        """The arrays have three axes and any aligned strides."""
        _, m, n = source.shape
        work = np.empty(((m + 3) * n + 1) * LINE, np.uint8)
        address = work.ctypes.data
        self._stack(*source.shape, _strided(source), _strided(q), _strided(r), address + -address % LINE)


_kernels = cache(Kernels)


def _address(array: Array | None) -> int | None:
    return None if array is None else int(array.ctypes.data)


def _strided(array: Array | None) -> bytes | None:
    """A Strided or a Stack, as in simd/module.c."""
    if array is None:
        return None
    return struct.pack("P" + "n" * array.ndim, array.ctypes.data, *[step // array.itemsize for step in array.strides])
