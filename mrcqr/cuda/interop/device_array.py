"""An array on a GPU, as far as we need to know it."""

from __future__ import annotations

from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...backend import Array, DType
from ...base.strided import Matrix


class View:
    """Where an array lies. Views are shared between calls, so what is worked out about one is worked out once."""

    __slots__ = ("address", "aligned", "dtype", "end", "is_plain_matrix", "matrix", "shape", "start", "strides")

    def __init__(self, address: int, shape: tuple[int, ...], strides: tuple[int, ...] | None, dtype: DType) -> None:
        if strides is None:
            strides = tuple(int(np.prod(shape[axis + 1 :])) * dtype.itemsize for axis in range(len(shape)))
        self.address, self.shape, self.strides, self.dtype = address, shape, strides, dtype
        reaches = [stride * (length - 1) for stride, length in zip(strides, shape, strict=True)]
        self.start = address + sum(reach for reach in reaches if reach < 0)
        self.end = self.start if 0 in shape else address + sum(reach for reach in reaches if reach > 0) + dtype.itemsize
        self.aligned = not any(offset % dtype.itemsize for offset in (address, *strides))
        # A vector counts as one column, and a stack as its first matrix.
        last_axes = (shape[-2:], strides[-2:]) if len(shape) >= 2 else ((*shape, 1, 1)[:2], (*strides, 0, 0)[:2])
        self.matrix = Matrix.strided(address, *last_axes, dtype.itemsize)
        self.is_plain_matrix = len(shape) == 2 and self.matrix.suits_blas

    def _phantom(self) -> Array:
        """A NumPy array over the same addresses, for NumPy's stride arithmetic. It must never be read."""
        interface = {"version": 3, "data": (self.address or 256, True), "typestr": self.dtype.str}
        return np.asarray(
            SimpleNamespace(__array_interface__={**interface, "shape": self.shape, "strides": self.strides})
        )

    def overlaps(self, other: View) -> bool:
        if self.start >= other.end or other.start >= self.end:
            return False
        return self is other or np.shares_memory(self._phantom(), other._phantom())

    def indexed(self, index: Any) -> View:
        whole = self._phantom()
        part = whole[index]
        return view_of(self.address + part.ctypes.data - whole.ctypes.data, part.shape, part.strides, self.dtype)


view_of = lru_cache(maxsize=1024)(View)


class DeviceArray:
    """A view and the object that keeps its memory alive. `given` is the caller's own array, if this stands for one."""

    __slots__ = ("dtype", "given", "matrix", "owner", "shape", "strides", "view")

    def __init__(self, view: View, owner: Any, given: Any = None) -> None:
        self.view, self.owner, self.given = view, owner, given
        self.shape, self.strides, self.dtype, self.matrix = view.shape, view.strides, view.dtype, view.matrix

    def __getitem__(self, index: Any) -> DeviceArray:
        """Slices, new axes and matrices of a stack; never single entries."""
        part = DeviceArray(self.view.indexed(index), self.owner)
        return part.as_bfloat16() if self.matrix.is_bfloat16 else part

    def as_bfloat16(self) -> DeviceArray:
        """NumPy has no such type, and float16 passes the same checks."""
        twin = DeviceArray(self.view, self.owner)
        twin.dtype, twin.matrix = np.dtype(np.float16), self.matrix._replace(is_bfloat16=True)
        return twin


def view_from(interface: dict[str, Any]) -> View:
    strides = interface.get("strides")
    shape = tuple(interface["shape"])
    return view_of(interface["data"][0], shape, strides and tuple(strides), np.dtype(interface["typestr"]))
