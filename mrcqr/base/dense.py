"""Small dense linear algebra on the host, safe over the whole floating-point range."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.linalg import svd  # bound now, as is `qr`: a caller may patch ours into those libraries
from scipy.linalg import blas, lapack, qr

from ..backend import Array, DType

NEAR_TIE = 0.99
_DIRECT_ENTRIES = 1024
_CACHED_MASK_ENTRIES = 2**16
_BLOCK = 64  # workspace per column for LAPACK's blocked code

_counting = lru_cache(maxsize=8)(np.arange)


@cache
def routine(name: str, dtype: DType) -> Any:
    return lapack.get_lapack_funcs(name, dtype=dtype)


@cache
def _blas(name: str, dtype: DType) -> Any:
    return blas.get_blas_funcs(name, dtype=dtype)


@cache
def wide(dtype: DType) -> DType:
    """The double-precision type of the same kind."""
    return np.promote_types(dtype, np.float64)


@cache
def real_type(dtype: DType) -> DType:
    return np.finfo(dtype).dtype


@lru_cache(maxsize=16)
def _upper_mask(rows: int, columns: int) -> Array:
    return np.arange(rows)[:, None] <= np.arange(columns)


class Reflectors:
    """Householder QR of a column-major array, which it overwrites. R's diagonal is made non-negative."""

    def __init__(self, work: Array) -> None:
        self._packed, self._tau = work, None
        if work.size:
            lwork = _BLOCK * work.shape[1]
            self._packed, self._tau, _, _ = routine("geqrf", work.dtype)(work, lwork, overwrite_a=True)
        self.r, self._signs = signed_triangle(self._packed[: work.shape[1]])

    def q(self, out: Array | None = None) -> Array:
        """Form Q over the reflectors, and copy it to `out`; call once."""
        k = len(self.r)
        q = self._packed[:, :k]
        if k:
            q = routine("orgqr", q.dtype)(q, self._tau, _BLOCK * k, overwrite_a=True)[0]
        scal = _blas("scal", q.dtype)
        for column, sign in enumerate(self._signs.tolist()):
            if sign < 0:
                scal(-1, q[:, column])
        if out is None:
            return q
        if out.strides[0] > out.strides[1] and k < 8:  # NumPy would loop along the short rows
            for column in range(k):
                out[:, column : column + 1] = q[:, column : column + 1]
        else:
            out[...] = q
        return out


def signed_triangle(packed: Array) -> tuple[Array, Array]:
    """LAPACK's R with its rows flipped to a non-negative diagonal, and the signs used. It may be a stack."""
    signs = np.copysign(1.0, packed.diagonal(0, -2, -1).real)
    make_mask = _upper_mask if packed.size <= _CACHED_MASK_ENTRIES else _upper_mask.__wrapped__
    r = np.zeros(packed.shape, packed.dtype)
    np.multiply(packed, signs[..., None], out=r, where=make_mask(*packed.shape[-2:]))
    return r, signs


def pivoted_factors(matrix: Array) -> tuple[Array, Array, Array]:
    """Q, R with a non-negative diagonal, and the order of the columns."""
    if not matrix.size:  # which SciPy 1.13 refuses
        return matrix[:, :0], matrix[:0], np.arange(matrix.shape[1], dtype=np.int32)
    rotation, triangle, order = qr(matrix, mode="economic", pivoting=True, check_finite=False)
    triangle, signs = signed_triangle(triangle)
    rotation *= signs
    return rotation, triangle, order


def largest_entry(matrix: Array) -> float:
    """NaN if any entry is."""
    if not matrix.size:
        return 0.0
    if matrix.size <= _DIRECT_ENTRIES:  # one call, where NumPy would take three
        return float(routine("lange", matrix.dtype)("M", matrix.T))
    if matrix.dtype.kind == "f":  # with no temporary
        return float(np.maximum(matrix.max(), -matrix.min()))
    return float(np.abs(matrix).max())


def merge_triangles(triangles: Sequence[Array]) -> tuple[Array, list[Array]]:
    """One node of a TSQR tree: R of the stacked triangles, and each one's rows of Q."""
    node = Reflectors(np.asfortranarray(np.concatenate(triangles)))
    return node.r, np.split(node.q(), np.cumsum([len(t) for t in triangles[:-1]], dtype=int))


def column_maxima(matrix: Array) -> Array:
    """The largest real or imaginary magnitude in each column."""
    largest: Array = np.abs(matrix.real).max(axis=-2, initial=0)
    if matrix.dtype.kind == "c":
        largest = np.maximum(largest, np.abs(matrix.imag).max(axis=-2, initial=0))
    return largest


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """The matrix or stack with unit columns, and their norms. Safe over the whole range; zero columns stay zero."""
    matrix = matrix.astype(wide(matrix.dtype))
    with np.errstate(all="ignore"):
        largest = np.maximum(column_maxima(matrix), np.finfo(float).tiny)
        matrix /= largest[..., None, :]
        norms = np.linalg.norm(matrix, axis=-2)
        matrix /= np.where(norms == 0, 1, norms)[..., None, :]
        return matrix, norms * largest


def column_norms(matrix: Array) -> Array:
    """Of doubles, safe over the whole range. It may be a stack."""
    if matrix.shape[-2] == 1:
        return np.abs(matrix[..., 0, :])
    sizes = np.abs(matrix) if matrix.dtype.kind == "c" else matrix
    norms: Array = np.sqrt(np.einsum("...ij,...ij->...j", sizes, sizes))
    if not 2.0**-450 < norms.min(initial=1) <= norms.max(initial=1) < math.inf:
        doubtful = ~((norms > 2.0**-450) & (norms < math.inf))
        with np.errstate(all="ignore"):
            norms[doubtful] = np.hypot.reduce(sizes.mT[doubtful], axis=-1, initial=0)
    return norms


def _svd(matrix: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """On SciPy's LAPACK like the other steps: NumPy's has threads of its own, and the two sets slow each other."""
    if matrix.size:
        size = {} if matrix.size <= _DIRECT_ENTRIES else {"lwork": _svd_workspace(matrix.shape, matrix.dtype, vectors)}
        u, values, vh, failed = routine("gesdd", matrix.dtype)(matrix, vectors, full_matrices=False, **size)
        if not failed:
            return u, values, vh
    return svd(matrix, full_matrices=False)


def row_major_product(left: Array, right: Array) -> Array:
    """On SciPy's BLAS, for the reason that `_svd` gives. `left` is read as it lies, in either layout."""
    if not (left.size and right.size):
        return np.asarray(left @ right)
    gemm = _blas("gemm", left.dtype)
    transposed = gemm(1, right.T, left, trans_b=1) if left.flags.f_contiguous else gemm(1, right.T, left.T)
    return np.asarray(transposed.T)


def _svd_workspace(shape: tuple[int, ...], dtype: DType, vectors: bool) -> int:
    size, _ = routine("gesdd_lwork", dtype)(*shape, vectors, full_matrices=False)
    return math.ceil(1.01 * float(size.real))  # it comes as a float, which may have rounded down


def singular_values(matrix: Array) -> Array:
    return _svd(matrix, vectors=False)[1]


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    u, values, vh = _svd(matrix, vectors=True)
    return u, values, np.ascontiguousarray(vh)


def leading_phases(rows: Array) -> Array:
    """The sign of each row's largest entry. Near ties go to the first, or rounding would decide them."""
    sizes = np.abs(rows)
    leading = (NEAR_TIE * np.maximum.reduce(sizes, axis=1) <= sizes.T).argmax(axis=0)
    return np.asarray(np.sign(rows[_counting(len(rows)), leading]))


def condition_number(r: Array, equilibrated: bool = False) -> float:
    """Pickles of the first format name this function."""
    if r.size == 0:
        return 1.0
    if not np.isfinite(r).all():
        return math.nan
    values = svd(equilibrate(r)[0] if equilibrated else r.astype(wide(r.dtype)), compute_uv=False)
    return float(values[0]) / float(values[-1]) if values[-1] else math.inf


def powers_of_two(sizes: Array, reach: int = 1020) -> Array:
    """The exact factors that bring these sizes to between 1/2 and 1."""
    return np.asarray(np.ldexp(1.0, np.clip(-np.frexp(sizes)[1], -reach, reach)))


def invert_triangle(triangle: Array) -> Array:
    """LAPACK forms the ratios of columns, which overflow long before the inverse does; so they are scaled first."""
    scales = powers_of_two(column_maxima(triangle))
    with np.errstate(all="ignore"):
        inverse, singular = routine("trtri", wide(triangle.dtype))(triangle * scales)
        return np.full_like(inverse, np.nan) if singular else np.asarray(inverse * scales[:, None])


def multiply_triangles(left: Array, right: Array) -> Array:
    with np.errstate(all="ignore"):
        r = np.triu(left @ right)
    np.fill_diagonal(r, r.diagonal().real)
    return r


def cholesky_factor(gram: Array, shift: float) -> Array:
    gram = np.triu(gram)
    np.fill_diagonal(gram, gram.diagonal().real * (1 + shift))
    factor, broke = routine("potrf", gram.dtype)(gram)
    return np.full_like(gram, np.nan) if broke else np.asarray(factor)
