"""`Backend` over the row chunks of Dask arrays. Sums are computed at once, as trees; Q stays lazy.

A chunk's rows of Q need only its rows of A and the small factors. But they are computed later and maybe elsewhere, so
each task first checks that it has the chunk, and the rounding, that the accuracy check saw.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import dask.array
import numpy as np

from ..backend import Array, Audit, Backend, Gram, Operand, Route, SketchSpec, Summation, Tall
from ..base.dense import wide
from ..base.host_steps import HostSteps
from ..cpu.host_sums import AuditSum, GramSum
from ..cpu.householder import Whole
from ..inputs.chunked import Chunked
from ..methods.sample import sample_weight, sampled_rows
from . import dask_tasks as tasks
from .dask_arrays import DaskArrays
from .dask_graph import Graph, Lazy, Rows, in_groups


class _DaskSteps(HostSteps):
    def store(self, small: Array, out: Operand) -> None:
        with np.errstate(all="ignore"):
            out.array = small.astype(self.dtype)


class DaskBackend(Backend[Array]):
    def __init__(self, route: Route) -> None:
        self.shape, self.dtype, self.steps = route.shape, route.job.dtype, _DaskSteps(route.job.dtype)
        self._gathers = route.gathers

    @property
    def needs_blocks(self) -> bool:
        return not self._gathers

    def session(self, like: Any, stream: object) -> DaskArrays:
        return DaskArrays(self.dtype, like)

    def bind(
        self, parts: Sequence[Chunked], q: Chunked | None, check: bool = True, q_is_new: bool = False
    ) -> AbstractContextManager[Any]:
        self._rows, self._q = Rows([part.array for part in parts], fuses=not parts[0].is_product), q
        self._marks: dict[int, tasks.Mark] = {}
        spans = self._rows.spans
        self._settings = [
            tasks.Setting(self.dtype, len(spans) == 1, tuple((stop - start, part.shape[1]) for part in parts))
            for start, stop in spans
        ]
        call = ExitStack()
        call.callback(self._rows.give_back)
        return call

    def _shares(self, graph: Graph, x: Tall[Array]) -> list[Lazy]:
        whole = graph.shared(x)
        return [
            whole if x.perturbation is None else graph.task(Tall.for_rows, whole, *span) for span in self._rows.spans
        ]

    def _for_all(self, graph: Graph, value: object) -> list[Lazy]:
        return [graph.shared(value) if isinstance(value, np.ndarray) else value] * len(self._rows.spans)

    def _each(self, graph: Graph, task: Callable[..., Any], x: Tall[Array], *per_share: Sequence[object]) -> list[Lazy]:
        """Every task gives its value and its chunk's mark, and raises if the chunk is not as it was first seen."""
        rows = enumerate(zip(self._rows.shares, self._settings, self._shares(graph, x), *per_share, strict=True))
        return [
            graph.task(tasks.on_chunk, task, share, how, index, self._marks.get(index), *rest, name=task.__name__)
            for index, (share, how, *rest) in rows
        ]

    def _reduce(self, graph: Graph, combine: Callable[..., Any], terms: Sequence[Lazy]) -> Any:
        ((value, self._marks),) = graph.compute([graph.reduced(tasks.combined, terms, combine)])
        return value

    def _sum(
        self, combine: Callable[..., Any], task: Callable[..., Any], x: Tall[Array], *rest: Sequence[object]
    ) -> Any:
        graph = Graph(self._rows)
        return self._reduce(graph, combine, self._each(graph, task, x, *rest))

    def sketch(self, x: Tall[Array], spec: SketchSpec) -> Array:
        if spec.kind == "rows":
            return self._sample(spec)
        specs = [spec.for_shard(index, start) for index, (start, _) in enumerate(self._rows.spans)]
        return np.asarray(self._sum(tasks.add, tasks.sketch, x, specs))

    def _sample(self, spec: SketchSpec) -> Array:
        """Only a preconditioner comes of it, so the chunks need not be hashed, nor all computed."""
        self._rows.keep_a_lone_share()
        graph, numbers = Graph(self._rows), self._rows.worth_sampling(spec.rows)
        edges = np.cumsum([0, *(self._rows.spans[k][1] - self._rows.spans[k][0] for k in numbers)])
        rows = sampled_rows(spec._replace(total_rows=int(edges[-1])))
        wanted = [rows[slice(*rows.searchsorted(span))] - span[0] for span in itertools.pairwise(edges)]
        picked = [
            graph.task(tasks.pick, self._rows.shares[k], self._settings[k], some)
            for k, some in zip(numbers, wanted, strict=True)
            if len(some)
        ]
        with np.errstate(all="ignore"):
            return np.asarray(np.concatenate(graph.compute(picked), dtype=wide(self.dtype)) * sample_weight(spec))

    def gram(self, x: Tall[Array], summation: Summation = "plain") -> Gram[Array]:
        count = len(self._rows.spans)
        total: GramSum = self._sum(tasks.add, tasks.gram, x, [summation] * count, [self._q is not None] * count)
        self._judged = x
        return total.finish()

    def magnitudes(self) -> Array:
        return np.asarray(self._sum(tasks.maximum, tasks.magnitudes, Tall()))

    def _give(self, graph: Graph, marked_shares: Sequence[Lazy]) -> None:
        assert self._q is not None
        self._q.array = graph.array(marked_shares, self._q.shape[1], self.dtype).astype(self._q.dtype)

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool = True) -> None:
        graph = Graph(self._rows)
        shared = (self._for_all(graph, factor), self._for_all(graph, triangular), self._shares(graph, self._judged))
        self._give(graph, self._each(graph, tasks.multiply, x, *shared))

    def reflect(self, x: Tall[Array], blocked: bool = False) -> Array:
        self._reflected, self._gathered = x, None
        if not blocked:  # it is squarish, and so only a few times the size of R
            graph = Graph(self._rows)
            shares = graph.compute(
                [graph.task(tasks.joined, *pair) for pair in zip(self._rows.shares, self._settings, strict=True)]
            )
            with np.errstate(all="ignore"):
                self._gathered = Whole(tasks.joined(list(zip(*shares, strict=True))), x, self.shape, self.dtype)
            return self._gathered.r
        self._r = np.asarray(self._sum(tasks.merged_r, tasks.reflect, x))
        return self._r

    def _descend(self, graph: Graph, rotation: Array | None) -> tuple[list[Lazy], list[Lazy]]:
        """Each chunk's R, and what its Q is multiplied by. The first tree is not kept, as it grows with the chunks."""
        if len(self._rows.spans) == 1:
            return [self._r], [rotation]
        leaves = triangles = graph.firsts(self._each(graph, tasks.reflect, self._reflected))
        levels = []
        while len(triangles) > 1:
            levels.append([(graph.task(tasks.merge, *group), len(group)) for group in in_groups(triangles)])
            triangles = graph.firsts([node for node, _ in levels[-1]])
        top = np.eye(min(self.shape)) if rotation is None else rotation
        factors = [graph.task(tasks.root_factor, triangles[0], self._r, self.dtype, top)]
        for level in reversed(levels):
            pairs = zip(level, factors, strict=True)
            factors = [
                graph.task(tasks.descend, node, k, factor) for (node, count), factor in pairs for k in range(count)
            ]
        return leaves, factors

    def audit(self, r: Array, rotation: Array | None) -> Audit[Array] | None:
        if len(self._rows.spans) == 1 or not r.size:
            return None
        graph = Graph(self._rows)
        terms = self._each(
            graph, tasks.audit, self._reflected, *self._descend(graph, rotation), self._for_all(graph, r)
        )
        total: AuditSum = self._reduce(graph, tasks.add, terms)
        return total.finish()

    def expand(self, rotation: Array | None) -> None:
        if self._gathered is not None and self._q is not None:
            q = np.empty(self._q.shape, self._q.dtype)
            with np.errstate(all="ignore"):
                self._gathered.expand(rotation, q)
            self._q.array = dask.array.from_array(q, (self._rows.heights, q.shape[1:]), name=False)
            return
        graph = Graph(self._rows)
        self._give(graph, self._each(graph, tasks.expand, self._reflected, *self._descend(graph, rotation)))
