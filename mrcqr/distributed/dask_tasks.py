"""What runs on a Dask worker for one chunk of rows. Each is a pure function, so a retry gives the same answer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..backend import Array, Draw, DType, Tall
from ..cpu.backend import CpuBackend
from ..cpu.blas_threads import SingleThreadedBlas
from ..dense import merge_triangles
from ..errors import AccuracyError
from ..methods.limits import PROMISE, epsilon
from ..operands import host_array

_WITNESS_ROWS = 8


@contextmanager
def _on(chunk: Array, dtype: DType, q: Array | None = None) -> Iterator[CpuBackend]:
    # One layout whatever a transfer did to the chunk, since the bits of a solve may depend on it.
    rows = np.ascontiguousarray(host_array(chunk, "a"))
    backend = CpuBackend((rows.shape[0], rows.shape[1]), dtype, threaded=False)
    with backend.bind([rows], q, True):
        yield backend


def sketch(chunk: Array, dtype: DType, x: Tall[Array], draw: Draw) -> Array:
    with _on(chunk, dtype) as backend:
        return backend.sketch(x, draw)


def magnitudes(chunk: Array, dtype: DType) -> Array:
    with _on(chunk, dtype) as backend:
        return backend.magnitudes()


def _product(chunk: Array, dtype: DType, x: Tall[Array], factor: Array | None, triangular: bool) -> Array:
    q = np.empty(chunk.shape, dtype)
    if q.size:
        with _on(chunk, dtype, q) as backend:
            backend.multiply(x, factor, triangular)
    return q


def _witness(chunk: Array, dtype: DType, x: Tall[Array]) -> Array:
    """Two numbers from each of the first rows of X, in which any change to the rounding of its solves shows."""
    rows = _product(chunk[:_WITNESS_ROWS], dtype, x, None, True)
    with np.errstate(all="ignore"):
        return np.stack([rows.sum(axis=1), np.abs(rows).sum(axis=1)])


def _require_same(now: Array, before: Array, tolerance: Array | float, index: int) -> None:
    with np.errstate(all="ignore"):
        if now.shape == before.shape and not (np.abs(now - before) > tolerance).any():
            return
    raise AccuracyError(
        f"chunk {index} does not give what it gave when R was computed, so Q would be wrong. Either its values "
        "changed (persist the input first) or the workers round differently (give all the same MRCQR_SIMD and BLAS)"
    )


def gram(chunk: Array, dtype: DType, x: Tall[Array], index: int) -> tuple[Array, dict[int, Array]]:
    with _on(chunk, dtype) as backend:
        return backend.gram(x), {index: _witness(chunk, dtype, x)}


def add(*terms: Array) -> Array:
    with np.errstate(all="ignore"):
        return sum(terms[1:], terms[0])


def add_grams(*terms: tuple[Array, dict[int, Array]]) -> tuple[Array, dict[int, Array]]:
    return add(*(term for term, _ in terms)), {k: v for _, witnesses in terms for k, v in witnesses.items()}


def maximum(*terms: Array) -> Array:
    return np.asarray(np.max(terms, axis=0))


def multiply(
    chunk: Array,
    dtype: DType,
    x: Tall[Array],
    factor: Array | None,
    triangular: bool,
    judged: Tall[Array],
    witness: Array,
    index: int,
) -> Array:
    """X is solved again here, maybe on another worker, and only the X that the verdict saw gives a good Q."""
    _require_same(_witness(chunk, dtype, judged), witness, PROMISE / 4 * epsilon(dtype) * witness[1].real, index)
    return _product(chunk, dtype, x, factor, triangular)


def reflect(chunk: Array, dtype: DType, x: Tall[Array]) -> Array:
    with _on(chunk, dtype) as backend:
        return backend.reflect(x, False)


def merge(*triangles: Array) -> tuple[Array, list[Array]]:
    with SingleThreadedBlas(), np.errstate(all="ignore"):
        return merge_triangles(triangles)


def merged_r(*triangles: Array) -> Array:
    return merge(*triangles)[0]


def _require_same_r(now: Array, before: Array, dtype: DType, index: int) -> None:
    _require_same(now, before, PROMISE / 4 * epsilon(dtype) * np.abs(before).max(axis=0, initial=0), index)


def root_factor(r: Array, expected: Array, dtype: DType, rotation: Array) -> Array:
    _require_same_r(r, expected, dtype, 0)
    return rotation


def descend(node: tuple[Array, list[Array]], child: int, factor: Array) -> Array:
    with SingleThreadedBlas(), np.errstate(all="ignore"):
        return np.asarray(node[1][child] @ factor)


def expand(chunk: Array, dtype: DType, x: Tall[Array], r: Array, factor: Array, index: int) -> Array:
    q = np.empty((len(chunk), factor.shape[1]), dtype)
    with _on(chunk, dtype, q) as backend:
        _require_same_r(backend.reflect(x, False), r, dtype, index)
        backend.expand(factor)
    return q
