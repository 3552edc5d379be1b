"""CuPy, PyTorch, JAX and other libraries: their streams, their memory and their arrays."""

from __future__ import annotations

from typing import Any

from ...errors import InputError
from ...inputs.frameworks import untracked
from .cupy import Cupy, from_dlpack, has_cupy
from .jax import Jax, default_device, is_from_jax
from .library import Library
from .streams import stream_address
from .torch import Torch, current_device, has_cuda_build, is_from_torch, is_in_use, refuse_lazy_views

CUPY, JAX, TORCH = Cupy(), Jax(), Torch()


def library_of(array: object) -> Library:
    """PyTorch also serves other arrays where CuPy is not installed."""
    if is_from_torch(array) or (not has_cupy() and has_cuda_build()):
        return TORCH
    return JAX if is_from_jax(array) else CUPY


def likely_library(hint: object) -> Library:
    """For a plan that has seen an array, a device object, or nothing."""
    names_no_library = hint is None or isinstance(hint, str)
    return TORCH if names_no_library and is_in_use() else library_of(hint)


def named_device(name: str) -> str:
    """Plain "cuda" as JAX or PyTorch would take it. It stays plain where the driver's current context decides."""
    chosen = [index for index in (default_device(), current_device()) if index is not None] if name == "cuda" else []
    return f"cuda:{chosen[0]}" if chosen else name


def take(
    array: Any, name: str, device: int, stream: int, capturing: bool
) -> tuple[Any, dict[str, Any], bool, int | None]:
    """The memory's owner, its interface, whether it is writable, and the stream to follow, if it names one."""
    producer = None
    array = untracked(array, name)
    if from_torch := is_from_torch(array):
        refuse_lazy_views(array, name)
    interface = getattr(array, "__cuda_array_interface__", None)
    # DLPack's read-only flag does not get through CuPy, so only this interface can permit writing.
    writable = interface is not None and not interface["data"][1]
    if interface is not None and interface.get("mask") is not None:
        raise InputError(f"{name} has masked entries; fill them first")
    if from_torch and interface is not None:
        producer = TORCH.current_stream(device)
    elif interface is None or ("stream" not in interface and hasattr(array, "__dlpack__")):
        if capturing:
            raise InputError(
                f"{name} comes by DLPack, whose ordering a CUDA graph cannot hold; "
                f"pass cupy.from_dlpack({name}), made before the capture"
            )
        array, interface = from_dlpack(array, stream)
    elif interface.get("stream") is not None:
        producer = stream_address(interface["stream"])
    return array, interface, writable, producer
