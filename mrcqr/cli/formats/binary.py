"""Binary files of arrays: .npy, .npz and MATLAB's .mat."""

from __future__ import annotations

import math
import warnings
import zipfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from ...backend import Array, DType
from ...inputs.inspection import host_array
from ...options import require_memory
from .hints import STREAMED_BYTES

_MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}
Shapes = Mapping[str, tuple[int, ...]]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, DType]:
    formats = np.lib.format
    try:
        read = formats.read_array_header_1_0 if formats.read_magic(file)[0] == 1 else formats.read_array_header_2_0
        return read(file)
    except Exception as error:  # the header is parsed as Python, and fails in as many ways
        raise EOFError(f"bad .npy header: {error}") from None


def read_npy(file: IO[bytes], path: Path | None) -> Array:
    """Given the `path` of an uncompressed file, a large array is mapped."""
    shape, _, dtype = _header(file)
    if dtype.kind not in "biufc":
        raise ValueError(f"holds dtype {dtype}; save an array of plain numbers")
    if len(shape) != 2:
        raise ValueError(f"holds an array of shape {shape}; save a matrix, with two axes")
    declared = math.prod(shape) * dtype.itemsize
    if path is None:
        require_memory(declared, f"the {shape[0]} x {shape[1]} matrix", "save it as a plain .npy, which is streamed")
        file.seek(0)
        try:
            return np.lib.format.read_array(file)
        except ValueError as error:
            raise EOFError(error) from None
    if (present := path.stat().st_size - file.tell()) < declared:
        raise EOFError(f"{shape[0]} x {shape[1]} needs {declared} bytes, and the file has {present}")
    array: Array = np.load(path, mmap_mode="r" if declared >= STREAMED_BYTES else None)
    return array


def _chosen(shapes: Shapes, wanted: str | None) -> str:
    if wanted in shapes or (wanted is None and len(shapes) == 1):
        return wanted or next(iter(shapes))
    if not shapes:
        raise ValueError("holds no array of numbers; save the matrix as a variable of its own")
    listed = ", ".join(f"{name} ({' x '.join(map(str, shape)) or 'a number'})" for name, shape in shapes.items())
    problem = "holds several arrays" if wanted is None else f"holds no array of numbers called {wanted!r}"
    raise ValueError(f"{problem}; pass --array with one of {listed}")


def read_npz(file: IO[bytes], wanted: str | None) -> Any:
    with zipfile.ZipFile(file) as archive:
        shapes = {}
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as matrix:
                shapes[name.removesuffix(".npy")] = _header(matrix)[0]
        if not shapes:
            raise ValueError("is a zip archive or a workbook, not a .npz file; unpack it, or save the sheet as CSV")
        if wanted is None and {"format", "shape", "data"} <= set(shapes):
            file.seek(0)
            return host_array(scipy.sparse.load_npz(file), "the matrix")
        with archive.open(f"{_chosen(shapes, wanted)}.npy") as matrix:
            return read_npy(matrix, None)


def read_mat(file: IO[bytes], wanted: str | None) -> Any:
    import scipy.io  # here, as it is slow to import

    try:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5_mat(file, wanted)
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(file) if kind in _MATLAB_NUMBERS}
    except (scipy.io.matlab.MatReadError, OSError, TypeError, IndexError) as error:
        raise EOFError(error) from None
    name = chosen_matrix(shapes, wanted)
    try:
        file.seek(0)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about the sparse type
            return host_array(scipy.io.loadmat(file, variable_names=[name])[name], name)
    except (scipy.io.matlab.MatReadError, OSError, TypeError, KeyError, ValueError) as error:
        raise EOFError(error) from None


def chosen_matrix(shapes: Shapes, wanted: str | None) -> str:
    if len(shape := shapes[name := _chosen(shapes, wanted)]) != 2:
        raise ValueError(f"{name} has shape {shape}; save a matrix, with two axes")
    return name


def _read_hdf5_mat(file: IO[bytes], wanted: str | None) -> Array:
    """MATLAB's columns are HDF5's rows."""
    if find_spec("h5py") is None:
        raise ValueError("is a MATLAB 7.3 file, which needs h5py; pip install that, or save it with -v7")
    import h5py

    with h5py.File(file) as store:
        arrays = {name: x for name, x in store.items() if isinstance(x, h5py.Dataset) and "MATLAB_empty" not in x.attrs}
        kinds = {name: np.bytes_(x.attrs.get("MATLAB_class", b"")).decode() for name, x in arrays.items()}
        shapes = {name: x.shape[::-1] for name, x in arrays.items() if kinds[name] in _MATLAB_NUMBERS}
        stored = arrays[chosen_matrix(shapes, wanted)]
        require_memory(stored.nbytes, "the matrix", "save it as .npy, which is streamed")
        values: Array = stored[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
