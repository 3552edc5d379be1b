"""Making an error on one MPI rank an error on all, so that none is left waiting."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from ..errors import BackendError, InputError, InputTypeError, MrcqrError

ALONE = nullcontext()


class Failure(NamedTuple):
    """An error in a form that is sure to survive pickling."""

    kind: type[MrcqrError]
    message: str

    @staticmethod
    def of(error: Exception, rank: int) -> Failure:
        if isinstance(error, MrcqrError):
            return Failure(type(error), f"on rank {rank}: {error}")
        return Failure(BackendError, f"on rank {rank}: {error!r}")

    def error(self) -> MrcqrError:
        return self.kind(self.message)


def together(comm: Any, job: str = "") -> AbstractContextManager[None]:
    """Run a block that does not communicate; if it raises on any rank, raise on every rank.

    A public function's first block gives its name, which must be the same on all ranks.
    """
    if comm is None:
        return ALONE
    if not hasattr(comm, "allgather"):
        raise InputTypeError(f"comm is a {type(comm).__name__}; pass an mpi4py communicator such as MPI.COMM_WORLD")
    return _together(comm, job)


@contextmanager
def _together(comm: Any, job: str) -> Iterator[None]:
    cause = None
    try:
        yield
    except Exception as error:
        cause = error
    everyones = comm.allgather((job, None if cause is None else Failure.of(cause, comm.Get_rank())))
    for rank, (theirs, failure) in enumerate(everyones):
        if failure is not None:
            raise failure.error() from cause
        if theirs != everyones[0][0]:
            raise InputError(f"rank 0 called {everyones[0][0]} and rank {rank} {theirs}; make the same calls on all")
