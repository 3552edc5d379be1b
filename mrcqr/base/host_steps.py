"""`SmallSteps` for every backend whose small matrices are NumPy arrays, with the measures of the accuracy check."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..backend import Accuracy, Array, Audit, DType, Gram, Operand, SmallSteps, T
from .dense import (
    Reflectors,
    cholesky_factor,
    column_maxima,
    condition_number,
    equilibrate,
    invert_triangle,
    multiply_triangles,
    routine,
    wide,
)

_RESOLVED = 1e6  # beyond this amplification, a rough figure tells an accuracy check all that it needs
_MARGIN = 1.005  # keeps a bound inside its limit, whatever the rounding
_SAME_SIZE = 64  # in eps, as in sums.cu and scan.h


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


def measure(
    r2: Array | None, r: Array, sum_error: Array | None, enough: tuple[float, Callable[[float], float]] | None = None
) -> tuple[float, float, float, float, float, float]:
    """The numbers of an `Accuracy`.

    `enough` is a condition number, and the amplification that goes with the sums' error. Bounds within these will do.
    """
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
    gram = unit.conj().T @ unit
    bounds = enough and _window(gram, enough[0], enough[1](error))
    least, largest = bounds or np.linalg.eigvalsh(gram)[[0, -1]].tolist()
    return math.sqrt(largest / least), 1 / least, error, norm_ratio, *extremes


def _window(gram: Array, condition: float, amplification: float) -> tuple[float, float] | None:
    """Bounds on the eigenvalues that keep these limits, if Cholesky's method confirms them. The diagonal is 1."""
    if not amplification > _MARGIN:
        return None
    least = _MARGIN * max(1 / condition, 1 / amplification)
    largest, identity = least * condition**2 / _MARGIN, np.eye(len(gram))

    def is_definite(shifted: Array) -> bool:
        return not routine("potrf", shifted.dtype)(shifted.T, clean=False, overwrite_a=True)[1]

    return (least, largest) if is_definite(gram - least * identity) and is_definite(largest * identity - gram) else None


def _worst_error(audit: Audit[Array]) -> float:
    if not (np.isfinite(audit.gram).all() and np.isfinite(audit.residuals).all()):
        return math.nan
    loss = np.abs(np.linalg.eigvalsh(audit.gram - np.eye(len(audit.gram)), "U")).max(initial=0)
    return max(float(loss), math.sqrt(audit.residuals.real.max(initial=0)))


class HostSteps(SmallSteps[Array]):
    """They run in double precision whatever the working type."""

    on_host = True

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype

    def _factoring(self, compute: Callable[[], T]) -> T:
        """Runs a step whose result decides what the call does next."""
        return self.once(compute)

    def triangle(self, sketch: Array) -> Array:
        return self._factoring(lambda: Reflectors(np.array(sketch, wide(sketch.dtype), order="F")).r)

    def cholesky(self, gram: Array, shift: float = 0.0) -> Array:
        return self._factoring(lambda: cholesky_factor(gram.astype(wide(gram.dtype), copy=False), shift))

    def invert(self, triangle: Array) -> Array:
        return invert_triangle(triangle)

    def product(self, left: Array, right: Array) -> Array:
        return self._factoring(lambda: multiply_triangles(left, right))

    def judge(self, r2: Array | None, r: Array, sum_error: Array | None = None) -> Callable[[], Accuracy]:
        run = self.once if r2 is None else self._factoring  # the sizes of a Householder R need no BLAS
        accuracy = Accuracy(*run(lambda: measure(r2, r, sum_error)), partial(condition_number, r))
        return lambda: accuracy

    def charge_repeats(self, gram: Gram[Array], sample: Array) -> None:
        if gram.sum_error is None:
            return
        shares = repeat_shares(sample, self.dtype)[:-1]
        if shares.any():
            with np.errstate(all="ignore"):
                norms = np.sqrt(gram.matrix.diagonal().real)
                hidden = shares * float(np.finfo(self.dtype).eps) * norms[:-1] * norms[1:]
                gram.sum_error[1, :-1] = np.abs(gram.sum_error[1, :-1]) + hidden

    def worst_error(self, audit: Audit[Array]) -> Callable[[], float]:
        error = self.once(lambda: _worst_error(audit))
        return lambda: error

    def store(self, small: Array, out: Operand) -> None:
        out[...] = small

    def fetch(self, small: Array) -> Array:
        return small

    def send(self, array: Array) -> Array:
        return array
