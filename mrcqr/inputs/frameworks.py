"""PyTorch's and JAX's arrays, as far as they differ from others. Neither library is imported here."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from operator import mul
from typing import Any

import numpy as np

from ..backend import Array, DType
from ..errors import InputError, InputTypeError


def is_tensor(array: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def refuse_tracers(array: object) -> None:
    if any(kind.__name__ == "Tracer" and kind.__module__.startswith("jax") for kind in type(array).__mro__):
        raise InputTypeError("a JAX tracer holds no numbers yet; under jit, grad or vmap use mrcqr.jax.qr")


def untracked(array: Any, name: str) -> Any:
    """The array, unless a derivative would be lost, or it is a tensor whose numbers cannot be reached by address."""
    if is_tensor(array):
        require_storage(array, name)
        _refuse_tangent(array, name)
    if getattr(array, "requires_grad", False) is not True:
        return array
    if not is_tensor(array) or sys.modules["torch"].is_grad_enabled():
        raise InputError(
            f"{name} tracks gradients, which only mrcqr.torch.qr propagates; use that, or pass {name}.detach()"
        )
    return array.detach()


def require_storage(tensor: Any, name: str) -> None:
    """PyTorch gives an address for these without a word: a null one, or one with too little behind it."""
    torch = sys.modules["torch"]
    if tensor.layout is not torch.strided or tensor.is_nested:
        raise InputTypeError(f"{name} is a sparse or nested tensor; pass a dense one, such as {name}.to_dense()")
    if not tensor.numel():
        return
    try:
        storage = tensor.untyped_storage()
        size = storage.nbytes()
        is_backed = not size or storage.data_ptr() != 0
    except RuntimeError:
        is_backed = False
    if not is_backed:
        raise InputTypeError(
            f"{name} is a {type(tensor).__name__} with no memory of its own; pass a plain tensor (of a DTensor, "
            f"{name}.full_tensor()), and under vmap or torch.compile use mrcqr.torch.qr"
        )
    last = tensor.storage_offset() + sum(map(mul, tensor.shape, tensor.stride())) - sum(tensor.stride())
    if size <= last * tensor.element_size():
        raise InputError(
            f"the storage of {name} has been freed or shrunk to {size} bytes; restore it, as by gathering the parameter"
        )


def place_of_a_spread_array(array: Any) -> str:
    """For one of JAX's that lies on several devices. On the CPU, NumPy can gather it."""
    if any(device.platform != "cpu" for device in array.devices()):
        raise InputError(
            f"the array lies on {len(array.devices())} devices; move it to one by jax.device_put, or use mrcqr.jax.qr"
        ) from None
    return "cpu"


def _refuse_tangent(tensor: Any, name: str) -> None:
    if sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise InputError(f"{name} carries a tangent, which only mrcqr.torch.qr propagates; use that")


def note_writes(arrays: Iterable[object]) -> None:
    """Autograd sees a write through a pointer only by the tensor's version counter."""
    torch = sys.modules.get("torch")
    if torch is not None and (tensors := [array for array in arrays if isinstance(array, torch.Tensor)]):
        torch.autograd.graph.increment_version(tensors)


class _TensorMemory(ctypes.Array[ctypes.c_char]):
    """The base of `view_of`'s arrays, which keeps their tensor alive. Its length is a mere upper bound."""

    _type_, _length_ = ctypes.c_char, sys.maxsize // 2
    tensor: Any


@cache
def _numpy_type(dtype: Any) -> DType:
    found: DType = sys.modules["torch"].empty(0, dtype=dtype, device="cpu").numpy().dtype
    return found


def view_of(tensor: Any) -> Array:
    """Of a CPU tensor with storage; a copy if it is lazily conjugated. `numpy()` would forbid resizing it for ever."""
    if tensor.is_conj() or tensor.is_neg():
        tensor = tensor.resolve_conj().resolve_neg()
    dtype, address = _numpy_type(tensor.dtype), tensor.data_ptr()
    if not address:
        return np.empty(tensor.shape, dtype)
    strides = None if tensor.is_contiguous() else tuple(dtype.itemsize * step for step in tensor.stride())
    memory = _TensorMemory.from_address(address)
    memory.tensor = tensor
    return np.ndarray(tensor.shape, dtype, memory, 0, strides)  # type: ignore[arg-type]


def view_of_new(tensor: Any, shape: tuple[int, ...], dtype: DType) -> Array:
    """The same in a third of the time, for a contiguous tensor that is not empty, and that the caller keeps alive."""
    return np.ndarray(shape, dtype, _TensorMemory.from_address(tensor.data_ptr()))  # type: ignore[arg-type]


def forbid_resizing(array: object) -> None:
    """Of the tensor that this is a view of, if any, before the view is handed to the caller."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, _TensorMemory):
        array.tensor.detach().numpy()


def host_tensor(tensor: Any, name: str) -> Array:
    """`view_of`, for any tensor."""
    torch = sys.modules["torch"]
    require_storage(tensor, name)
    _refuse_tangent(tensor, name)
    try:
        if not tensor.is_cpu:
            raise TypeError(f"it is on {tensor.device}")
        if tensor.dtype != torch.bfloat16:
            return view_of(tensor)
        if find_spec("ml_dtypes") is None:  # NumPy has no such type of its own
            return view_of(tensor.float())
        import ml_dtypes

        return np.asarray(view_of(tensor.view(torch.int16)).view(ml_dtypes.bfloat16))
    except (RuntimeError, TypeError) as error:
        raise InputTypeError(
            f"{name} is a tensor whose numbers cannot be read ({error}); pass a dense one, and under vmap or "
            "torch.compile use mrcqr.torch.qr"
        ) from None


def is_bfloat16(array: Any) -> bool:
    """No interchange protocol that CuPy reads can name that type, so on a GPU it is converted, or read as bits."""
    dtype = getattr(array, "dtype", None)
    return getattr(dtype, "itemsize", 0) == 2 and "bfloat16" in str(dtype)


def bits_of(array: Any) -> Any:
    return array.view(sys.modules["torch"].int16 if is_tensor(array) else np.int16)


def without_bfloat16(array: Any) -> Any:
    if not is_bfloat16(array):
        return array
    return array.float() if is_tensor(array) else array.astype("float32")
