"""The exceptions mrcqr raises. Each is also the built-in kind that NumPy users would catch."""

from numpy.linalg import LinAlgError


class MrcqrError(Exception):
    """Base of every error raised by mrcqr."""


class InputError(MrcqrError, LinAlgError, ValueError):
    """An array, option or file was refused. Nothing has been overwritten."""

    _column: int | None = None  # of the factored matrix, for a solver to say which of its arguments that is


class InputTypeError(InputError, TypeError):
    """An argument has a type or dtype that cannot be used."""


class AccuracyError(MrcqrError, LinAlgError):
    """A named method or an unchecked call did not keep the accuracy promise."""


class PlanClosedError(MrcqrError, RuntimeError, ValueError):
    """The plan was used after `close()`."""


class BackendError(MrcqrError, RuntimeError):
    """A device or library is missing, or one of its calls failed."""


class OutOfMemoryError(MrcqrError, MemoryError):
    """The device cannot hold a workspace or a result."""


class RankWarning(UserWarning):
    """`lstsq` fitted a column so small beside the others that it may be rounding noise."""


def column_error(message: str, column: int) -> InputError:
    error = InputError(message)
    error._column = column
    return error
