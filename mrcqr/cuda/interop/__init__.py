"""How CuPy, PyTorch, JAX and other libraries name their streams and take their arrays back."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ...operands import refuse_gradients
from ..timeline import stream_address
from . import cupy as cupy_seam


def _torch(array: object) -> Any:
    torch = sys.modules.get("torch")
    return torch if torch is not None and isinstance(array, torch.Tensor) else None


def default_stream(array: object, device: int) -> int:
    """The current stream of the array's library. JAX has none, and gets CuPy's."""
    torch = _torch(array)
    return stream_address(torch.cuda.current_stream(device) if torch else cupy_seam.current_stream())


def take(array: Any, name: str, stream: int, follow: Callable[[int], None]) -> tuple[Any, dict[str, Any], bool]:
    """Order `stream` after the producer. Returns the memory's owner, its interface, and whether it is writable."""
    refuse_gradients(array, name)
    torch = _torch(array)
    if torch and (array.is_conj() or array.is_neg()):
        raise InputError(f"{name} is a lazily conjugated or negated view; pass {name}.resolve_conj().resolve_neg()")
    interface = getattr(array, "__cuda_array_interface__", None)
    # DLPack's read-only flag does not get through CuPy, so only this interface can permit writing.
    writable = interface is not None and not interface["data"][1]
    if interface is not None and interface.get("mask") is not None:
        raise InputError(f"{name} has masked entries; fill them first")
    if torch and interface is not None:
        follow(stream_address(torch.cuda.current_stream(array.device)))
    elif interface is None or ("stream" not in interface and hasattr(array, "__dlpack__")):
        array, interface = cupy_seam.from_dlpack(array, stream)
    elif interface.get("stream") is not None:
        follow(stream_address(interface["stream"]))
    return array, interface, writable


def importer_for(like: Any) -> Callable[[Any], Any] | None:
    """What turns a CuPy array into the kind of array that `like` is; None to leave it."""
    if torch := _torch(like):
        return torch.from_dlpack  # type: ignore[no-any-return]
    if type(like).__module__.partition(".")[0] != "cupy" and hasattr(like, "__array_namespace__"):
        return like.__array_namespace__().from_dlpack  # type: ignore[no-any-return]
    return None
