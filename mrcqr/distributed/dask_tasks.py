"""What runs on a Dask worker for one chunk of rows. Each is a pure function, so a retry gives the same answer.

A pickled lazy Q names these functions, so their names and arguments are part of the stored format.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
from dask.hashing import hash_buffer

from ..backend import Array, DType, SketchSpec, Summation, Tall
from ..base.dense import merge_triangles
from ..base.interrupts import guarded
from ..cpu.backend import CpuBackend
from ..cpu.host_sums import AuditSum, GramSum
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..errors import AccuracyError, InputError
from ..inputs import streamed
from ..inputs.inspection import host_array
from ..methods.limits import GUARANTEE, epsilon

_WITNESS_ROWS = 8


@dataclass(frozen=True)
class Mark:
    """What is remembered of a chunk between passes."""

    digest: bytes | None  # of every entry; the first format had none
    witness: Array | None = None  # shows how the worker that summed its Gram matrix rounded


class Setting(NamedTuple):
    dtype: DType
    threaded: bool = False  # there is no other chunk for the other cores to work on
    shapes: Sequence[tuple[int, int]] | None = None  # as declared, for each block of columns


Pieces = Sequence[Sequence[Any]]  # for each block of columns, neighbouring chunks of rows


@dataclass
class Chunk:
    parts: list[Array]
    setting: Setting
    name: str
    mark: Mark

    def shape(self, rows: int | None = None) -> tuple[int, int]:
        return len(self.parts[0][:rows]), sum(part.shape[1] for part in self.parts)

    @contextmanager
    def backend(self, q: Array | None = None, rows: int | None = None) -> Iterator[CpuBackend]:
        backend = CpuBackend(self.shape(rows), self.setting.dtype, self.setting.threaded)
        with backend.bind([part[:rows] for part in self.parts], q):
            yield backend


Marked = tuple[Any, dict[int, Mark]]


def _checked(chunk: Any, dtype: DType) -> Array:
    if np.ma.is_masked(chunk):
        raise InputError("a chunk has masked entries; drop those rows, or fill them by dask.array.ma.filled")
    return streamed.as_declared(host_array(chunk, "a chunk"), None, dtype, "the Dask array")


@guarded
def plain(chunk: Any, dtype: DType) -> Array:
    return _checked(chunk, dtype).astype(dtype, copy=False)


def joined(pieces: Pieces, setting: Setting | None = None) -> list[Array]:
    dtype, _, shapes = setting or Setting(np.dtype(complex))
    chunks = [[_checked(chunk, dtype) for chunk in part] for part in pieces]
    parts = [part[0] if len(part) == 1 else np.concatenate(part) for part in chunks]
    for part, shape in zip(parts, shapes or (), strict=False):
        streamed.as_declared(part, shape, dtype, "the Dask array")
    return parts


@guarded
def on_chunk(
    task: Callable[..., Any], pieces: Any, setting: Setting | DType, index: int, mark: Mark | None, *rest: Any
) -> Marked:
    if not isinstance(setting, Setting):  # pickled Qs of earlier releases give one chunk and a dtype
        pieces, setting = [[pieces]], Setting(setting)
    # One layout whatever a transfer did to the chunk, since the bits of a solve may depend on it.
    parts = [np.ascontiguousarray(part) for part in joined(pieces, setting)]
    digest = b"".join(
        f"{part.shape}{part.dtype.str}".encode() + bytes(hash_buffer(part.reshape(-1).view(np.uint8))) for part in parts
    )
    if mark is not None and mark.digest not in (None, digest):
        raise AccuracyError(
            f"chunk {index} has changed since it was first read, so Q or R would be wrong; persist the input first. "
            "(If it cannot have changed, install xxhash on every worker, so that all hash it alike)"
        )
    chunk = Chunk(parts, setting, f"chunk {index}", mark or Mark(digest))
    return task(chunk, *rest), {index: chunk.mark}


def _also_on_bare_rows(task: Callable[..., Array]) -> Callable[..., Array]:
    """Pickled Qs of the first format call it with rows and a dtype for the chunk.

    After its arguments come the witness, if it needs one, and the chunk's number.
    """
    count = len(inspect.signature(task).parameters) - 1

    @wraps(task)
    def call(chunk: Any, *rest: Any) -> Array:
        if isinstance(chunk, Chunk):
            return task(chunk, *rest)
        dtype, *arguments = rest
        mark = Mark(None, arguments[count]) if len(arguments) == count + 2 else None
        return np.asarray(on_chunk(task, chunk, dtype, 0, mark, *arguments[:count])[0])

    return call


def combined(combine: Callable[..., Any], *terms: Marked) -> Marked:
    all_marks = {index: mark for _, marks in terms for index, mark in marks.items()}
    return combine(*(value for value, _ in terms)), all_marks


@guarded
def add(*terms: Any) -> Any:
    with np.errstate(all="ignore"):
        return sum(terms[1:], terms[0])


@guarded
def maximum(*terms: Array) -> Array:
    return np.asarray(np.max(terms, axis=0))


@guarded
def pick(pieces: Pieces, setting: Setting, rows: Array) -> Array:
    return np.hstack([part[rows] for part in joined(pieces, setting)])


@guarded
def weighted(rows: Array, weights: Array) -> Array:
    (part,) = joined([[rows]], Setting(np.dtype(complex), shapes=[(len(weights), rows.shape[1])]))
    return np.asarray(streamed.weighted(part, weights[:, 0])[:])


@guarded
def times(rows: Array, small: Array) -> Array:
    """On one thread, which also makes the bits repeat."""
    with SingleThreadedBlas(), np.errstate(all="ignore"):
        return np.asarray(plain(rows, small.dtype) @ small)


@guarded
def inner(pieces: Pieces) -> Array:
    left, right = joined(pieces)
    with SingleThreadedBlas(), np.errstate(all="ignore"):
        return np.asarray((right.conj().T @ left.astype(right.dtype, copy=False)).conj().T)


@guarded
def on_rows(function: Callable[[Sequence[Array]], Any], pieces: Pieces, setting: Setting) -> Any:
    return function(joined(pieces, setting))


def sketch(chunk: Chunk, x: Tall[Array], spec: SketchSpec) -> Array:
    with chunk.backend() as backend:
        return backend.sketch(x, spec)


def magnitudes(chunk: Chunk, _: Tall[Array]) -> Array:
    with chunk.backend() as backend:
        return backend.magnitudes()


def _product(chunk: Chunk, x: Tall[Array], factor: Array | None, triangular: bool, rows: int | None = None) -> Array:
    q = np.empty(chunk.shape(rows), chunk.setting.dtype)
    if q.size:
        with chunk.backend(q, rows) as backend:
            backend.multiply(x, factor, triangular)
    return q


def _witness(chunk: Chunk, x: Tall[Array]) -> Array:
    """Two numbers from each of the first rows of X, in which any change to the rounding of its solves shows."""
    rows = _product(chunk, x, None, triangular=True, rows=_WITNESS_ROWS)
    with np.errstate(all="ignore"):
        return np.stack([rows.sum(axis=1), np.abs(rows).sum(axis=1)])


def _require_same(now: Array, before: Array, sizes: Array, dtype: DType, name: str) -> None:
    with np.errstate(all="ignore"):
        close = np.abs(now - before) <= GUARANTEE / 4 * epsilon(dtype) * sizes
    if not (close | ~(np.isfinite(now) | np.isfinite(before))).all():  # what was not finite is for the accuracy check
        raise AccuracyError(
            f"{name} does not give what it gave when R was computed, so Q would be wrong: the workers round "
            "differently. Give all the same MRCQR_SIMD and BLAS"
        )


def gram(chunk: Chunk, x: Tall[Array], summation: Summation, wants_q: bool) -> GramSum:
    if wants_q:
        chunk.mark = replace(chunk.mark, witness=_witness(chunk, x))
    with chunk.backend() as backend:
        return GramSum.of(backend.gram(x, summation))


@_also_on_bare_rows
def multiply(chunk: Chunk, x: Tall[Array], factor: Array | None, triangular: bool, judged: Tall[Array]) -> Array:
    """X is solved again here, maybe on another worker, and only the X that the accuracy check saw gives a good Q."""
    witness = chunk.mark.witness
    assert witness is not None
    _require_same(_witness(chunk, judged), witness, witness[1].real, chunk.setting.dtype, chunk.name)
    return _product(chunk, x, factor, triangular)


@_also_on_bare_rows
def reflect(chunk: Chunk, x: Tall[Array]) -> Array:
    with chunk.backend() as backend:
        return backend.reflect(x)


@guarded
def merge(*triangles: Array) -> tuple[Array, list[Array]]:
    with SingleThreadedBlas(), np.errstate(all="ignore"):
        return merge_triangles(triangles)


def merged_r(*triangles: Array) -> Array:
    return merge(*triangles)[0]


def _require_same_r(now: Array, before: Array, dtype: DType, name: str) -> None:
    _require_same(now, before, np.abs(before).max(axis=0, initial=0), dtype, name)


@guarded
def root_factor(r: Array, expected: Array, dtype: DType, rotation: Array) -> Array:
    _require_same_r(r, expected, dtype, "the tree of chunks")
    return rotation


@guarded
def descend(node: tuple[Array, list[Array]], child: int, factor: Array) -> Array:
    with SingleThreadedBlas(), np.errstate(all="ignore"):
        return np.asarray(node[1][child] @ factor)


def audit(chunk: Chunk, x: Tall[Array], leaf: Array, factor: Array, r: Array) -> AuditSum:
    with chunk.backend() as backend:
        _require_same_r(backend.reflect(x), leaf, chunk.setting.dtype, chunk.name)
        found = backend.audit(r, factor)
    assert found is not None
    return AuditSum.of(found)


@_also_on_bare_rows
def expand(chunk: Chunk, x: Tall[Array], leaf: Array, factor: Array | None) -> Array:
    q = np.empty((chunk.shape()[0], len(leaf) if factor is None else factor.shape[1]), chunk.setting.dtype)
    with chunk.backend(q) as backend:
        _require_same_r(backend.reflect(x), leaf, chunk.setting.dtype, chunk.name)
        backend.expand(factor)
    return q
