"""What we need of the library that an array comes from."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from typing import Any, Protocol

from ...backend import DType
from ...base.interrupts import Resource
from ...errors import OutOfMemoryError


class Pending(Protocol):
    """Work that another library has enqueued."""

    def is_ready(self) -> bool: ...

    def block_until_ready(self) -> object: ...


class Library(Protocol):
    """But for `guard`, all of this runs with the device's context current. Streams are handles."""

    def guard(self, device: int) -> Resource[None] | None:
        """Makes the device the library's current one, if its context alone does not. Taken before that context."""

    def current_stream(self, device: int) -> int: ...

    def on(self, device: int, stream: int) -> AbstractContextManager[object]:
        """Makes the stream the library's current one."""

    def convert(self, interface: dict[str, Any], owner: object, out: Any, stream: int) -> None:
        """Into an array from `empty`, of another type."""

    def empty(
        self, shape: tuple[int, ...], dtype: DType, row_major: bool, device: int, stream: int, purpose: str
    ) -> Any:
        """An array with `__cuda_array_interface__`, safe to use on this stream."""

    def frees_in_order(self, stream: int) -> bool:
        """Whether an array from `empty` that is dropped now is reused only after this stream's work."""

    def hand_over(self, array: Any, like: Any, stream: int) -> tuple[Any, Pending | None]:
        """An array from `empty` as the caller's kind, and the work for which it must be kept."""


def no_room(shape: tuple[int, ...], dtype: DType, purpose: str, first: str = "free memory") -> OutOfMemoryError:
    size = math.prod(shape) * dtype.itemsize
    return OutOfMemoryError(
        f"the GPU has no room for {purpose} of {size} bytes; {first}, work in place, or set workspace_limit"
    )
