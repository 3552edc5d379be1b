"""NumPy arrays as the operands of a call."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np

from ..backend import Array, DType
from ..inputs.inspection import host_array
from ..inputs.outputs import host_output
from ..inputs.streamed import Streamed, weighted
from ..inputs.weights import host_weights


def same_view(first: Array, second: Array) -> bool:
    return first is second or (
        overlap(first, second)
        and first.ctypes.data == second.ctypes.data
        and (first.shape, first.dtype) == (second.shape, second.dtype)
        and all(a == b or n == 1 for a, b, n in zip(first.strides, second.strides, first.shape, strict=True))
    )


def file_map(array: object) -> np.memmap[Any, Any] | None:
    """The memory map that the array is, or is a view of."""
    found = None
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename is not None:
            found = array
        array = array.base
    return found


def overlap(first: Array, second: Array) -> bool:
    if isinstance(first, Streamed) or isinstance(second, Streamed):
        return False
    if first.base is None and second.base is None:  # each owns its memory
        return first is second and first.size > 0
    return np.shares_memory(first, second) or _overlap_on_disk(first, second)


class HostTransport:
    """`Transport` on the CPU, and its own session: there is nothing to set up."""

    def __init__(self, dtype: DType) -> None:
        self._dtype = dtype

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    read = staticmethod(host_array)
    writable = staticmethod(host_output)
    weights = staticmethod(host_weights)
    weighted = staticmethod(weighted)
    overlap = staticmethod(overlap)
    same = staticmethod(same_view)

    def source(self, array: object, name: str) -> Array:
        return self.read(array, name)

    def empty(self, shape: tuple[int, ...], row_major: bool = True) -> Array:
        return np.empty(shape, self._dtype, "C" if row_major else "F")

    def export(self, operand: Array) -> Any:
        return operand

    def upload(self, array: Array, dtype: DType | None = None) -> Array:
        dtype = self._dtype if dtype is None else dtype
        if array.dtype == dtype:
            return array
        with np.errstate(over="ignore"):
            return array.astype(dtype)

    def download_all(self, *operands: Array) -> list[Array]:
        return [self.download(operand) for operand in operands]

    def as_current(self) -> AbstractContextManager[object]:
        return nullcontext()

    def download(self, operand: Array) -> Array:
        return operand


def _overlap_on_disk(first: Array, second: Array) -> bool:
    """Two maps of one file alias each other at different addresses."""
    maps = [file_map(first), file_map(second)]
    if maps[0] is None or maps[1] is None or maps[0] is maps[1]:
        return False
    try:
        if not os.path.samefile(str(maps[0].filename), str(maps[1].filename)):
            return False
    except OSError:
        return False
    return bool(maps[0].offset < maps[1].offset + maps[1].nbytes and maps[1].offset < maps[0].offset + maps[0].nbytes)
