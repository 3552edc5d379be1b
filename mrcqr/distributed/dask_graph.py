"""Tasks over the row chunks of Dask arrays. Built directly, as `dask.delayed` costs more than a small chunk's work."""

from __future__ import annotations

import itertools
import operator
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from ..backend import DType
from ..inputs.streamed import merged_edges

Lazy = Any
_FAN_IN = 8
_SAMPLED_ONE_IN = 8
_LEAST_BYTES = 2**21  # smaller chunks go to a task together


def in_groups(items: Sequence[Lazy]) -> list[Sequence[Lazy]]:
    return [items[start : start + _FAN_IN] for start in range(0, len(items), _FAN_IN)]


class Rows:
    """Arrays side by side, with the same row chunks and one chunk across, cut into the shares of single tasks."""

    def __init__(self, arrays: Sequence[Any], fuses: bool = True) -> None:
        self.heights = arrays[0].chunks[0]
        row_bytes = sum(array.shape[1] * array.dtype.itemsize for array in arrays)
        edges = merged_edges(self.heights, max(_LEAST_BYTES // max(row_bytes, 1), 1))
        self.spans = list(itertools.pairwise(edges)) or [(0, 0)]
        self.starts = np.cumsum([0, *self.heights]).tolist()
        # Each chunk's share. An empty one at the end belongs to the last.
        self.owners = np.minimum(np.searchsorted(edges, self.starts[:-1], "right"), len(self.spans)) - 1
        chunks_by_share = np.split(np.arange(len(self.heights)), self.owners.searchsorted(range(1, len(self.spans))))
        self.shares = [
            List(*[List(*[TaskRef((array.name, k, 0)) for k in chunks.tolist()]) for array in arrays])
            for chunks in chunks_by_share
        ]
        self.arrays, self.scheduler = arrays, get_scheduler(collections=arrays)
        # Once, for all passes.
        whole = HighLevelGraph.merge(*[array.dask for array in arrays])
        keys = [array.__dask_keys__() for array in arrays]
        is_stored = all(len(array.dask.layers) == 1 for array in arrays)
        self.graph = whole if is_stored or not fuses else dask.array.Array.__dask_optimize__(whole, keys)
        self.kept: dict[Any, DataNode] = {}

    def keep_a_lone_share(self) -> None:
        """One task would hold all of it anyway, so in this process it is computed once for the call's passes."""
        is_local = self.scheduler in (dask.threaded.get, dask.get)
        if len(self.spans) == 1 and is_local and not self.kept and not _is_in_memory(self.arrays[0]):
            keys = [key for array in self.arrays for (key,) in array.__dask_keys__()]
            chunks = self.scheduler(self.graph, keys)
            self.kept = {key: DataNode(key, chunk) for key, chunk in zip(keys, chunks, strict=True)}

    def give_back(self) -> None:
        self.kept = {}

    def worth_sampling(self, rows: int) -> list[int]:
        """The shares to draw so many rows from. Chunks that must be computed or read are mostly spared.

        If those few are unlike the rest, the accuracy check asks for the pass that was saved.
        """
        count = len(self.spans)
        few = -(-count // _SAMPLED_ONE_IN)
        some = [(2 * k + 1) * count // (2 * few) for k in range(few)]
        is_enough = sum(self.spans[k][1] - self.spans[k][0] for k in some) >= rows
        return some if is_enough and not _is_in_memory(self.arrays[0]) else list(range(count))


def _is_in_memory(array: Any) -> bool:
    layer = array.dask.layers.get(array.name)
    first = layer.get((array.name, 0, 0)) if layer is not None and layer.is_materialized() else None
    return isinstance(first, np.ndarray | DataNode | TaskRef)  # a cluster's Future is the last


class Graph:
    def __init__(self, rows: Rows) -> None:
        self._rows, self._token = rows, uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}

    def _key(self, name: str) -> tuple[str, int]:
        return f"mrcqr-{name.strip('_')}-{self._token}", len(self._tasks)

    def task(self, function: Callable[..., Any], *arguments: object, name: str = "") -> Lazy:
        key = self._key(name or function.__name__)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def shared(self, value: object) -> Lazy:
        """A value that many tasks use, so that it is serialised once."""
        key = self._key("shared")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def firsts(self, pairs: Sequence[Lazy]) -> list[Lazy]:
        return [self.task(operator.getitem, pair, 0) for pair in pairs]

    def reduced(self, combine: Callable[..., Any], terms: Sequence[Lazy], *leading: object) -> Lazy:
        while len(terms) > 1:
            terms = [self.task(combine, *leading, *group) for group in in_groups(terms)]
        return terms[0]

    def _whole(self, name: str) -> HighLevelGraph:
        below = self._rows.graph
        if not isinstance(below, HighLevelGraph):
            below = HighLevelGraph({f"input-{self._token}": below}, {f"input-{self._token}": set()})
        return HighLevelGraph({**below.layers, name: self._tasks}, {**below.dependencies, name: set(below.layers)})

    def compute(self, wanted: Sequence[Lazy]) -> Sequence[Any]:
        graph = self._rows.kept | self._tasks if self._rows.kept else self._whole(self._token)
        values: Sequence[Any] = self._rows.scheduler(graph, [lazy.key for lazy in wanted])
        return values

    def array(self, marked_shares: Sequence[Lazy], columns: int, dtype: DType) -> Any:
        """From tasks that give pairs, whose first item is a share's rows. It has the input's row chunks."""
        rows, name = self._rows, f"mrcqr-q-{self._token}"
        counts = np.bincount(rows.owners)
        for k, owner in enumerate(rows.owners.tolist()):
            start, stop = (edge - rows.spans[owner][0] for edge in rows.starts[k : k + 2])
            marked = marked_shares[owner] if counts[owner] > 1 else self._tasks.pop(marked_shares[owner].key)
            self._tasks[name, k, 0] = Task((name, k, 0), _rows_of, marked, start, stop)
        return dask.array.Array(self._whole(name), name, (rows.heights, (columns,)), meta=np.empty((0, 0), dtype))


def _rows_of(marked: tuple[Any, object], start: int, stop: int) -> Any:
    return marked[0][start:stop]
