"""The TSQR tree across MPI ranks: binary, with triangles going up and their rows of Q coming down."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array
from ..base.dense import merge_triangles
from .ranks import Failure, Ranks


@contextmanager
def _private(comm: Any) -> Iterator[Any]:
    """Our messages must not match the application's receives."""
    duplicate = comm.Dup()
    try:
        yield duplicate
    finally:
        duplicate.Free()


class TsqrTree:
    """Making one is collective; `r` is then the R of all rows on rank 0. Triangles may have fewer than n rows."""

    def __init__(self, ranks: Ranks, triangle: Array) -> None:
        self._ranks = ranks
        self._comm = comm = ranks.channel
        rank, size = comm.Get_rank(), comm.Get_size()
        self._parent = rank & (rank - 1) if rank else None
        self._merges: list[tuple[int, list[Array]]] = []
        self.r: Array | Failure = triangle  # a failure travels on, so that no rank is left waiting
        with _private(comm) as channel:
            step = 1
            while rank % (2 * step) == 0 and step < size:
                if rank + step < size:
                    self.r = self._attempt(partial(self._merge, rank + step), self.r, channel.recv(source=rank + step))
                step *= 2
            if self._parent is not None:
                channel.send(self.r, self._parent)

    def _merge(self, child: int, ours: Array, theirs: Array) -> Array:
        r, rotations = merge_triangles([ours, theirs])
        self._merges.append((child, rotations))
        return r

    def _attempt(self, step: Callable[[Array, Array], Array], left: Any, right: Any) -> Array | Failure:
        try:
            return next((x for x in (left, right) if isinstance(x, Failure)), None) or step(left, right)
        except Exception as error:
            return Failure.of(error, self._comm.Get_rank())

    def descend(self, top: Array) -> Array:
        """Collective. What this rank's own Q must be multiplied by, given that factor for the root."""
        with _private(self._comm) as channel:
            factor: Array | Failure = top if self._parent is None else channel.recv(source=self._parent)
            for child, (ours, theirs) in reversed(self._merges):
                channel.send(self._attempt(np.matmul, theirs, factor), child)
                factor = self._attempt(np.matmul, ours, factor)
        return self._ranks.unless_any_failed(factor)
