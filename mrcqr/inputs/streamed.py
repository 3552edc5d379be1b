"""Matrices that are read a few rows at a time and never whole: sparse, weighted, in a file, or yet to be computed."""

from __future__ import annotations

import bisect
import itertools
import math
import threading
import zlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..backend import Array, DType
from ..errors import AccuracyError, InputError, InputTypeError

Rows = slice | Array  # a range, or sorted row numbers
_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 2**22, 2**26
_BREADTH = {"b": 0, "i": 1, "u": 1, "f": 2, "c": 3}
_STORES = ("h5py", "h5netcdf", "netCDF4", "tables", "zarr")


class Streamed:
    """As much of an array as the CPU's sweeps ask for. They copy panels of whatever they cannot address."""

    flags = SimpleNamespace(aligned=False, c_contiguous=False)

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: DType,
        read: Callable[[Rows], Array],
        matrix: Callable[[tuple[int, ...]], Array | Streamed] | None = None,
    ) -> None:
        """Only a stack has a `matrix`, and it is not `read` itself."""
        self.shape = shape
        self.dtype = dtype
        self.ndim = len(shape)
        self.size = math.prod(shape)
        self.strides = tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))
        self._read, self._matrix = read, matrix

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: object, **__: object) -> Array:
        raise InputTypeError("this would load a sparse or lazy matrix whole; pass it as a NumPy array if you want that")

    def __getitem__(self, index: Any) -> Any:
        """Rows are read. A large matrix of a stack, or `[:, columns]`, stays unread."""
        if not isinstance(index, tuple):
            return self._read(slice(*index.indices(len(self))[:2]) if isinstance(index, slice) else index)
        if isinstance(index[0], slice):
            return self.mapped(lambda rows: rows[index])
        assert self._matrix is not None
        return self._matrix(index)

    def mapped(self, change: Callable[[Array], Array]) -> Streamed:
        """By a function that works row by row."""
        like = change(np.empty((0, *self.shape[1:]), self.dtype))
        return Streamed((len(self), *like.shape[1:]), like.dtype, lambda rows: change(self._read(rows)))

    @property
    def real(self) -> Streamed:
        return self.mapped(np.real)

    @property
    def imag(self) -> Streamed:
        return self.mapped(np.imag)


def of_sparse(matrix: Any) -> Array | Streamed:
    if matrix.ndim != 2:  # a vector is no larger than the buffers, and a stack has no compressed form
        return np.asarray(matrix.toarray())
    by_rows = matrix.tocsr()
    return Streamed(by_rows.shape, by_rows.dtype, lambda rows: np.asarray(by_rows[rows].toarray()))


def weighted(matrix: Array | Streamed, weights: Array | Streamed) -> Streamed:
    """Each row times the root of its weight, in double precision."""

    def read(rows: Rows) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(matrix[rows] * np.sqrt(weights[rows], dtype=float)[:, None])

    return Streamed(matrix.shape, np.dtype(complex if matrix.dtype.kind == "c" else float), read)


def with_columns(matrix: Array | Streamed, columns: Sequence[int], ones_first: bool = False) -> Any:
    """These columns, with no copy of them."""

    def chosen(rows: Array) -> Array:
        return np.hstack([np.ones((len(rows), int(ones_first)), rows.dtype), rows[:, columns]])

    return Streamed(matrix.shape, matrix.dtype, matrix.__getitem__).mapped(chosen)


def is_stored(array: object) -> bool:
    """An array in a file or a store, which `numpy.asarray` would load."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(array).__mro__}
    if "xarray" in libraries:
        # Should xarray drop that private name, streaming is still right.
        return hasattr(array, "dtype") and not getattr(array, "_in_memory", False)
    return not libraries.isdisjoint(_STORES) and hasattr(array, "shape") and hasattr(array, "dtype")


def of_stored(store: Any, name: str, prefix: tuple[int, ...] = ()) -> Streamed:
    """Of anything that can be sliced, Dask arrays too."""
    shape, dtype = tuple(map(int, store.shape[len(prefix) :])), np.dtype(store.dtype)

    def fetch(start: int, stop: int) -> Array:
        rows = store[(*prefix, slice(start, stop))]
        rows = rows.compute() if hasattr(rows, "compute") else rows
        if np.ma.is_masked(rows):
            raise InputTypeError(f"{name} has masked entries; drop those rows or fill them")
        return as_declared(np.asarray(rows), (stop - start, *shape[1:]), dtype, name)

    @lru_cache(maxsize=1)
    def part(number: int) -> Streamed:
        return of_stored(store, name, (*prefix, number))

    def matrix(index: tuple[int, ...]) -> Array | Streamed:
        """Small ones share a chunk, and are read together."""
        is_small = math.prod(shape[1:]) * dtype.itemsize <= _LEAST_BLOCK_BYTES
        found: Array | Streamed = blocks.read(slice(index[0], index[0] + 1))[0] if is_small else part(index[0])
        return found[index[1:]] if index[1:] else found

    edges = _block_edges(getattr(store, "chunks", None), len(prefix), shape, dtype) if shape else []
    blocks = _Blocks(fetch, edges, np.empty((0, *shape[1:]), dtype), name)
    return Streamed(shape, dtype, blocks.read, matrix)


def as_declared(rows: Array, shape: tuple[int, ...] | None, dtype: DType, name: str) -> Array:
    """Dask takes a chunk's shape and type on trust."""
    if shape not in (None, rows.shape):
        raise InputError(
            f"part of {name} has shape {rows.shape} where {shape} was declared; give map_blocks the right chunks=, "
            "or NaN for sizes that are not known"
        )
    if rows.dtype != dtype and _BREADTH.get(rows.dtype.kind, 0) > _BREADTH.get(dtype.kind, _BREADTH["f"]):
        raise InputTypeError(
            f"part of {name} has dtype {rows.dtype}, which {dtype} cannot hold; declare its true dtype"
        )
    return rows


def _block_edges(chunks: Any, axis: int, shape: tuple[int, ...], dtype: DType) -> list[int]:
    """A chunk is decoded, or computed, whole; so blocks end where chunks do, unless that would make them huge."""
    m, row_bytes = shape[0], max(math.prod(shape[1:]) * dtype.itemsize, 1)
    least, most = max(_LEAST_BLOCK_BYTES // row_bytes, 1), max(_MOST_BLOCK_BYTES // row_bytes, 1)
    heights = chunks[axis] if isinstance(chunks, tuple) else 1
    if not isinstance(heights, tuple):
        return [*range(0, m, min(-(-least // heights) * heights, most)), m]
    across = math.prod(map(len, chunks[axis + 1 :]))  # Dask holds one chunk whole in any case
    runs = itertools.pairwise(merged_edges(heights, least))
    edges: list[int] = []
    for start, stop in runs:
        edges += range(start, stop, max(most, -(-(stop - start) // across)))
    return [*edges, m]


def merged_edges(heights: Sequence[int], least: int) -> list[int]:
    """The first rows of runs of chunks with at least so many rows each, and the end."""
    edges, end = [0], 0
    for height in heights:
        end += height
        if end - edges[-1] >= least:
            edges.append(end)
    return edges if edges[-1] == end else [*edges, end]


class _Blocks:
    """Each thread keeps the block that it read last. A sweep may read a block again, and must find it the same."""

    def __init__(self, fetch: Callable[[int, int], Array], edges: list[int], empty: Array, name: str) -> None:
        self._fetch, self._edges, self._empty, self._name = fetch, edges, empty, name
        self._last = threading.local()
        self._checksums: dict[int, int] = {}

    def _block(self, number: int) -> Array:
        if getattr(self._last, "number", None) != number:
            self._last.number = self._last.rows = None
            start, stop = self._edges[number : number + 2]
            rows = np.ascontiguousarray(self._fetch(start, stop), self._empty.dtype)
            checksum = zlib.crc32(rows.reshape(-1).view(np.uint8).data)
            if self._checksums.setdefault(number, checksum) != checksum:
                raise AccuracyError(
                    f"rows {start} to {stop} of {self._name} have changed since they were first read, so the result "
                    "would be wrong; persist the input first"
                )
            self._last.rows, self._last.number = rows, number
        block: Array = self._last.rows
        return block

    def read(self, rows: Rows) -> Array:
        edges = self._edges
        if isinstance(rows, slice):
            numbers = range(bisect.bisect(edges, rows.start) - 1, bisect.bisect_left(edges, rows.stop))
            pieces = [self._block(k)[max(rows.start - edges[k], 0) : rows.stop - edges[k]] for k in numbers]
        else:
            shares = np.split(rows, rows.searchsorted(edges[1:-1]))
            pieces = [self._block(k)[share - edges[k]] for k, share in enumerate(shares) if len(share)]
        return pieces[0] if len(pieces) == 1 else np.concatenate([self._empty, *pieces])
