"""Taking the caller's arrays in: where they live, their shapes and their types."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import Array, DType, Operand
from ..errors import InputError, InputTypeError
from . import streamed
from .chunked import Chunked, chunked, is_dask
from .frameworks import host_tensor, is_tensor, place_of_a_spread_array, refuse_tracers, untracked

WORKING_TYPES = {code: np.dtype(code) for code in "fdFD"}
_DLPACK_CUDA = (2, 13)  # device and managed memory


def device_of(array: Any) -> str:
    """Either "cpu" or "cuda:N"; plain "cuda" for a GPU array that does not say which it is on."""
    if type(array) is np.ndarray:
        return "cpu"
    if type(array).__name__.endswith("Tracer"):
        refuse_tracers(array)
    if hasattr(type(array), "__dlpack_device__"):
        try:
            kind, index = array.__dlpack_device__()
        except (ValueError, RuntimeError, TypeError):  # such as a tensor under vmap, which is refused when it is read
            return "cpu"
        except BufferError:
            return place_of_a_spread_array(array) if hasattr(array, "devices") else "cpu"
        return f"cuda:{index}" if kind in _DLPACK_CUDA else "cpu"
    return "cuda" if hasattr(array, "__cuda_array_interface__") else "cpu"


def on_gpu(array: Any) -> bool:
    return device_of(array) != "cpu"


def host_array(array: Any, name: str) -> Array:
    """A NumPy view of the input where possible, or a `Streamed` in the place of one that would be a large copy.

    Its dtype stays: panels are converted as they are read.
    """
    if type(array) is not np.ndarray:
        array = _adapt(array, name)
    if array.dtype.kind == "O" and isinstance(array, np.ndarray):
        try:
            is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in array.flat)
            array = array.astype(complex if is_complex else float)
        except (TypeError, ValueError, OverflowError) as error:
            if not array.ndim and not isinstance(array.item(), Number):
                raise _not_an_array(array.item(), name) from None
            raise InputTypeError(f"{name} has entries that are not numbers ({error}); drop or fill them") from None
    result: Array = array
    return result


def _not_an_array(given: object, name: str) -> InputTypeError:
    what = f"{name} is a {type(given).__name__}"
    if hasattr(given, "shape") and hasattr(given, "__matmul__"):
        return InputTypeError(
            f"{what}, which gives products but no entries; pass it to randomized_svd, or form the matrix as "
            f"{name} @ np.eye({name}.shape[1])"
        )
    return InputTypeError(f"{what}, not an array; pass a NumPy array, or nested lists of numbers")


def _adapt(array: Any, name: str) -> Array | streamed.Streamed:
    if isinstance(array, streamed.Streamed):
        return array
    if isinstance(array, Chunked) or is_dask(array):
        return streamed.of_stored((array if isinstance(array, Chunked) else chunked(array, name)).array, name)
    if streamed.is_stored(array):
        return streamed.of_stored(array, name)
    if isinstance(array, Mapping) and not scipy.sparse.issparse(array):
        raise InputTypeError(f"{name} is a {type(array).__name__} of named arrays; pass one of them, as {name}[key]")
    if type(array).__module__ == "dask.delayed":
        raise InputTypeError(f"{name} is a Dask Delayed, which has no shape; pass dask.array.from_delayed({name}, ...)")
    array = untracked(array, name)
    if np.ma.is_masked(array):
        raise InputError(f"{name} has masked entries; drop those rows or pass {name}.filled(value)")
    if scipy.sparse.issparse(array):
        return streamed.of_sparse(array)
    if on_gpu(array):
        raise InputError(f"{name} is on a GPU but the work is on the CPU; use device='cuda' or copy it to the host")
    if is_tensor(array):
        return host_tensor(array, name)
    if _is_mixed_frame(array):
        return np.asarray(array.to_numpy(float, na_value=np.nan))
    try:
        return np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array ({error}); give every row the same length") from None
    except RuntimeError as error:  # JAX's, for an array that has been deleted or donated
        raise InputError(f"{name} cannot be read ({error}); pass an array that still holds its numbers") from None


def _is_mixed_frame(array: Any) -> bool:
    """A pandas frame of real numbers that NumPy would make into Python objects, one by one."""
    if not (type(array).__module__.startswith("pandas") and getattr(array, "ndim", 0) == 2 and array.shape[1] > 1):
        return False
    dtypes = set(array.dtypes.tolist())
    kinds = {dtype.kind for dtype in dtypes}
    mixes_booleans = "b" in kinds and len(kinds) > 1
    has_nullable = not all(isinstance(dtype, np.dtype) for dtype in dtypes)
    return kinds <= set("biuf") and (mixes_booleans or has_nullable)


def describe(array: Any, name: str) -> tuple[Any, tuple[int, ...], DType]:
    """The array (converted if on the host, `Chunked` if Dask's), its shape and its working dtype."""
    if not on_gpu(array):
        if not isinstance(array, Chunked):
            array = chunked(array, name) if is_dask(array) else host_array(array, name)
        return array, array.shape, working_dtype(array.dtype, name)
    untracked(array, name)
    if hasattr(array, "shape") and hasattr(array, "dtype"):
        shape, dtype = array.shape, array.dtype
    else:
        shape, dtype = (array.__cuda_array_interface__[key] for key in ("shape", "typestr"))
    return array, tuple(shape), working_dtype(dtype, name)


def working_dtype(dtype: Any, name: str) -> DType:
    """The type that `numpy.linalg.qr` would return, and single precision for the half types that it refuses."""
    if not isinstance(dtype, np.dtype):
        dtype = str(dtype).removeprefix("torch.") if "torch" in type(dtype).__module__ else dtype
        with suppress(TypeError):
            dtype = np.dtype(dtype)
    if isinstance(dtype, np.dtype):
        if dtype.char in WORKING_TYPES:
            return WORKING_TYPES[dtype.char]
        if dtype.kind in "biu":
            return WORKING_TYPES["d"]
    if str(getattr(dtype, "name", dtype)) in ("float16", "bfloat16"):
        return WORKING_TYPES["f"]
    raise InputTypeError(f"{name} has dtype {dtype}; convert it to float32, float64, complex64 or complex128")


def require_matrix(shape: tuple[int, ...], name: str, stacks: bool = True) -> None:
    if len(shape) < 2:
        raise InputError(f"{name} has shape {shape} but must be a matrix; for one column, pass {name}.reshape(-1, 1)")
    if len(shape) > 2 and not stacks:
        raise InputError(f"{name} has shape {shape} but must be a single matrix here; loop over the stack")


def require_fit(operand: Operand, shape: tuple[int, ...], dtype: DType, name: str) -> None:
    if operand.shape != shape:
        raise InputError(f"{name} has shape {operand.shape} but the plan is for {shape}; make one by Plan.like({name})")
    if operand.dtype != dtype and not converts(operand.dtype, dtype, name):
        raise InputTypeError(
            f"{name} has dtype {operand.dtype}, which a {dtype} plan would truncate; "
            f"convert it or make a plan with dtype='{working_dtype(operand.dtype, name)}'"
        )


def converts(source: DType, target: DType, name: str) -> bool:
    """Whether a plan for `target` takes this input."""
    return bool(np.can_cast(working_dtype(source, name), target) or np.can_cast(source, target))


def is_row_major(operand: Operand) -> bool:
    """Whether rows are the nearer to contiguous. Vectors and stacks count as row-major."""
    return len(operand.shape) != 2 or abs(operand.strides[0]) >= abs(operand.strides[1])
