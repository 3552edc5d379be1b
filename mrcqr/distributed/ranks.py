"""The two ways in which MPI ranks talk during a call: a sum over all, and a broadcast from rank 0.

A failure travels in the place of a value, so that every rank raises and none is left waiting.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..backend import T
from ..errors import InputError
from .agreement import Failure


class Ranks:
    def __init__(self, comm: Any) -> None:
        self._comm, self.rank = comm, int(comm.Get_rank())
        self.check = True  # that of the call in progress, on which the ranks must agree
        self._communicated = True

    @contextmanager
    def call(self) -> Iterator[None]:
        """A rank that refuses its arguments says so in the first reduction, which saves a round of checking."""
        self._communicated = False
        try:
            yield
        except Exception as error:
            if not self._communicated:
                self._comm.allreduce(Failure.of(error, self.rank), _first_failure)
            raise

    def add_up(self, step: object, compute: Callable[[], Any], combine: Callable[[Any, Any], Any] = np.add) -> Any:
        """One reduction. mpi4py reduces objects up a fixed tree and broadcasts, so all ranks get the same bits."""

        def merge(first: Any, second: Any) -> Any:
            if isinstance(first, Failure) or isinstance(second, Failure):
                return _first_failure(first, second)
            if first[0] != second[0] or np.shape(first[1]) != np.shape(second[1]):
                return Failure(
                    InputError,
                    "the ranks made different calls; give all the same `check` and column counts, "
                    "and weights to all or none",
                )
            with np.errstate(all="ignore"):
                return first[0], combine(first[1], second[1])

        cause = None
        try:
            mine: Any = ((step, self.check), compute())
        except Exception as error:
            cause, mine = error, Failure.of(error, self.rank)
        self._communicated = True
        total = self._comm.allreduce(mine, merge)
        if isinstance(total, Failure):
            raise total.error() from cause
        return total[1]

    def once(self, compute: Callable[[], T]) -> T:
        value: T | Failure | None = None
        if self.rank == 0:
            try:
                value = compute()
            except Exception as error:
                value = Failure.of(error, 0)
        shared: T | Failure = self._comm.bcast(value)
        if isinstance(shared, Failure):
            raise shared.error()
        return shared


def _first_failure(first: Any, second: Any) -> Any:
    return first if isinstance(first, Failure) else second
