"""The drop-ins' SVD, and what is a few lines on it. Each function returns None where the call is the library's.

Our R of a singular matrix has singular values of up to a few dozen eps, where LAPACK's are nearer to one. Those must
never pass for rank. So they are scaled down, and a call whose result they could decide is handed back.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, DType
from ..base import dense
from ..base.interrupts import guarded
from ..cpu.products import HostArrays
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..engine.call import Call
from ..errors import AccuracyError, InputError
from ..methods.limits import GUARANTEE, epsilon
from ..solvers.svd import SVDResult, thin_svd_in
from .crossovers import gains_on_svd, looks_regular
from .derivatives import adjoint

# In eps times a column's norm: what a perturbation may leave of it below a clear gap in the spectrum, and without one.
_NOISE_BELOW_A_GAP, _NOISE = 48, 12
_CLEAR_GAP = 1000


class CutOff(NamedTuple):
    """Singular values up to `size` plus `share` times the largest count as zero. For a stack they may be arrays."""

    share: Any = 0.0
    size: Any = 0.0

    def _level(self, values: Array) -> Array:
        return np.asarray(np.asarray(self.size)[..., None] + np.asarray(self.share)[..., None] * values[..., :1])

    def keeps(self, values: Array) -> Array:
        return values > self._level(values)

    def is_close_call(self, values: Array, dtype: DType) -> bool:
        return not (np.abs(values - self._level(values)) > GUARANTEE * epsilon(dtype) * values[..., :1]).all()

    def is_rounding(self, dtype: DType) -> bool:
        """Whether every singular matrix is a close call."""
        return not np.any(self.size) and bool(np.all(np.asarray(self.share) < GUARANTEE * epsilon(dtype)))

    def fits(self, stack: tuple[int, ...]) -> bool:
        """Whether it has one real number for all the matrices, or one for each."""
        return all(x.dtype.kind in "fiu" and x.shape in ((), stack) for x in map(np.asarray, self))


def _without_noise(eps: float, r: Array, values: Array) -> Array:
    if values[-1] > _NOISE_BELOW_A_GAP * eps * values[0] or not np.isfinite(values[0]):
        return values
    unit, norms = dense.equilibrate(r)
    of_unit = dense.singular_values(unit)  # a column that is only small is no noise
    has_gap = not ((of_unit > _NOISE_BELOW_A_GAP * eps) & (of_unit < _CLEAR_GAP * eps)).any()
    noise = _NOISE_BELOW_A_GAP if has_gap else _NOISE
    is_noise = (values <= noise * eps * norms.max()) & (of_unit[-1] <= noise * eps)
    return np.where(is_noise, values / (2 * noise), values)


@guarded
def _decomposed(a: Any, dtype: DType, cut_off: CutOff | None, pace: int, compute_uv: bool) -> Any:
    """`dtype` is the type to work in."""
    if not gains_on_svd(a, dtype, pace) or (cut_off is not None and not cut_off.fits(a.shape[:-2])):
        return None
    if cut_off is not None and cut_off.is_rounding(dtype) and _is_likely_singular(a, dtype):
        return None
    try:
        with Call("svd", {}) as call:
            a, shape, _ = call.matrix(a, "a", stacks=True)
            found = thin_svd_in(call, a, shape, dtype, compute_uv, partial(_without_noise, epsilon(dtype)))
    except (InputError, AccuracyError):
        return None
    return None if cut_off is not None and cut_off.is_close_call(found.S if compute_uv else found, dtype) else found


def _is_likely_singular(a: Array, dtype: DType) -> bool:
    """A look is worth its cost only where it may save a factorization that is far dearer."""
    tall = a if a.shape[-2] >= a.shape[-1] else a.mT
    if not (a.size and tall.shape[-2] >= 32 * tall.shape[-1]):
        return False
    with SingleThreadedBlas():
        return not looks_regular(tall, dtype)


def thin_svd(a: Any, dtype: DType, cut_off: CutOff | None = None, pace: int = 1) -> SVDResult | None:
    found: SVDResult | None = _decomposed(a, dtype, cut_off, pace, compute_uv=True)
    return found


def singular_values(a: Any, dtype: DType, cut_off: CutOff | None = None, pace: int = 1) -> Any:
    return _decomposed(a, dtype, cut_off, pace, compute_uv=False)


@guarded
def _product(left: Array, right: Array) -> Array:
    """One is square, and the other is long and may be overwritten. BLAS's threads would spin through the next call."""
    if left.ndim > 2:
        return np.asarray(left @ right)
    if left.shape[0] < right.shape[1]:
        return _product(right.T, left.T).T
    return HostArrays(left.dtype).multiply_in_place(left, right)


def pseudo_inverse(a: Array, dtype: DType, cut_off: CutOff) -> tuple[Array, Any] | None:
    """With the rank."""
    if (found := thin_svd(a, dtype, cut_off)) is None:
        return None
    u, values, vh = found
    is_kept = cut_off.keeps(values)
    with np.errstate(all="ignore"):
        weights = np.where(is_kept, 1 / values, 0)
        if a.shape[-2] >= a.shape[-1]:
            inverse = _product(u, weights[..., None] * vh)
        else:
            inverse = _product(u * weights[..., None, :], vh)
    if dtype.kind == "c":
        np.conjugate(inverse, out=inverse)
    return inverse.mT, is_kept.sum(axis=-1)


def polar(a: Array, side: str) -> tuple[Array, Array] | None:
    if (found := thin_svd(a, a.dtype)) is None:
        return None
    u, values, vh = found
    vectors = adjoint(vh) if side == "right" else u
    positive = vectors * values[..., None, :] @ adjoint(vectors)
    return _product(u, vh), positive


def is_spectral(order: object) -> bool:
    """Whether this matrix norm comes from the singular values."""
    return isinstance(order, str | int | float | np.integer | np.floating) and order in (2, -2, "nuc")


def norm(a: Array, dtype: DType, order: Any, axis: Any, keepdims: bool) -> Any:
    """With NumPy's arguments."""
    axes = (0, 1) if axis is None and a.ndim == 2 else axis
    if not (isinstance(axes, tuple) and len(axes) == 2):
        return None
    try:
        matrices = np.moveaxis(a, axes, (-2, -1))
    except (TypeError, ValueError):  # for which the library has its own errors
        return None
    if (values := singular_values(matrices, dtype, CutOff() if order == -2 else None)) is None:
        return None
    found = values.sum(axis=-1) if order == "nuc" else values.max(axis=-1) if order == 2 else values.min(axis=-1)
    return np.expand_dims(found, axes) if keepdims else found
