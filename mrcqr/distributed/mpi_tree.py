"""The TSQR tree across MPI ranks: binary, with triangles going up and their rows of Q coming down."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..backend import Array
from ..dense import merge_triangles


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

    def __init__(self, comm: Any, triangle: Array) -> None:
        self._comm = comm
        rank, size = comm.Get_rank(), comm.Get_size()
        self._parent = rank & (rank - 1) if rank else None
        self._merges: list[tuple[int, list[Array]]] = []
        self.r = triangle
        with _private(comm) as channel:
            step = 1
            while rank % (2 * step) == 0 and step < size:
                if rank + step < size:
                    self.r, rotations = merge_triangles([self.r, channel.recv(source=rank + step)])
                    self._merges.append((rank + step, rotations))
                step *= 2
            if self._parent is not None:
                channel.send(self.r, self._parent)

    def descend(self, top: Array) -> Array:
        """Collective. What this rank's own Q must be multiplied by, given that factor for the root."""
        with _private(self._comm) as channel:
            factor = top if self._parent is None else channel.recv(source=self._parent)
            for child, (ours, theirs) in reversed(self._merges):
                channel.send(theirs @ factor, child)
                factor = ours @ factor
        return factor
