"""The exceptions mrcqr raises. Each is also the built-in kind that NumPy users would catch."""

from typing import Any

from numpy.linalg import LinAlgError


class MrcqrError(Exception):
    """Base of every error raised by mrcqr.

    Examples
    --------
    >>> import mrcqr
    >>> try:
    ...     mrcqr.qr("text")
    ... except mrcqr.MrcqrError as error:
    ...     print(type(error).__name__)
    InputTypeError
    """


class InputError(MrcqrError, LinAlgError, ValueError):
    """An array, option or file was refused. Nothing has been overwritten.

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.qr([[float("nan")]])
    Traceback (most recent call last):
    mrcqr.errors.InputError: the matrix holds NaN or Inf, first in column 0; ...
    """

    _refusal: Any = None  # what is wrong, if it is one column: see base/refusals.py


class InputTypeError(InputError, TypeError):
    """An argument has a type or dtype that cannot be used.

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.qr([[1.0]], seed=0.5)
    Traceback (most recent call last):
    mrcqr.errors.InputTypeError: seed must be an integer, ...
    """


class AccuracyError(MrcqrError, LinAlgError):
    """A method that was asked for by name, or an unchecked call, did not keep the accuracy guarantee.

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.qr([[1.0, 1.0]] * 4, method="cholqr")
    Traceback (most recent call last):
    mrcqr.errors.AccuracyError: method='cholqr' cannot factor this matrix: ...
    """


class PlanClosedError(MrcqrError, RuntimeError, ValueError):
    """The plan was used after `close()`.

    Examples
    --------
    >>> import mrcqr
    >>> plan = mrcqr.Plan((1, 1))
    >>> plan.close()
    >>> plan.factor([[1.0]])
    Traceback (most recent call last):
    mrcqr.errors.PlanClosedError: this plan is closed; ...
    """


class BackendError(MrcqrError, RuntimeError):
    """A device or library is missing, or one of its calls failed.

    Examples
    --------
    >>> import mrcqr
    >>> try:
    ...     plan = mrcqr.Plan((1000, 4), device="cuda")
    ... except mrcqr.BackendError:
    ...     plan = mrcqr.Plan((1000, 4))
    >>> plan.close()
    """


class OutOfMemoryError(MrcqrError, MemoryError):
    """The device cannot hold a workspace or a result. Work in place, or set `workspace_limit`.

    Examples
    --------
    >>> import mrcqr
    >>> issubclass(mrcqr.OutOfMemoryError, MemoryError)
    True
    """


class RankWarning(UserWarning):
    """`lstsq` fitted a column so small beside the others that it may be rounding noise.

    Examples
    --------
    >>> import mrcqr, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as said:
    ...     _ = mrcqr.lstsq([[1, 0], [0, 1e-15], [1, 0]], [1, 1, 1])
    >>> said[0].category.__name__
    'RankWarning'
    """

    _suspects: Any = None  # the columns, for a caller that has its own names for them
