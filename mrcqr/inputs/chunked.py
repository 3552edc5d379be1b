"""Dask's arrays and frames, and xarray's arrays over them. Dask is imported only if one is passed."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from ..backend import DType
from ..errors import InputTypeError


class Chunked:
    """A Dask array of known shape; or, with `array` None, the place for a result."""

    is_product = False  # of a matrix that it will meet again, so the tasks of the two must not be fused

    def __init__(self, array: Any, shape: tuple[int, ...], dtype: DType, gives_lazy_results: bool = True) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, shape, dtype, len(shape)
        self.strides = (1,) * len(shape)  # counts as row-major
        self.gives_lazy_results = gives_lazy_results

    @staticmethod
    def of(array: Any, gives_lazy_results: bool = True) -> Chunked:
        return Chunked(array, tuple(map(int, array.shape)), array.dtype, gives_lazy_results)

    def __getitem__(self, index: Any) -> Chunked:
        return Chunked.of(self.array[index])


def is_dask(thing: object) -> bool:
    module = type(thing).__module__
    if module.startswith("xarray"):
        return hasattr(thing, "dtype") and getattr(thing, "chunks", None) is not None
    return module.startswith(("dask.array", "dask.dataframe", "dask_expr"))


def chunked(thing: Any, name: str) -> Chunked:
    """Finding unknown chunk sizes costs a pass. Only a bare array's tall results are lazy, as it alone names a kind."""
    module = type(thing).__module__
    if module.startswith("dask.array"):
        array = thing
    else:
        array = thing.data if module.startswith("xarray") else _values(thing, name)
    from dask.array.utils import meta_from_array

    if not isinstance(meta_from_array(array), np.ndarray):
        raise InputTypeError(f"{name} must have NumPy chunks; map them to such, or for several GPUs use comm=")
    if any(math.isnan(length) for length in array.shape):
        array = copy.copy(array).compute_chunk_sizes()  # which works in place
    if array.dtype.kind == "O":
        array = array.astype(float)
    return Chunked.of(array, module.startswith("dask.array"))


def _values(frame: Any, name: str) -> Any:
    dtypes = dict(frame.dtypes.items()) if frame.ndim == 2 else {frame.name: frame.dtype}
    for column, dtype in dtypes.items():
        if dtype.kind not in "biufc" and dtype != np.dtype(object):
            raise InputTypeError(f"column {column!r} of {name} has dtype {dtype}; drop it, or convert it to numbers")
    is_plain = all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes.values())
    return frame.astype(np.result_type(*dtypes.values()) if is_plain and dtypes else float).to_dask_array()
