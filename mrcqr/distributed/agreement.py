"""Making an error on one MPI rank an error on all, so that none is left waiting."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ..errors import BackendError, InputTypeError, MrcqrError

_ALONE = nullcontext()


def together(comm: Any) -> AbstractContextManager[None]:
    """Run a block that does not communicate; if it raises on any rank, raise on every rank."""
    if comm is None:
        return _ALONE
    if not hasattr(comm, "allgather"):
        raise InputTypeError(f"comm is a {type(comm).__name__}; pass an mpi4py communicator such as MPI.COMM_WORLD")
    return _together(comm)


@contextmanager
def _together(comm: Any) -> Iterator[None]:
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    raise_if_any(comm, failure)


def raise_if_any(comm: Any, failure: Exception | None) -> None:
    """Collective. Raises the first failing rank's error on every rank."""
    described: tuple[type[Exception], str] | None = None
    if isinstance(failure, MrcqrError):
        described = type(failure), str(failure)
    elif failure is not None:
        described = BackendError, repr(failure)
    for rank, found in enumerate(comm.allgather(described)):
        if found is not None:
            raise found[0](f"on rank {rank}: {found[1]}") from failure
