"""`scipy.linalg`, with faster `qr`, `rq`, `lstsq`, `svd`, and the functions that rest on an SVD.

Every other name is SciPy's own. Whatever we cannot speed up, or would refuse, goes to SciPy.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg
from scipy.linalg import lstsq as _their_lstsq  # bound now, as a caller may patch ours into SciPy
from scipy.linalg import norm as _their_norm
from scipy.linalg import orth as _their_orth
from scipy.linalg import pinv as _their_pinv
from scipy.linalg import polar as _their_polar
from scipy.linalg import qr as _their_qr
from scipy.linalg import rq as _their_rq
from scipy.linalg import svd as _their_svd
from scipy.linalg import svdvals as _their_svdvals

from .backend import Array
from .base.dense import real_type, wide
from .dropins import spectra
from .dropins.crossovers import gains_on_lstsq, gains_on_pivoting
from .dropins.shared import fix_signs, host_factors, passed_through, rq_factors
from .errors import AccuracyError, InputError
from .inputs.inspection import is_row_major
from .methods.limits import epsilon
from .solvers.lstsq import lstsq as _our_lstsq
from .solvers.pivoted_qr import pivoted_qr as _our_pivoted_qr

__all__, __getattr__, __dir__ = passed_through(scipy.linalg, __name__)

_TAKES_STACKS = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"
_IS_1_18 = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
_NO_LWORK = inspect.signature(_their_qr).parameters["lwork"].default  # None until SciPy 1.18, which warns even of that
_WHOLE_KINDS = "iu" if _IS_1_18 else "biu"  # it warns of bool
_LSTSQ_DRIVERS, _SVD_DRIVERS = ("gelsd", "gelss", "gelsy"), ("gesdd", "gesvd")
_Function = TypeVar("_Function", bound=Callable[..., Any])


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


def _native(given: Any) -> Any:
    """What we hand back. SciPy 1.18's QR and SVD misread the other byte order."""
    is_swapped = isinstance(given, np.ndarray) and not given.dtype.isnative
    return given.astype(given.dtype.newbyteorder("=")) if is_swapped else given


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
        return _their_qr(_native(a), overwrite_a, lwork, mode, pivoting, check_finite)
    if lwork is _NO_LWORK and (array := _taken(a)) is not None:
        ours = None if pivoting else host_factors(array, array.dtype, mode != "r", is_row_major(array))
        if ours is not None:
            return _packed([_padded(ours[1], array)] if mode == "r" else ours)
        if pivoting and gains_on_pivoting(array, array.dtype):
            with suppress(InputError, AccuracyError):
                *q, r, order = _our_pivoted_qr(array, 0, mode="r" if mode == "r" else "reduced")
                return _packed((*q, r, order) if q else (_padded(r, array), order))
    found = _their_qr(_native(a), overwrite_a, lwork, mode, pivoting, check_finite)
    factors = [found] if isinstance(found, np.ndarray) else found
    fix_signs(*((None, factors[0]) if mode == "r" else factors[:2]))
    return found


def rq(
    a: Any, overwrite_a: bool = False, lwork: int | None = None, mode: str = "full", check_finite: bool = True
) -> Any:
    """As `scipy.linalg.rq`. It is faster for wide matrices in the modes "economic" and "r".

    Parameters
    ----------
    a : array_like
        (..., m, n).
    overwrite_a
        Allow `a` to be overwritten.
    lwork
        The size of LAPACK's work array. Naming one leaves the work to SciPy.
    mode
        "economic" or "r"; "full", the default, is left to SciPy.
    check_finite
        As for `qr`.

    Returns
    -------
    tuple of arrays or array
        `R, Q`, or with mode="r" R alone, of n columns. The diagonal that ends in R's last entry is non-negative.

    Raises
    ------
    ValueError
        As SciPy does.

    Examples
    --------
    >>> import mrcqr.scipy
    >>> mrcqr.scipy.rq([[3.0, 4.0]], mode="economic")[0]
    array([[5.]])
    """
    is_thin = mode in ("economic", "r") and lwork is None
    if is_thin and (array := _taken(a)) is not None and (ours := rq_factors(array, mode != "r")) is not None:
        r, q = ours
        if q is not None:
            return _packed(ours, is_looped=True)
        whole = np.zeros(array.shape, r.dtype)
        whole[..., -r.shape[-1] :] = r
        return whole
    found = _their_rq(_native(a), overwrite_a, lwork, mode, check_finite)
    r, q = (found, None) if mode == "r" else found
    fix_signs(None if q is None else q[..., ::-1, :].mT, _turned(r))
    return found


def _turned(r: Array) -> Array:
    """An RQ factorization is the QR of A's transpose with its columns reversed. This is the R of that."""
    return r[..., ::-1, ::-1].mT


def _packed(results: Sequence[Array], is_looped: bool = not _IS_1_18) -> Any:
    """Where SciPy loops over a stack in Python, it gives the results as a list, or a single one bare."""
    if results[0].ndim == 2 or not is_looped:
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
    """As `scipy.linalg.svd`. It is faster for tall and wide matrices, with full_matrices=False or compute_uv=False.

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
    return _their_svd(_native(a), full_matrices, compute_uv, overwrite_a, check_finite, lapack_driver)


def _thin_svd(a: Any, compute_uv: bool) -> Any:
    if (array := _taken(a)) is None:
        return None
    if not compute_uv:
        return spectra.singular_values(array, array.dtype)
    return (found := spectra.thin_svd(array, array.dtype)) and _packed(found)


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
    return _their_svdvals(_native(a), overwrite_a, check_finite) if values is None else values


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
    if (array := _taken(A, stacks=False)) is not None:
        cut_off = spectra.CutOff(epsilon(array.dtype) * max(array.shape) if rcond is None else rcond)
        if (found := spectra.thin_svd(array, array.dtype, cut_off)) is not None:
            return found.U[:, : np.count_nonzero(cut_off.keeps(found.S))]
    return _their_orth(_native(A), rcond)


def _with_old_spellings(ours: _Function) -> _Function:
    """SciPy 1.13's `pinv` also takes `cond`, `rcond` and positional options, with a warning. Such calls go to it."""
    theirs = inspect.signature(_their_pinv)
    if "rcond" not in theirs.parameters:
        return ours

    @wraps(ours)
    def either(*arguments: Any, **keywords: Any) -> Any:
        is_old = len(arguments) > 1 or "cond" in keywords or "rcond" in keywords
        return (_their_pinv if is_old else ours)(*arguments, **keywords)

    either.__signature__ = theirs  # type: ignore[attr-defined]
    return cast(_Function, either)


@_with_old_spellings
def pinv(
    a: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    return_rank: bool = False,
    check_finite: bool = True,
) -> Any:
    """As `scipy.linalg.pinv`. A rank that rounding could decide is left to SciPy.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    atol, rtol
        Singular values up to `atol` plus `rtol` times the largest count as zero. The defaults are 0 and max(m, n) eps.
    return_rank
        Whether to return the rank too.
    check_finite
        As for `qr`.

    Returns
    -------
    array, or a tuple of it and the rank
        (..., n, m).

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> inverse, rank = mrcqr.scipy.pinv(np.ones((10_000, 3)), return_rank=True)
    >>> inverse.shape, int(rank)
    ((3, 10000), 1)
    """
    is_usual = all(x is None or (isinstance(x, int | float | np.floating) and x >= 0) for x in (atol, rtol))
    if is_usual and (array := _taken(a)) is not None:
        share = max(array.shape[-2:]) * epsilon(array.dtype) if rtol is None else rtol
        if (found := spectra.pseudo_inverse(array, array.dtype, spectra.CutOff(share, atol or 0))) is not None:
            return _packed(found) if return_rank else found[0]
    return _their_pinv(_native(a), atol=atol, rtol=rtol, return_rank=return_rank, check_finite=check_finite)


def polar(a: Any, side: str = "right") -> Any:
    """As `scipy.linalg.polar`.

    Parameters
    ----------
    a : array_like
        (..., m, n).
    side
        "right" for a = u p, or "left" for a = p u.

    Returns
    -------
    u, p : array
        u has orthonormal columns or rows, and p is Hermitian and positive semidefinite.

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> mrcqr.scipy.polar(np.eye(10_000, 2) * [2, -3])[1].round(6) + 0
    array([[2., 0.],
           [0., 3.]])
    """
    array = _taken(a)
    found = None if array is None or side not in ("right", "left") else spectra.polar(array, side)
    return _their_polar(_native(a), side) if found is None else _packed(found, is_looped=True)


def norm(a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False, check_finite: bool = True) -> Any:
    """As `scipy.linalg.norm`. It is faster for the matrix norms that need singular values.

    Parameters
    ----------
    a : array_like
        An array of any shape.
    ord
        2, -2 or "nuc" for a matrix. Any other norm is left to SciPy.
    axis : int or pair of ints, optional
        The axes of the rows and the columns.
    keepdims
        Whether those axes stay, with length 1.
    check_finite
        As for `qr`.

    Returns
    -------
    number or array
        The norm of each matrix or vector.

    Raises
    ------
    LinAlgError, ValueError
        As SciPy does.

    Examples
    --------
    >>> import numpy as np, mrcqr.scipy
    >>> float(mrcqr.scipy.norm(np.eye(10_000, 2) * [2, 3], 2))
    3.0
    """
    if spectra.is_spectral(ord) and type(a) is np.ndarray and a.dtype.char in "fdFD":
        found = spectra.norm(a, wide(a.dtype), ord, axis, keepdims)  # SciPy leaves these to NumPy
        if found is not None:
            return found.astype(real_type(a.dtype))
    return _their_norm(a, ord, axis, keepdims, check_finite)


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
        if _IS_1_18 and left.dtype == right.dtype == np.float32 and not any(map(_is_inexact, (a, b))):
            left = left.astype(float)  # short integers, for which it no longer takes single precision
        with suppress(InputError, AccuracyError):
            return _fit(left, right, epsilon(np.result_type(left, right)) if cond is None else cond, driver)
    if isinstance(a, list | tuple) and left is not None:
        a = left  # SciPy 1.18 forgets to convert it
    return _their_lstsq(a, b, cond, overwrite_a, overwrite_b, check_finite, driver)


lstsq.default_lapack_driver = _their_lstsq.default_lapack_driver  # type: ignore[attr-defined]


def _is_inexact(given: Any) -> bool:
    return np.asarray(given).dtype.kind in "fc"


def _fit(a: Array, b: Array, rcond: float, driver: str) -> tuple[Array, Any, Any, Array | None]:
    """Our least squares, with the shapes and types of the installed SciPy's results."""
    x, squares, found_rank, values = _our_lstsq(a, b, rcond, scale=False)
    rank = np.int64(found_rank) if _IS_1_18 else found_rank
    if driver == "gelsy":
        return x, np.array([], x.dtype), rank, None
    if _IS_1_18 and a.shape[0] > a.shape[1]:  # it gives NaN for a deficient rank, in x's type
        squares = np.full(b.size // len(b), squares if squares.size else np.nan, x.dtype)
        return x, squares.reshape(b.shape[1:]), rank, values
    return x, squares.reshape(b.shape[1:])[()] if squares.size else np.array([], x.dtype), rank, values
