"""PyTorch's streams and caching allocator. Its users can then see our memory, and empty it."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ...backend import DType
from ...base.interrupts import Resource
from ...errors import InputError
from .cupy import Cupy
from .library import Pending, no_room
from .streams import LEGACY, stream_address


def is_from_torch(thing: object) -> bool:
    """A tensor or a device."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, (torch.Tensor, torch.device))


def is_in_use() -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and bool(torch.cuda.is_initialized())


def has_cuda_build() -> bool:
    """This imports PyTorch, if it is installed."""
    is_installed = sys.modules.get("torch") is not None or find_spec("torch") is not None
    return is_installed and import_module("torch").version.cuda is not None


def refuse_lazy_views(tensor: Any, name: str) -> None:
    if tensor.is_conj() or tensor.is_neg():
        raise InputError(
            f"{name} is a lazily conjugated or negated view; pass {name}.resolve_conj().resolve_neg(), "
            "or use mrcqr.torch.qr"
        )


def current_device() -> int | None:
    return int(sys.modules["torch"].cuda.current_device()) if is_in_use() else None


class _OnDevice(Resource[None]):
    """PyTorch's current device may be one that has no context yet, whatever the driver says.

    Its stream guard would then go back to that device in the middle of our call.
    """

    def __init__(self, device: int) -> None:
        self._guard = sys.modules["torch"].cuda.device(device)

    def acquire(self) -> None:
        self._guard.__enter__()

    def release(self) -> None:
        self._guard.__exit__(None, None, None)  # does nothing if it was not entered


class Torch:
    def guard(self, device: int) -> Resource[None]:
        return _OnDevice(device)

    def current_stream(self, device: int) -> int:
        return stream_address(sys.modules["torch"].cuda.current_stream(device).cuda_stream)

    def on(self, device: int, stream: int) -> AbstractContextManager[object]:
        cuda = sys.modules["torch"].cuda
        ours = cuda.default_stream(device) if stream == LEGACY else cuda.ExternalStream(stream, device)
        context: AbstractContextManager[object] = cuda.stream(ours)
        return context

    def convert(self, interface: dict[str, Any], owner: object, out: Any, stream: int) -> None:
        if not is_from_torch(owner):  # another library's array, in the same call
            Cupy().convert(interface, owner, out, stream)
            return
        with self.on(out.device.index, stream):
            out.copy_(owner)

    def empty(
        self, shape: tuple[int, ...], dtype: DType, row_major: bool, device: int, stream: int, purpose: str
    ) -> Any:
        """The allocator reuses a block on the stream that was current when it was allocated."""
        torch = sys.modules["torch"]
        try:
            with self.on(device, stream):
                lengths = shape if row_major else shape[::-1]
                tensor = torch.empty(lengths, dtype=getattr(torch, dtype.name), device=torch.device("cuda", device))
        except torch.cuda.OutOfMemoryError:
            raise no_room(shape, dtype, purpose) from None
        return tensor if row_major or len(shape) < 2 else tensor.t()

    def frees_in_order(self, stream: int) -> bool:
        return True

    def hand_over(self, array: Any, like: Any, stream: int) -> tuple[Any, Pending | None]:
        return array, None
