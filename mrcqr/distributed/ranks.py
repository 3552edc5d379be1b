"""How ranks talk during a call, such that an error on one rank is an error on all and none is left waiting.

After any work of its own, a rank's next message is a reduction, and all reductions have one form. So a rank that fails
need not know what the others are about to do: it sends its failure in the place of its next term. A call ends with one
more reduction, for the failures of its last steps.
"""

from __future__ import annotations

import operator
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..backend import Arrays, Operand, T
from ..base.shards import Shards
from ..errors import BackendError, InputError, InputTypeError, MrcqrError
from .process_groups import ProcessGroups, is_process_group

_FUNCTION = "the function"


class Failure(NamedTuple):
    """An error in a form that is sure to survive pickling."""

    kind: type[MrcqrError]
    message: str
    rank: int | None = None  # the first that it happened on; None for a difference between ranks
    times: int = 1  # that it happened, on as many ranks

    @staticmethod
    def of(error: Exception, rank: int) -> Failure:
        if isinstance(error, MrcqrError):
            return Failure(type(error), str(error), rank)
        return Failure(BackendError, repr(error), rank)

    def error(self) -> MrcqrError:
        return self.kind(self.message if self.rank is None else f"on rank {self.rank}: {self.message}")


class _Term(NamedTuple):
    rank: int
    facts: Mapping[str, object]  # that have been named since the last reduction
    step: object
    value: Any


class Ranks(Shards):
    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "allreduce"):
            raise InputTypeError(
                f"comm is a {type(comm).__name__}; pass an mpi4py communicator such as MPI.COMM_WORLD, "
                "or a process group of torch.distributed that this rank belongs to"
            )
        self.comm, self.channel = comm, ProcessGroups([comm]) if is_process_group(comm) else comm
        self.index, self._size = int(self.channel.Get_rank()), int(self.channel.Get_size())
        self.first_row = 0  # of this rank's, once the ranks have counted their rows
        self.check = True  # that of the factorization in progress, on which the ranks must agree
        self._facts: dict[str, object] = {}
        self._is_awaited = self._closes = False

    def begin(self, function: str, closes: bool) -> None:
        """A call that does not close saves its last reduction, and shares a failure only up to its first."""
        self._facts, self.check = {_FUNCTION: function}, True
        self._is_awaited, self._closes = True, closes

    def end(self, error: BaseException | None) -> None:
        """Raises what any rank has failed with, unless all of them are raising it already."""
        if error is None and self._closes:
            self.reduce("the end", int)
        elif isinstance(error, Exception) and self._is_awaited:
            self._is_awaited = False
            failure = self.channel.allreduce(Failure.of(error, self.index), _first_failure)
            if failure.times < self._size:
                raise failure.error() from error

    def require_same(self, facts: Mapping[str, object]) -> None:
        self._facts.update(facts)

    def reduce(self, step: object, compute: Callable[[], Any], combine: Callable[[Any, Any], Any] = np.add) -> Any:
        """Objects are reduced in a fixed order and broadcast, so all ranks get the same bits."""

        def merge(first: _Term | Failure, second: _Term | Failure) -> _Term | Failure:
            if isinstance(first, Failure) or isinstance(second, Failure):
                return _first_failure(first, second)
            if difference := _difference(first, second):
                return Failure(InputError, difference)
            with np.errstate(all="ignore"):
                return first._replace(value=combine(first.value, second.value))

        cause = None
        try:
            mine: _Term | Failure = _Term(self.index, self._facts, (step, self.check), compute())
        except Exception as error:
            cause, mine = error, Failure.of(error, self.index)
        self._facts, self._is_awaited = {}, False
        total = self.channel.allreduce(mine, merge)
        if isinstance(total, Failure):
            raise total.error() from cause
        self._is_awaited = self._closes
        return total.value

    def unless_any_failed(self, mine: T | Failure) -> T:
        """For a step that has passed failures along itself."""
        for theirs in self.gather(mine if isinstance(mine, Failure) else None):
            if theirs is not None:
                self._is_awaited = False
                raise theirs.error()
        assert not isinstance(mine, Failure)
        return mine

    def add_up(self, compute: Callable[[], T]) -> T:
        total: T = self.reduce("sum", compute)
        return total

    def gather(self, value: T) -> list[T]:
        by_rank = self.reduce("gather", lambda: {self.index: value}, operator.or_)
        return [by_rank[rank] for rank in range(self._size)]

    def once(self, compute: Callable[[], T]) -> T:
        value: T = self.reduce("once", lambda: {} if self.index else {0: compute()}, operator.or_)[0]
        return value

    def broadcast(self, compute: Callable[[], T]) -> T:
        """`once` at half the latency, for the small steps that follow a reduction with no sweep in between."""
        value: T | Failure | None = None
        if self.index == 0:
            try:
                value = compute()
            except Exception as error:
                value = Failure.of(error, 0)
        shared: T | Failure = self.channel.bcast(value)
        if isinstance(shared, Failure):
            self._is_awaited = False
            raise shared.error()
        return shared

    def with_total(
        self, arrays: Arrays, compute: Callable[[], Operand], job: Callable[[Operand, Operand], T]
    ) -> tuple[T, Operand]:
        total = self.add_up(lambda: arrays.gather(compute()))

        def on_one_rank() -> tuple[T, Any]:
            out = arrays.empty(total.shape)
            return job(arrays.upload(total), out), arrays.download(out)

        found, written = self.once(on_one_rank)
        return found, arrays.upload(written)


def _first_failure(first: Any, second: Any) -> Failure:
    failure, *others = [term for term in (first, second) if isinstance(term, Failure)]
    if others and others[0][:2] == failure[:2]:
        return failure._replace(times=failure.times + others[0].times)
    return failure


def _difference(first: _Term, second: _Term) -> str | None:
    for name in {**first.facts, **second.facts}:
        values = first.facts.get(name), second.facts.get(name)
        if values[0] != values[1]:
            one, other = (textwrap.shorten(str(value), 60) for value in values)
            fix = "make the same calls on all" if name == _FUNCTION else "make them agree"
            return f"{name} is {one} on rank {first.rank} and {other} on rank {second.rank}; {fix}"
    if first.step != second.step or np.shape(first.value) != np.shape(second.value):
        return "the ranks made different calls; give all the same `check` and options, and weights to all or none"
    return None
