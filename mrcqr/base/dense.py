"""The n x n steps on the host, shared by every backend whose small matrices are NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from numpy.linalg import svd
from scipy.linalg import blas, lapack

from ..backend import Array, Audit, DType, Gram, Operand, SketchSpec, T, Verdict
from ..options import Options

_RESOLVED = 1e6  # beyond this amplification, a rough figure tells a verdict all that it needs
_SAME_SIZE = 64  # in eps, as in sums.cu
_DIRECT_ENTRIES = 1024
_BLOCK = 64  # workspace per column for LAPACK's blocked code


@cache
def routine(name: str, dtype: DType) -> Any:
    return lapack.get_lapack_funcs(name, dtype=dtype)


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
        m, n = work.shape
        k = min(m, n)
        self._packed, self._tau = work, work[:0]
        if k:
            self._packed, self._tau, _, _ = routine("geqrf", work.dtype)(work, _BLOCK * n, True)
        self.r, self._signs = signed_triangle(self._packed[:k])

    def q(self, out: Array | None = None) -> Array:
        """Form Q over the reflectors, or in `out`; call once."""
        k = len(self.r)
        q = self._packed[:, :k]
        if k:
            q = routine("orgqr", q.dtype)(q, self._tau, _BLOCK * k, True)[0]
        if out is None:
            out = q
        elif out.strides[0] > out.strides[1] and k < 8:  # NumPy would loop along the short rows
            np.multiply(q.T, self._signs[:, None], out=out.T, order="C")
            return out
        np.multiply(q, self._signs, out=out)
        return out


def signed_triangle(packed: Array) -> tuple[Array, Array]:
    """LAPACK's R with its rows flipped to a non-negative diagonal, and the signs used."""
    signs = np.copysign(1, packed.diagonal().real)
    mask = _upper_mask(*packed.shape) if packed.size <= 2**16 else _upper_mask.__wrapped__(*packed.shape)
    r = np.zeros(packed.shape, packed.dtype)
    np.multiply(packed, signs[:, None], out=r, where=mask)
    return r, signs


def largest_entry(matrix: Array) -> float:
    """NaN if any entry is."""
    if matrix.size > _DIRECT_ENTRIES:
        return float(np.abs(matrix).max() if matrix.dtype.kind != "f" else np.maximum(matrix.max(), -matrix.min()))
    return float(routine("lange", matrix.dtype)("M", matrix.T)) if matrix.size else 0.0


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
    """The matrix with unit columns, and their norms. Safe over the whole range; zero columns stay zero."""
    matrix = matrix.astype(wide(matrix.dtype))
    with np.errstate(all="ignore"):
        largest = np.maximum(column_maxima(matrix), np.finfo(float).tiny)
        matrix /= largest
        norms = np.linalg.norm(matrix, axis=0)
        matrix /= np.where(norms == 0, 1, norms)
        return matrix, norms * largest


def _svd(matrix: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """On SciPy's LAPACK like the other steps: NumPy's has threads of its own, and the two sets slow each other."""
    if matrix.size:
        size = {} if matrix.size <= _DIRECT_ENTRIES else {"lwork": _svd_workspace(matrix.shape, matrix.dtype, vectors)}
        u, values, vh, failed = routine("gesdd", matrix.dtype)(matrix, vectors, False, **size)
        if not failed:
            return u, values, vh
    return svd(matrix, full_matrices=False)


def row_major_product(left: Array, right: Array) -> Array:
    """On SciPy's BLAS, for the reason that `_svd` gives. `left` is read as it lies if it is column-major."""
    if not (left.size and right.size):
        return np.asarray(left @ right)
    return np.asarray(blas.get_blas_funcs("gemm", dtype=left.dtype)(1, right.T, left, trans_b=1).T)


def _svd_workspace(shape: tuple[int, ...], dtype: DType, vectors: bool) -> int:
    return math.ceil(1.01 * float(routine("gesdd_lwork", dtype)(*shape, vectors, False)[0].real))


def singular_values(matrix: Array) -> Array:
    return _svd(matrix, False)[1]


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    u, values, vh = _svd(matrix, True)
    return u, values, np.ascontiguousarray(vh)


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


def sum_error_norm(sum_error: Array, norms: Array) -> float:
    """The norm of a Gram matrix's errors, from those on its band. docs/algorithm.md gives the reasoning."""
    diagonal, beside = sum_error[0] / norms / norms, sum_error[1, :-1] / norms[:-1] / norms[1:]
    # The diagonal has been mended, and only stands witness for the entries that two columns share.
    runner_up, largest = np.sort(np.append(np.abs(diagonal), 0))[-2:]
    shared = math.sqrt(runner_up * largest)
    return float(np.max([abs(np.clip(diagonal, -shared, shared).sum()), 2 * shared, 1.5 * np.abs(beside).sum()]))


def repeat_shares(sample: Array, dtype: DType) -> Array:
    """For each column, the share of neighbouring rows whose entries have one size, to within the rounding of a sum."""
    sizes = np.abs(sample) if sample.dtype.kind != "c" else np.maximum(np.abs(sample.real), np.abs(sample.imag))
    with np.errstate(all="ignore"):
        repeats = np.abs(sizes[1:] - sizes[:-1]) < sizes[1:] * (_SAME_SIZE * float(np.finfo(dtype).eps))
    return np.asarray(np.add.reduce(repeats) / max(len(repeats), 1))


def _measure(r2: Array | None, r: Array, sum_error: Array | None) -> tuple[float, float, float, float, float, float]:
    sizes = column_maxima(r)
    extremes = float(sizes.min(initial=np.inf)), float(sizes.max(initial=0))
    if r2 is None:
        return 1.0, 1.0, 0.0, 1.0, *extremes
    unit, norms = equilibrate(r2)
    with np.errstate(all="ignore"):
        error = 0.0 if sum_error is None else sum_error_norm(sum_error.real, norms)
        norm_ratio = float(norms.max() / min(norms.min(), 1))
        amplification = float(np.linalg.norm(invert_triangle(unit)) ** 2)  # at most n times too high
    if not amplification < _RESOLVED:
        return math.sqrt(amplification), amplification, error, norm_ratio, *extremes
    least, largest = np.linalg.eigvalsh(unit.conj().T @ unit)[[0, -1]].tolist()
    return math.sqrt(largest / least), 1 / least, error, norm_ratio, *extremes


def _worst_error(audit: Audit[Array]) -> float:
    if not (np.isfinite(audit.gram).all() and np.isfinite(audit.residuals).all()):
        return math.nan
    loss = np.abs(np.linalg.eigvalsh(audit.gram - np.eye(len(audit.gram)), "U")).max(initial=0)
    return max(float(loss), math.sqrt(audit.residuals.real.max(initial=0)))


class HostSteps:
    """The small steps of `Backend` over NumPy arrays. They run in double precision whatever the working type."""

    on_host = True
    is_capturing = is_in_a_graph = False
    dtype: DType

    @property
    def kernels(self) -> str | None:
        return None

    def is_small(self, options: Options) -> bool:
        return False

    def once(self, compute: Callable[[], T]) -> T:
        return compute()

    def repeat(self, spec: SketchSpec, r: Operand) -> None:
        pass

    def factor_batched(self, a: Operand, q: Operand | None, r: Operand, check: bool) -> None:
        pass

    def charge_repeats(self, gram: Gram[Array], sample: Array) -> None:
        if gram.sum_error is not None and (shares := repeat_shares(sample, self.dtype)[:-1]).any():
            with np.errstate(all="ignore"):
                norms = np.sqrt(gram.matrix.diagonal().real)
                hidden = shares * float(np.finfo(self.dtype).eps) * norms[:-1] * norms[1:]
                gram.sum_error[1, :-1] = np.abs(gram.sum_error[1, :-1]) + hidden

    def conclude(self, gram: Gram[Array], solves: Sequence[Array]) -> None:
        pass

    def triangle(self, sketch: Array) -> Array:
        return self.once(lambda: Reflectors(np.array(sketch, wide(sketch.dtype), order="F")).r)

    def cholesky(self, gram: Array, shift: float) -> Array:
        return self.once(lambda: cholesky_factor(gram.astype(wide(gram.dtype), copy=False), shift))

    def invert(self, triangle: Array) -> Array:
        return invert_triangle(triangle)

    def product(self, left: Array, right: Array) -> Array:
        return self.once(lambda: multiply_triangles(left, right))

    def judge(self, r2: Array | None, r: Array, sum_error: Array | None = None) -> Callable[[], Verdict]:
        verdict = Verdict(*self.once(lambda: _measure(r2, r, sum_error)), partial(condition_number, r))
        return lambda: verdict

    def worst_error(self, audit: Audit[Array]) -> Callable[[], float]:
        error = self.once(lambda: _worst_error(audit))
        return lambda: error

    def store(self, small: Array, out: Operand) -> None:
        out[...] = small

    def fetch(self, small: Array) -> Array:
        return small

    def send(self, array: Array) -> Array:
        return array
