"""The accuracy guarantee, measured on the host by exact sums. None of the kernels under test takes part."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ...backend import Array
from ...base.dense import column_maxima, powers_of_two, wide
from ...base.exact import exact_inner
from ...methods.limits import GUARANTEE
from .worker import Failed


def _errors(a: Array, q: Array, r: Array) -> Array:
    """The loss of orthogonality and the worst column's residual, in eps."""
    loss = np.linalg.norm(exact_inner(q, q).minus(np.eye(q.shape[1])), 2)
    scales = powers_of_two(column_maxima(a).astype(float))  # or the norms below could overflow
    a, r = a.astype(wide(a.dtype)) * scales, (r * scales).astype(r.dtype)
    misses = np.linalg.norm(exact_inner(q.conj().T, r).minus(a), axis=0)
    norms = np.linalg.norm(a, axis=0)
    residual = (misses / np.where(norms > 0, norms, np.finfo(float).tiny)).max()
    return np.array([loss, residual]) / float(np.finfo(q.dtype).eps)


def judge(a: Array, q: Array, r: Array) -> float:
    """The larger error in eps. Raises `Failed` unless the accuracy guarantee holds."""
    if not (np.isfinite(q).all() and np.isfinite(r).all()):
        raise Failed("Q or R is not finite")
    if np.tril(r, -1).any() or (r.diagonal().real < 0).any() or r.diagonal().imag.any():
        raise Failed("R is not upper triangular with a non-negative diagonal")
    with np.errstate(all="ignore"):
        errors = _errors(a, q, r)
        if not errors.max() <= GUARANTEE:
            allowed = np.maximum(GUARANTEE, 4 * _errors(a, *scipy.linalg.qr(a, mode="economic")))
            if not (errors <= allowed).all():
                raise Failed(f"orthogonality {errors[0]:.3g} eps, residual {errors[1]:.3g} eps")
    return float(errors.max())
