"""`numpy.linalg`, with faster `qr`, `lstsq`, `svd`, and the functions that rest on an SVD.

Every other name is NumPy's own. The one difference is signs. Whatever we cannot speed up, or would refuse, goes to
NumPy, which hands an array of another library on to that library.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import cond as _their_cond  # bound now, as a caller may patch ours into NumPy
from numpy.linalg import lstsq as _their_lstsq
from numpy.linalg import matrix_norm as _their_matrix_norm
from numpy.linalg import matrix_rank as _their_matrix_rank
from numpy.linalg import norm as _their_norm
from numpy.linalg import pinv as _their_pinv
from numpy.linalg import qr as _their_qr
from numpy.linalg import svd as _their_svd
from numpy.linalg import svdvals as _their_svdvals

from .backend import DType
from .base.dense import real_type, wide
from .dropins import spectra
from .dropins.crossovers import gains_on_lstsq
from .dropins.shared import fix_signs, host_factors, passed_through
from .errors import AccuracyError, InputError
from .inputs.inspection import is_row_major, working_dtype
from .methods.limits import GUARANTEE, epsilon
from .solvers.lstsq import lstsq as _our_lstsq
from .solvers.qr import qr as _our_qr

__all__, __getattr__, __dir__ = passed_through(np.linalg, __name__)

# NumPy does not export them.
QRResult: Any = type(_their_qr(np.ones((1, 1))))
SVDResult: Any = type(_their_svd(np.ones((1, 1))))
_NO_RTOL = inspect.signature(_their_pinv).parameters["rtol"].default


class _Taken(NamedTuple):
    array: Any
    wrap: Callable[[Any], Any]  # gives a result the input's subclass
    dtype: DType  # of the results

    @property
    def working(self) -> DType:
        """NumPy works in double precision whatever the type, and CuPy does not."""
        return self.dtype if _is_cupys(self.array) else wide(self.dtype)

    def widened(self) -> Any:
        return self.array if self.working == self.dtype else self.array.astype(self.working)

    def singular_values(self, cut_off: spectra.CutOff | None = None) -> Any:
        values = spectra.singular_values(self.array, self.working, cut_off)
        return None if values is None else _rounded(values, real_type(self.dtype))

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


def _taken_on_host(given: Any) -> _Taken | None:
    return None if _is_cupys(given) else _taken(given)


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
    """As `numpy.linalg.svd`. It is faster for tall and wide matrices, with full_matrices=False or compute_uv=False.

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
        if not compute_uv and (values := taken.singular_values()) is not None:
            return values
        if compute_uv and (found := spectra.thin_svd(taken.array, taken.working)) is not None:
            return SVDResult(taken.result(found.U), _rounded(found.S, real_type(taken.dtype)), taken.result(found.Vh))
    flags: Any = (full_matrices, compute_uv)
    if hermitian:  # which CuPy does not know of
        flags += (hermitian,)
    return _their_svd(a, *flags)


def svdvals(x: Any, /) -> Any:
    """As `numpy.linalg.svdvals`.

    Parameters
    ----------
    x : array_like
        (..., m, n).

    Returns
    -------
    array
        The singular values, the largest first.

    Raises
    ------
    LinAlgError, TypeError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> linalg.svdvals(np.eye(2, 10_000) * [[2], [3]])
    array([3., 2.])
    """
    values = (taken := _taken(x)) and taken.singular_values()
    return _their_svdvals(x) if values is None else values


def cond(x: Any, p: Any = None) -> Any:
    """As `numpy.linalg.cond`. A matrix that is singular to working precision is left to NumPy.

    Parameters
    ----------
    x : array_like
        (..., m, n).
    p
        None, 2 or -2. The other norms need a square matrix, and are left to NumPy.

    Returns
    -------
    number or array
        The largest singular value over the least, or for p=-2 the reciprocal of that.

    Raises
    ------
    LinAlgError, TypeError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> float(linalg.cond(np.eye(10_000, 2) * [2, 3]))
    1.5
    """
    is_spectral = p is None or (spectra.is_spectral(p) and p != "nuc")
    values = is_spectral and (taken := _taken_on_host(x)) and taken.singular_values(spectra.CutOff())
    if not isinstance(values, np.ndarray):
        return _their_cond(x, p)
    with np.errstate(all="ignore"):
        return values[..., -1] / values[..., 0] if p == -2 else values[..., 0] / values[..., -1]


def matrix_rank(A: Any, tol: Any = None, hermitian: bool = False, *, rtol: Any = None) -> Any:
    """As `numpy.linalg.matrix_rank`. A rank that rounding could decide is left to NumPy.

    Parameters
    ----------
    A : array_like
        (..., m, n).
    tol : float or array_like, optional
        Singular values up to this count as zero.
    hermitian
        True leaves the call to NumPy.
    rtol : float or array_like, optional
        The same as a share of the largest; by default max(m, n) eps.

    Returns
    -------
    int or array
        The rank of each matrix.

    Raises
    ------
    LinAlgError, TypeError, ValueError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> int(linalg.matrix_rank(np.ones((10_000, 3))))
    1
    """
    if not hermitian and (tol is None or rtol is None) and (taken := _taken_on_host(A)) and taken.array.ndim >= 2:
        share = max(taken.array.shape[-2:]) * epsilon(taken.dtype) if rtol is None else rtol
        cut_off = spectra.CutOff(share) if tol is None else spectra.CutOff(size=tol)
        if (values := taken.singular_values(cut_off)) is not None:
            return np.count_nonzero(cut_off.keeps(values), axis=-1)
    return _their_matrix_rank(A, tol, hermitian, rtol=rtol)


def pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = _NO_RTOL) -> Any:
    """As `numpy.linalg.pinv`. A rank that rounding could decide is left to NumPy.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    rcond : float or array_like, optional
        Singular values up to `rcond` times the largest count as zero. The default of 1e-15 lies within the rounding
        errors, so with it a singular matrix goes to NumPy.
    hermitian
        True leaves the call to NumPy.
    rtol : float or array_like, optional
        Another name for `rcond`, except that None means max(m, n) eps.

    Returns
    -------
    array
        (..., n, m).

    Raises
    ------
    LinAlgError, TypeError, ValueError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> linalg.pinv(np.eye(10_000, 2) * [2, 4])[:, :2].round(6) + 0
    array([[0.5 , 0.  ],
           [0.  , 0.25]])
    """
    is_usual = not hermitian and (rcond is None or rtol is _NO_RTOL)
    if is_usual and (taken := _taken_on_host(a)) and (rtol is not None or taken.array.dtype.kind in "fc"):
        share = 1e-15 if rtol is _NO_RTOL else rtol
        share = max(taken.array.shape[-2:], default=0) * epsilon(taken.dtype) if share is None else share
        cut_off = spectra.CutOff(share if rcond is None else rcond)
        if (found := spectra.pseudo_inverse(taken.array, taken.working, cut_off)) is not None:
            return taken.result(found[0])
    return _their_pinv(a, rcond, hermitian, rtol=rtol)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """As `numpy.linalg.norm`. It is faster for the matrix norms that need singular values.

    Parameters
    ----------
    x : array_like
        An array of any shape.
    ord
        2, -2 or "nuc" for a matrix. Any other norm is left to NumPy.
    axis : int or pair of ints, optional
        The axes of the rows and the columns.
    keepdims
        Whether those axes stay, with length 1.

    Returns
    -------
    number or array
        The norm of each matrix or vector.

    Raises
    ------
    LinAlgError, TypeError, ValueError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> float(linalg.norm(np.eye(10_000, 2) * [2, 3], "nuc"))
    5.0
    """
    found = None if ord is None else _spectral_norm(x, ord, axis, keepdims)
    return _their_norm(x, ord, axis, keepdims) if found is None else found


def matrix_norm(x: Any, /, *, keepdims: bool = False, ord: Any = "fro") -> Any:
    """As `numpy.linalg.matrix_norm`, which is `norm` over the last two axes.

    Parameters
    ----------
    x : array_like
        (..., m, n).
    keepdims
        Whether those axes stay, with length 1.
    ord
        2, -2 or "nuc". Any other norm is left to NumPy.

    Returns
    -------
    number or array
        The norm of each matrix.

    Raises
    ------
    LinAlgError, TypeError, ValueError
        As NumPy does.

    Examples
    --------
    >>> import numpy as np
    >>> from mrcqr import linalg
    >>> float(linalg.matrix_norm(np.eye(10_000, 2) * [2, 3], ord=2))
    3.0
    """
    found = _spectral_norm(x, ord, (-2, -1), keepdims)
    return _their_matrix_norm(x, keepdims=keepdims, ord=ord) if found is None else found


def _spectral_norm(x: Any, order: Any, axis: Any, keepdims: bool) -> Any:
    """None where the call is NumPy's."""
    if not (spectra.is_spectral(order) and (taken := _taken_on_host(x))):
        return None
    found = spectra.norm(taken.array, taken.working, order, axis, keepdims)
    return None if found is None else _rounded(found, real_type(taken.dtype))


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
