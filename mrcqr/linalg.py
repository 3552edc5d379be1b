"""`numpy.linalg`, with faster `qr`, `lstsq` and `svd`. Every other name is NumPy's own.

The one difference is signs. Whatever we cannot speed up, or would refuse, goes to NumPy, which hands an array of
another library on to that library.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import lstsq as _their_lstsq  # bound now, as a caller may patch ours into NumPy
from numpy.linalg import qr as _their_qr
from numpy.linalg import svd as _their_svd

from .backend import DType
from .base.dense import real_type, wide
from .dropins.crossovers import gains_on_lstsq, gains_on_svd
from .dropins.shared import fix_signs, host_factors, passed_through
from .errors import AccuracyError, InputError
from .inputs.inspection import is_row_major, working_dtype
from .methods.limits import GUARANTEE, epsilon
from .solvers.lstsq import lstsq as _our_lstsq
from .solvers.qr import qr as _our_qr
from .solvers.svd import svd as _our_svd

__all__, __getattr__, __dir__ = passed_through(np.linalg, __name__)

# NumPy does not export them.
QRResult: Any = type(_their_qr(np.ones((1, 1))))
SVDResult: Any = type(_their_svd(np.ones((1, 1))))


class _Taken(NamedTuple):
    array: Any
    wrap: Callable[[Any], Any]  # gives a result the input's subclass
    dtype: DType  # of the results

    def widened(self) -> Any:
        """NumPy works in double precision whatever the type, and CuPy does not."""
        stays = _is_cupys(self.array) or self.dtype == wide(self.dtype)
        return self.array if stays else self.array.astype(wide(self.dtype))

    def result(self, found: Any) -> Any:
        return self.wrap(_rounded(found, self.dtype))


def _taken(given: Any) -> _Taken | None:
    """None unless it is NumPy's or CuPy's kind of array, of a type that they take."""
    if type(given) is np.ndarray or _is_cupys(given):
        array, wrap = given, lambda result: result
    elif hasattr(given, "__array_function__") and not _dispatches_as_ndarray(given):
        return None
    else:
        array = np.asarray(given)
        wrap = getattr(given, "__array_wrap__", array.__array_wrap__)
    is_usual = array.dtype.char in "fdFD" or array.dtype.kind in "biu"
    return _Taken(array, wrap, working_dtype(array.dtype, "a")) if is_usual else None


def _rounded(result: Any, dtype: DType) -> Any:
    if result.dtype == dtype:
        return result
    with np.errstate(over="ignore"):
        return result.astype(dtype)


def _is_cupys(array: object) -> bool:
    return type(array) is not np.ndarray and type(array).__module__.partition(".")[0] == "cupy"


def _dispatches_as_ndarray(array: Any) -> bool:
    return bool(type(array).__array_function__ is np.ndarray.__array_function__)


def qr(a: Any, mode: str = "reduced") -> Any:
    """As `numpy.linalg.qr`. In the modes "reduced" and "r", R's diagonal is non-negative.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    mode
        "reduced" or "r"; "complete" and "raw" are left to the array's library.

    Returns
    -------
    QRResult or array
        NumPy's `QRResult(Q, R)`, or R alone with mode="r". NaN in `a` gives NaN, as in NumPy.

    Raises
    ------
    LinAlgError, TypeError, ValueError
        As NumPy does.

    Examples
    --------
    >>> from mrcqr import linalg
    >>> linalg.qr([[3.0], [4.0]]).R
    array([[5.]])
    """
    flags: Any = () if mode == "reduced" else (mode,)  # Dask knows of none
    if mode not in ("reduced", "r") or (taken := _taken(a)) is None or len(taken.array.shape) < 2:
        return _their_qr(a, *flags)
    array = taken.array
    if _is_cupys(array):
        with suppress(InputError, AccuracyError):
            return _our_qr(array, "r") if flags else QRResult(*_our_qr(array))
        return _their_qr(a, *flags)
    found = host_factors(array, wide(taken.dtype), not flags, is_row_major(array))
    if found is None:
        found = (None, _their_qr(array, "r")) if flags else _their_qr(array)
        fix_signs(*found)
    return taken.result(found[1]) if flags else QRResult(*map(taken.result, found))


def svd(a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False) -> Any:
    """As `numpy.linalg.svd`. It is faster for tall matrices, with full_matrices=False or compute_uv=False.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    full_matrices
        True, the default, leaves the call to NumPy unless `compute_uv` is False.
    compute_uv
        If False, only the singular values are found.
    hermitian
        True leaves the call to NumPy.

    Returns
    -------
    SVDResult or array
        NumPy's `SVDResult(U, S, Vh)`, or S alone with compute_uv=False.

    Raises
    ------
    LinAlgError, TypeError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> linalg.svd(np.eye(10_000, 2) * [2, 3], full_matrices=False).S
    array([3., 2.])
    """
    if not (hermitian or (full_matrices and compute_uv)) and (taken := _taken(a)) is not None:
        real = real_type(taken.dtype)
        with suppress(InputError, AccuracyError):
            if gains_on_svd(taken.array, wide(taken.dtype)):
                if not compute_uv:
                    return _rounded(_our_svd(taken.widened(), compute_uv=False), real)
                u, values, vh = _our_svd(taken.widened())
                return SVDResult(taken.result(u), _rounded(values, real), taken.result(vh))
    flags: Any = (full_matrices, compute_uv)
    if hermitian:  # which CuPy does not know of
        flags += (hermitian,)
    return _their_svd(a, *flags)


def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Any, Any, Any, Any]:
    """As `numpy.linalg.lstsq`, with its rank rule.

    Parameters
    ----------
    a : array_like
        (m, n).
    b : array_like
        (m,) or (m, k). NaN in one column spoils only that column of x.
    rcond
        Singular values below `rcond` times the largest count as zero; by default max(m, n) eps.

    Returns
    -------
    x, residuals, rank, s : array
        As in NumPy.

    Raises
    ------
    LinAlgError, TypeError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> t = np.linspace(0, 1, 10_000)
    >>> linalg.lstsq(np.vander(t, 2), 3 * t + 1)[0].round(6)
    array([3., 1.])
    """
    left, right = _taken(a), _taken(b)
    if left and right and _is_cupys(a) == _is_cupys(b):
        dtype = np.promote_types(left.dtype, right.dtype)
        with suppress(InputError, AccuracyError):
            # A wider b makes the work wider, and `a` is converted a panel at a time.
            if (
                gains_on_lstsq(left.array, right.array, wide(dtype))
                and (fit := _fit(left.array, right.widened(), rcond)) is not None
            ):
                x, residuals, rank, values = fit
                x = right.wrap(_rounded(x, dtype))
                residuals = right.wrap(_rounded(residuals, real_type(dtype)))
                return x, residuals, np.int32(rank), _rounded(values, real_type(dtype))
    return _their_lstsq(a, b, rcond)


def _fit(a: Any, b: Any, rcond: Any) -> tuple[Any, Any, int, Any] | None:
    """None where the rank hangs on LAPACK's own rounding."""
    rounding = GUARANTEE * epsilon(np.dtype(float))
    if isinstance(rcond, int | float | np.integer | np.floating) and not 0 < rcond < 1:
        rcond = -1  # LAPACK takes eps for all of these
    spoiled: Any = None
    try:
        x, residuals, rank, values = _our_lstsq(a, b, rcond, scale=False)
    except InputError:
        if len(b.shape) not in (1, 2) or not (spoiled := ~np.isfinite(b).all(axis=0)).any():
            raise
        x, residuals, rank, values = _our_lstsq(a, np.where(spoiled, np.zeros_like(b, shape=()), b), rcond, scale=False)
    if rcond is not None and rcond < rounding and len(values) and not values[-1] > rounding * values[0]:
        return None
    if spoiled is not None:
        x[..., spoiled] = np.nan
        residuals[np.atleast_1d(spoiled)[: len(residuals)]] = np.nan
    return x, residuals, rank, values
