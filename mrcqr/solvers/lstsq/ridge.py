"""Least squares with a penalty on x, from the R of [A b] alone.

|A x - b|^2 + |D x|^2 is least squares in [D; R]. Where D is heavy enough to hold x, R is taken as it is, with its
smallest singular values. Where it is lighter, what lies beyond R's rank is cut off first, so that x tends to the fit
with no penalty.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ...backend import Array, DType
from ...base.dense import Reflectors, column_norms, row_major_product, singular_values, thin_svd
from ...errors import InputError
from ...inputs.inspection import describe, on_gpu
from ...methods.limits import GUARANTEE, epsilon
from ..rank import Rule, Spectrum, count_above
from .ridge_span import minimiser_within_span, stacked_solution
from .solve import Judged, Solved

_AS_IF_EXACT = 2.0**-100  # a tolerance that no rounding error is within


def roots_of(ridge: Any, n: int) -> Array | None:
    """D's diagonal, or None if there is no penalty."""
    if ridge is None:
        return None
    if on_gpu(ridge):
        raise InputError("ridge is on a GPU; pass a number or a NumPy array")
    ridge, shape, dtype = describe(ridge, "ridge")
    if shape not in ((), (n,)) or dtype.kind == "c":
        raise InputError(f"ridge is {dtype} of shape {shape}; it must be a real number, or {n} of them")
    values = np.broadcast_to(np.asarray(ridge, float), n)
    if not ((values >= 0) & (values < np.inf)).all():
        raise InputError("ridge holds NaN, Inf or a negative number; 0 leaves a column without a penalty")
    return np.sqrt(values) if values.any() else None


def under_penalty(r: Array, roots: Array) -> Array:
    """[D 0] over each R of a stack."""
    n = len(roots)
    rows = np.zeros((*r.shape[:-2], n, r.shape[-1]), r.dtype)
    rows[..., np.arange(n), np.arange(n)] = roots
    return np.concatenate([rows, r[..., :n, :]], axis=-2)


def misfit_of(r: Array, x: Array) -> Array:
    """|A x - b| for each right-hand side."""
    n = x.shape[-2]
    return column_norms(r[..., n:] - r[..., :n] @ x)


def solve_with_ridge(
    r: Array, roots: Array, rule: Rule, dtype: DType, worked_in: DType, noise: float = 0.0
) -> Solved | None:
    """As `solve`. What is judged is A itself."""
    n = len(roots)
    spectrum = Spectrum(r[:n, :n])
    values, rank = spectrum.plain, spectrum.rank(rule, worked_in, noise)
    if rank is None:
        return None
    x = np.zeros((n, r.shape[1] - n), r.dtype)
    with np.errstate(all="ignore"):
        if rank == n and spectrum.r.diagonal().all():
            x = stacked_solution(np.diag(roots), spectrum.r, r[:n, n:])
        elif (live := spectrum.norms > 0).any():
            rounding = max(Rule.default(dtype).tolerance, GUARANTEE * epsilon(worked_in))
            rows, error = _rows_to_fit(r[:n], spectrum, roots, rank, rule, rounding)
            if len(rows):
                x[live] = minimiser_within_span(
                    rows[:, :n][:, live], rows[:, n:], roots[live], spectrum.norms[live], error
                )
        return Solved(Judged(rank, values, None, spectrum.r), x, misfit_of(r, x))


def _rows_to_fit(
    r: Array, spectrum: Spectrum, roots: Array, rank: int, rule: Rule, rounding: float
) -> tuple[Array, float]:
    """[R Q^H b] or what counts of it, and the share of each column that is to be taken for noise.

    A direction of unit columns that the rule cuts off, but is more than noise, keeps its row with nothing to fit.
    Otherwise x could move along it at no cost, to spare a small column, and spoil the fit.
    """
    if rank == len(r):
        return r, rounding / 2
    live, n = spectrum.norms > 0, len(roots)
    unit, costs = spectrum.unit[:, live], roots[live] / spectrum.norms[live]
    real = max(rank, count_above(spectrum.of_unit, rounding))
    if rank < real:
        if rule.scaled:
            is_lifted = _holds(unit, costs, rule.tolerance * spectrum.of_unit[0])
        else:
            is_lifted = _holds(spectrum.r[:, live], roots[live], rule.tolerance * spectrum.plain[0])
        rank = real if is_lifted else rank
    if rank == real and _holds(
        unit, costs, spectrum.of_unit[real - 1]
    ):  # noise then harms x no more than that one does
        return r, _AS_IF_EXACT
    by_unit_columns = rule.scaled or rank == real
    directions = thin_svd(spectrum.unit if by_unit_columns else spectrum.r)[0][:, : real if by_unit_columns else rank]
    rows = row_major_product(directions.conj().T, r)
    rows[rank:, n:] = 0
    return rows, rounding / 2


def _holds(a: Array, roots: Array, level: float) -> bool:
    """Whether all singular values of [D; a] reach about this level. It is not formed, as `a` may be wide."""
    is_light = roots < level
    if not 0 < is_light.sum() <= len(a):
        return not is_light.any()
    # The other columns undo what they can of the light ones' part of `a x`, at the cost of their own penalty.
    heavy = (a[:, ~is_light] / roots[~is_light]).conj().T
    damping = Reflectors(np.asfortranarray(np.vstack([np.eye(len(a)), heavy]))).r
    left = solve_triangular(damping, a[:, is_light], trans="C", check_finite=False)
    return bool(np.isfinite(left).all() and singular_values(left)[-1] >= level / 2)
