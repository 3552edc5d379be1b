"""`Backend` over the row chunks of a Dask array. Sums are computed at once, as trees; Q stays lazy."""

from __future__ import annotations

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import dask.array
import numpy as np
from dask.delayed import delayed

from ..backend import Array, Backend, Draw, DType, Tall
from ..dense import HostSteps
from ..errors import InputError, InputTypeError
from ..methods import METHODS, for_shards, method_for
from ..methods.draws import Draws
from ..methods.run import Run
from ..operands import require_matrix, working_dtype
from ..options import Options
from ..result import Result
from . import dask_tasks as tasks

_FAN_IN = 8
Lazy = Any


def _lazy(function: Callable[..., Any], *arguments: object) -> Lazy:
    return delayed(function, pure=False)(*arguments)


def _literal(value: object) -> Lazy:
    """One task for a value that many share, so that it is serialised once."""
    return delayed(value, name=f"mrcqr-{uuid.uuid4().hex}", traverse=False)


def _groups(items: Sequence[Lazy]) -> list[Sequence[Lazy]]:
    return [items[start : start + _FAN_IN] for start in range(0, len(items), _FAN_IN)]


def _tree(combine: Callable[..., Any], terms: Sequence[Lazy]) -> Any:
    while len(terms) > 1:
        terms = [_lazy(combine, *group) for group in _groups(terms)]
    return terms[0].compute()


class DaskBackend(HostSteps):
    """The sweeps of the protocol. It lives for one call, so it has no sessions and owns nothing."""

    default_sketch = "sparse"
    lowest_precision = "single"
    needs_blocks = True

    def __init__(self, a: Any, dtype: DType) -> None:
        self.shape, self.dtype = a.shape, dtype
        self._chunks = list(a.rechunk({1: -1}).to_delayed()[:, 0])
        self._spans = list(itertools.pairwise(np.cumsum([0, *a.chunks[0]]).tolist()))
        self.q_chunks: list[Lazy] = []

    def _shares(self, x: Tall[Array]) -> list[Lazy]:
        whole = _literal(x)
        return [whole if x.nudge is None else _lazy(Tall.for_rows, whole, *span) for span in self._spans]

    def _each(self, task: Callable[..., Any], x: Tall[Array], *per_chunk: Sequence[object]) -> list[Lazy]:
        rows = zip(self._chunks, self._shares(x), *per_chunk, strict=True)
        return [_lazy(task, chunk, self.dtype, *rest) for chunk, *rest in rows]

    def _for_all(self, value: object) -> list[Lazy]:
        return [_literal(value)] * len(self._chunks)

    def sketch(self, x: Tall[Array], draw: Draw) -> Array:
        draws = [draw.for_shard(index) for index in range(len(self._chunks))]
        return np.asarray(_tree(tasks.add, self._each(tasks.sketch, x, draws)))

    def gram(self, x: Tall[Array]) -> Array:
        gram, self._witnesses = _tree(tasks.add_grams, self._each(tasks.gram, x, range(len(self._chunks))))
        self._judged = x
        return np.asarray(gram)

    def magnitudes(self) -> Array:
        return np.asarray(_tree(tasks.maximum, [_lazy(tasks.magnitudes, chunk, self.dtype) for chunk in self._chunks]))

    def sample(self, rows: int) -> Array | None:
        return None

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool) -> None:
        indices = range(len(self._chunks))
        witnesses = [self._witnesses[index] for index in indices]
        shared = (self._for_all(factor), [triangular] * len(indices), self._shares(self._judged))
        self.q_chunks = self._each(tasks.multiply, x, *shared, witnesses, indices)

    def reflect(self, x: Tall[Array], blocked: bool) -> Array:
        self._reflected = x
        self._r = np.asarray(_tree(tasks.merged_r, self._each(tasks.reflect, x)))
        return self._r

    def expand(self, rotation: Array | None) -> None:
        """The lazy Q holds the tree again: keeping the first would keep a triangle for each chunk on the client."""
        leaves = triangles = self._each(tasks.reflect, self._reflected)
        levels = []
        while len(triangles) > 1:
            levels.append([(_lazy(tasks.merge, *group), len(group)) for group in _groups(triangles)])
            triangles = [_lazy(operator.getitem, node, 0) for node, _ in levels[-1]]
        top = np.eye(min(self.shape)) if rotation is None else rotation
        factors = [_lazy(tasks.root_factor, triangles[0], self._r, self.dtype, top)]
        for level in reversed(levels):
            pairs = zip(level, factors, strict=True)
            factors = [
                _lazy(tasks.descend, node, child, factor) for (node, count), factor in pairs for child in range(count)
            ]
        self.q_chunks = self._each(tasks.expand, self._reflected, leaves, factors, range(len(leaves)))


def factor_dask(a: Any, options: Options, check: bool) -> Result:
    require_matrix(a.shape, "a", stacks=False)
    if any(math.isnan(length) for length in a.shape):
        raise InputError("a has chunks of unknown size; call a.compute_chunk_sizes() first")
    if options.device != "cpu" or not isinstance(a._meta, np.ndarray):
        raise InputTypeError("a Dask array must have NumPy chunks and runs on the CPU; for several GPUs use comm=")
    dtype, options = working_dtype(a.dtype, "a"), for_shards(a.shape, options)
    backend = DaskBackend(a, dtype)
    draws = Draws(options, a.shape, dtype, backend.default_sketch, backend.lowest_precision)
    run = Run(cast(Backend[Array], backend), draws, check, options.mode == "reduced")
    outcome = METHODS[method_for(a.shape, options)](run)
    q = None
    if run.wants_q:
        k = min(a.shape)
        as_array = partial(dask.array.from_delayed, dtype=dtype, meta=np.empty((0, 0), dtype))
        q = dask.array.concatenate(
            [as_array(chunk, (rows, k)) for chunk, rows in zip(backend.q_chunks, a.chunks[0], strict=True)]
        )
        q = q.rechunk((a.chunks[0], a.chunks[1] if k == a.shape[1] else (k,)))
    with np.errstate(all="ignore"):
        return Result(q, outcome.r.astype(dtype), outcome.report, outcome.verify)
