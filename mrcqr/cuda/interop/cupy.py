"""Every call into CuPy: its pool, its current stream and its arrays. All run with the plan's context current."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cupy

from ...backend import DType
from ...errors import OutOfMemoryError


class _RawStream:
    def __init__(self, address: int) -> None:
        self._address = address

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._address


class _Ordered:
    """An array whose producer we have already waited for, so that CuPy does not block the host to do so again."""

    def __init__(self, interface: dict[str, Any], owner: object) -> None:
        self.__cuda_array_interface__ = {**interface, "stream": None}
        self._owner = owner


def current_stream() -> int:
    return int(cupy.cuda.get_current_stream().ptr)


def _on(stream: int) -> Any:
    return cupy.cuda.Stream.from_external(_RawStream(stream))


def empty(shape: tuple[int, ...], dtype: DType, row_major: bool, stream: int, purpose: str) -> Any:
    try:
        with _on(stream):
            return cupy.empty(shape, dtype, "C" if row_major else "F")
    except MemoryError:
        size = math.prod(shape) * dtype.itemsize
        raise OutOfMemoryError(
            f"the GPU has no room for {purpose} of {size} bytes; free memory, work in place, or set workspace_limit"
        ) from None


def convert(interface: dict[str, Any], owner: object, out: Any, stream: int) -> None:
    with _on(stream):
        cupy.copyto(out, cupy.asarray(_Ordered(interface, owner)), "unsafe")


def from_dlpack(array: object, stream: int) -> tuple[Any, dict[str, Any]]:
    """The producer orders its work before `stream`. Returns a view and its interface."""
    with _on(stream):
        view = cupy.from_dlpack(array)
        return view, view.__cuda_array_interface__


def hand_over(array: Any, importer: Callable[[Any], Any], stream: int) -> Any:
    """Give an array to another library, whose current stream CuPy orders after `stream`."""
    with _on(stream):
        return importer(array)
