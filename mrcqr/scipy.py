"""`scipy.linalg`, with faster `qr`, `lstsq`, `svd`, `svdvals` and `orth`. Every other name is SciPy's own.

Whatever we cannot speed up, or would refuse, goes to SciPy.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lstsq as _their_lstsq  # bound now, as a caller may patch ours into SciPy
from scipy.linalg import orth as _their_orth
from scipy.linalg import qr as _their_qr
from scipy.linalg import svd as _their_svd
from scipy.linalg import svdvals as _their_svdvals

from .backend import Array
from .dropins.crossovers import gains_on_lstsq, gains_on_pivoting, gains_on_svd
from .dropins.shared import fix_signs, host_factors, passed_through
from .errors import AccuracyError, InputError
from .inputs.inspection import is_row_major
from .methods.limits import epsilon
from .solvers.lstsq import lstsq as _our_lstsq
from .solvers.pivoted_qr import pivoted_qr as _our_pivoted_qr
from .solvers.svd import svd as _our_svd

__all__, __getattr__, __dir__ = passed_through(scipy.linalg, __name__)

_TAKES_STACKS = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"
_IS_1_18 = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
_NO_LWORK = inspect.signature(_their_qr).parameters["lwork"].default  # None until SciPy 1.18, which warns even of that
_WHOLE_KINDS = "iu" if _IS_1_18 else "biu"  # it warns of bool
_LSTSQ_DRIVERS, _SVD_DRIVERS = ("gelsd", "gelss", "gelsy"), ("gesdd", "gesvd")


def _taken(given: Any, least_axes: int = 2, stacks: bool = _TAKES_STACKS) -> Array | None:
    """In the type that SciPy would work in. None unless it is a plain array of numbers, and not empty."""
    if type(given) is not np.ndarray and isinstance(given, np.ma.MaskedArray):
        return None
    try:
        array = np.asarray(given)
    except ValueError:  # ragged, for which SciPy has its own error
        return None
    if not (array.size and array.ndim >= least_axes and (array.ndim <= 2 or stacks)):
        return None
    if array.dtype.char in "fdFD":
        return array.astype(array.dtype.char, copy=False)  # in the machine's byte order
    return array.astype(scipy.linalg.find_best_blas_type([array])[1]) if array.dtype.kind in _WHOLE_KINDS else None


def qr(
    a: Any,
    overwrite_a: bool = False,
    lwork: int | None = _NO_LWORK,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
) -> Any:
    """As `scipy.linalg.qr`. In the modes "economic" and "r" it is faster, and R's diagonal is non-negative.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    overwrite_a
        Allow `a` to be overwritten.
    lwork
        The size of LAPACK's work array. Naming one leaves the work to SciPy.
    mode
        "economic" or "r"; "full", the default, and "raw" are left to SciPy.
    pivoting
        Whether to pivot on the columns.
    check_finite
        With False, NaN in `a` gives NaN and no error.

    Returns
    -------
    tuple of arrays
        `Q, R`, or with mode="r" R alone, of m rows; then `P` if there is pivoting.

    Raises
    ------
    ValueError
        As SciPy does.

    Examples
    --------
    >>> import mrcqr.scipy
    >>> mrcqr.scipy.qr([[3.0], [4.0]], mode="economic")[1]
    array([[5.]])
    """
    if mode not in ("economic", "r"):
        return _their_qr(a, overwrite_a, lwork, mode, pivoting, check_finite)
    if lwork is _NO_LWORK and (array := _taken(a)) is not None:
        a = array  # SciPy 1.18 misreads the other byte order
        ours = None if pivoting else host_factors(array, array.dtype, mode != "r", is_row_major(array))
        if ours is not None:
            return _packed([_padded(ours[1], array)] if mode == "r" else ours)
        if pivoting and gains_on_pivoting(array, array.dtype):
            with suppress(InputError, AccuracyError):
                *q, r, order = _our_pivoted_qr(array, 0, mode="r" if mode == "r" else "reduced")
                return _packed((*q, r, order) if q else (_padded(r, array), order))
    found = _their_qr(a, overwrite_a, lwork, mode, pivoting, check_finite)
    factors = [found] if isinstance(found, np.ndarray) else found
    fix_signs(*((None, factors[0]) if mode == "r" else factors[:2]))
    return found


def _packed(results: Sequence[Array]) -> Any:
    """Before 1.18, SciPy gives a stack's results as a list, or a single one bare."""
    if results[0].ndim == 2 or _IS_1_18:
        return tuple(results)
    return list(results) if len(results) > 1 else results[0]


def _padded(r: Array, a: Array) -> Array:
    if r.shape == a.shape:
        return r
    whole = np.zeros(a.shape, r.dtype)
    whole[..., : r.shape[-2], :] = r
    return whole


def svd(
    a: Any,
    full_matrices: bool = True,
    compute_uv: bool = True,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
) -> Any:
    """As `scipy.linalg.svd`. It is faster for tall matrices, with full_matrices=False or compute_uv=False.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    full_matrices
        True, the default, leaves the call to SciPy unless `compute_uv` is False.
    compute_uv
        If False, only the singular values are found.
    overwrite_a
        Allow `a` to be overwritten.
    check_finite
        As for `qr`.
    lapack_driver
        "gesdd" or "gesvd", for the calls that SciPy makes.

    Returns
    -------
    tuple of arrays or array
        `U, s, Vh`, or `s` alone with compute_uv=False.

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> mrcqr.scipy.svd(np.eye(10_000, 2) * [2, 3], full_matrices=False)[1]
    array([3., 2.])
    """
    is_ours = not (full_matrices and compute_uv) and lapack_driver in _SVD_DRIVERS
    if is_ours and (found := _thin_svd(a, bool(compute_uv))) is not None:
        return found
    return _their_svd(a, full_matrices, compute_uv, overwrite_a, check_finite, lapack_driver)


def _thin_svd(a: Any, compute_uv: bool, stacks: bool = _TAKES_STACKS) -> Any:
    if (array := _taken(a, stacks=stacks)) is not None and gains_on_svd(array, array.dtype):
        with suppress(InputError, AccuracyError):
            return _packed(_our_svd(array)) if compute_uv else _our_svd(array, compute_uv=False)
    return None


def svdvals(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    """As `scipy.linalg.svdvals`.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    overwrite_a
        Allow `a` to be overwritten.
    check_finite
        As for `qr`.

    Returns
    -------
    array
        The singular values, the largest first.

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> mrcqr.scipy.svdvals(np.eye(10_000, 2) * [2, 3])
    array([3., 2.])
    """
    values = _thin_svd(a, compute_uv=False)
    return _their_svdvals(a, overwrite_a, check_finite) if values is None else values


def orth(A: Any, rcond: float | None = None) -> Any:
    """As `scipy.linalg.orth`: an orthonormal basis of the range.

    Parameters
    ----------
    A : array_like
        (m, n).
    rcond
        Singular values up to `rcond` times the largest count as zero; by default max(m, n) eps.

    Returns
    -------
    array
        (m, rank).

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> mrcqr.scipy.orth(np.ones((10_000, 3))).shape
    (10000, 1)
    """
    if (found := _thin_svd(A, compute_uv=True, stacks=False)) is None:
        return _their_orth(A, rcond)
    u, values, vh = found
    share = epsilon(u.dtype) * max(len(u), vh.shape[1]) if rcond is None else rcond
    return u[:, : np.count_nonzero(values > share * values[0])]


def lstsq(
    a: Any,
    b: Any,
    cond: float | None = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: str | None = None,
) -> Any:
    """As `scipy.linalg.lstsq`.

    Parameters
    ----------
    a : array_like
        (m, n).
    b : array_like
        (m,) or (m, k).
    cond
        Singular values below `cond` times the largest count as zero; by default eps. So do those that are only our own
        rounding errors.
    overwrite_a, overwrite_b
        Allow `a` and `b` to be overwritten.
    check_finite
        As for `qr`.
    lapack_driver
        "gelsd", "gelss" or "gelsy", for the calls that SciPy makes. The last also leaves out the residues and `s`.

    Returns
    -------
    x, residues, rank, s : array
        As in SciPy.

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> t = np.linspace(0, 1, 10_000)
    >>> mrcqr.scipy.lstsq(np.vander(t, 2), 3 * t + 1)[0].round(6)
    array([3., 1.])
    """
    driver = lstsq.default_lapack_driver if lapack_driver is None else lapack_driver  # type: ignore[attr-defined]
    left, right = _taken(a, stacks=False), _taken(b, least_axes=1, stacks=False)
    is_usual = driver in _LSTSQ_DRIVERS and (cond is None or (isinstance(cond, float | np.floating) and 0 < cond < 1))
    if is_usual and left is not None and right is not None and gains_on_lstsq(left, right, np.result_type(left, right)):
        with suppress(InputError, AccuracyError):
            rcond = epsilon(np.result_type(left, right)) if cond is None else cond
            x, squares, rank, values = _our_lstsq(left, right, rcond, scale=False)
            if driver == "gelsy":
                return x, np.array([], x.dtype), rank, None
            if _IS_1_18 and left.shape[0] > left.shape[1]:  # it gives NaN for a deficient rank, in x's type
                squares = np.full(right.size // len(right), squares if squares.size else np.nan, x.dtype)
            return x, squares.reshape(right.shape[1:])[()] if squares.size else np.array([], x.dtype), rank, values
    return _their_lstsq(a, b, cond, overwrite_a, overwrite_b, check_finite, driver)


lstsq.default_lapack_driver = _their_lstsq.default_lapack_driver  # type: ignore[attr-defined]
