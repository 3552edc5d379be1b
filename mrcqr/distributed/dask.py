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

from ..backend import Array, Audit, Backend, Draw, DType, Gram, Summation, Tall
from ..dense import HostSteps, wide
from ..errors import InputError, InputTypeError
from ..host_sums import AuditSum, GramSum
from ..inputs.arrays import require_matrix, working_dtype
from ..methods import METHODS, method_for
from ..methods.draws import Draws
from ..methods.run import Run
from ..methods.sample import sample_weight, sampled_rows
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


def _values(pairs: Sequence[Lazy]) -> list[Lazy]:
    return [_lazy(operator.getitem, pair, 0) for pair in pairs]


class DaskBackend(HostSteps):
    """The sweeps of the protocol. It lives for one call, so it has no sessions and owns nothing."""

    default_sketch = "sparse"
    lowest_precision = "single"
    needs_blocks = True

    def __init__(self, a: Any, dtype: DType) -> None:
        self.shape, self.dtype = a.shape, dtype
        self._chunks = list(a.rechunk({1: -1}).to_delayed()[:, 0])
        self._spans = list(itertools.pairwise(np.cumsum([0, *a.chunks[0]]).tolist()))
        self._marks: dict[int, tasks.Mark] = {}
        self.q_chunks: list[Lazy] = []

    def _shares(self, x: Tall[Array]) -> list[Lazy]:
        whole = _literal(x)
        return [whole if x.nudge is None else _lazy(Tall.for_rows, whole, *span) for span in self._spans]

    def _each(self, task: Callable[..., Any], x: Tall[Array], *per_chunk: Sequence[object]) -> list[Lazy]:
        """Every task gives its value and its chunk's mark, and raises if the chunk is not as it was first seen."""
        rows = enumerate(zip(self._chunks, self._shares(x), *per_chunk, strict=True))
        return [
            _lazy(tasks.on_chunk, task, chunk, self.dtype, index, self._marks.get(index), *rest)
            for index, (chunk, *rest) in rows
        ]

    def _for_all(self, value: object) -> list[Lazy]:
        return [_literal(value)] * len(self._chunks)

    def _reduce(self, combine: Callable[..., Any], terms: Sequence[Lazy]) -> Any:
        while len(terms) > 1:
            terms = [_lazy(tasks.combined, combine, *group) for group in _groups(terms)]
        value, self._marks = terms[0].compute()
        return value

    def sketch(self, x: Tall[Array], draw: Draw) -> Array:
        if draw.kind == "rows":
            return self._sample(draw)
        draws = [draw.for_shard(index, start) for index, (start, _) in enumerate(self._spans)]
        return np.asarray(self._reduce(tasks.add, self._each(tasks.sketch, x, draws)))

    def _sample(self, draw: Draw) -> Array:
        """Only a preconditioner comes of it, so the chunks need not be hashed."""
        rows = sampled_rows(draw)
        shares = [rows[slice(*rows.searchsorted(span))] - span[0] for span in self._spans]
        picked = [
            _lazy(tasks.pick, chunk, share) for chunk, share in zip(self._chunks, shares, strict=True) if len(share)
        ]
        with np.errstate(all="ignore"):
            return np.asarray(np.concatenate(dask.compute(*picked), dtype=wide(self.dtype)) * sample_weight(draw))

    def gram(self, x: Tall[Array], summation: Summation = "plain") -> Gram[Array]:
        total: GramSum = self._reduce(tasks.add, self._each(tasks.gram, x, [summation] * len(self._chunks)))
        self._judged = x
        return total.finish()

    def magnitudes(self) -> Array:
        return np.asarray(self._reduce(tasks.maximum, self._each(tasks.magnitudes, Tall())))

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool) -> None:
        shared = (self._for_all(factor), [triangular] * len(self._chunks), self._shares(self._judged))
        self.q_chunks = _values(self._each(tasks.multiply, x, *shared))

    def reflect(self, x: Tall[Array], blocked: bool) -> Array:
        self._reflected = x
        self._r = np.asarray(self._reduce(tasks.merged_r, self._each(tasks.reflect, x)))
        return self._r

    def _descend(self, rotation: Array | None) -> tuple[list[Lazy], list[Lazy]]:
        """Each chunk's R, and what its Q is multiplied by. The first tree is not kept, as it grows with the chunks."""
        leaves = triangles = _values(self._each(tasks.reflect, self._reflected))
        levels = []
        while len(triangles) > 1:
            levels.append([(_lazy(tasks.merge, *group), len(group)) for group in _groups(triangles)])
            triangles = _values([node for node, _ in levels[-1]])
        top = np.eye(min(self.shape)) if rotation is None else rotation
        factors = [_lazy(tasks.root_factor, triangles[0], self._r, self.dtype, top)]
        for level in reversed(levels):
            pairs = zip(level, factors, strict=True)
            factors = [
                _lazy(tasks.descend, node, child, factor) for (node, count), factor in pairs for child in range(count)
            ]
        return leaves, factors

    def audit(self, r: Array, rotation: Array | None) -> Audit[Array] | None:
        if len(self._chunks) == 1 or not r.size:
            return None
        terms = self._each(tasks.audit, self._reflected, *self._descend(rotation), self._for_all(r))
        total: AuditSum = self._reduce(tasks.add, terms)
        return total.finish()

    def expand(self, rotation: Array | None) -> None:
        self.q_chunks = _values(self._each(tasks.expand, self._reflected, *self._descend(rotation)))


def factor_dask(a: Any, options: Options, check: bool) -> Result:
    require_matrix(a.shape, "a", stacks=False)
    if any(math.isnan(length) for length in a.shape):
        raise InputError("a has chunks of unknown size; call a.compute_chunk_sizes() first")
    if options.device != "cpu" or not isinstance(a._meta, np.ndarray):
        raise InputTypeError("a Dask array must have NumPy chunks and runs on the CPU; for several GPUs use comm=")
    dtype, options = working_dtype(a.dtype, "a"), options._replace(sharded=True)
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
