"""Making an error on one MPI rank an error on all, so that none is left waiting."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from ..errors import BackendError, InputTypeError, MrcqrError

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


def together(comm: Any) -> AbstractContextManager[None]:
    """Run a block that does not communicate; if it raises on any rank, raise on every rank."""
    if comm is None:
        return ALONE
    if not hasattr(comm, "allgather"):
        raise InputTypeError(f"comm is a {type(comm).__name__}; pass an mpi4py communicator such as MPI.COMM_WORLD")
    return _together(comm)


@contextmanager
def _together(comm: Any) -> Iterator[None]:
    cause = None
    try:
        yield
    except Exception as error:
        cause = error
    for failure in comm.allgather(None if cause is None else Failure.of(cause, comm.Get_rank())):
        if failure is not None:
            raise failure.error() from cause
