"""The small end of least squares, for many problems at once. None stands for one that needs `solve`'s care."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import svd  # bound now, as a caller may patch mrcqr.linalg into NumPy

from ...backend import Array, DType
from ...base.dense import column_norms, equilibrate
from ...engine.batches import factored
from ...methods.limits import GUARANTEE, epsilon
from ..rank import Rule, clearly_regular
from .ridge import misfit_of, under_penalty
from .solve import MOST_REFINEMENTS, REFINED_CONDITION, Judged, Solved, has_moved

_ALIKE = 16  # the ratio of column norms up to which their units can be ignored


class _Fits(NamedTuple):
    is_easy: Array
    ranks: Array
    values: Array
    x: Array
    misfits: Array
    gains_by_refinement: Array


def of_triangles(r: Array, n: int, rule: Rule, dtype: DType, roots: Array | None) -> list[Solved | None]:
    """From a stack of the Rs of [A b], made in the working type."""
    with np.errstate(all="ignore"):
        fits = _solve(r, n, rule, dtype, roots)
    return _each(fits, r, fits.is_easy & ~fits.gains_by_refinement)


def of_matrices(both: Array, n: int, rule: Rule, dtype: DType, roots: Array | None) -> list[Solved | None]:
    """From a stack of [A b] in double precision. Those that gain by it are refined, as in reduce.py."""

    def reduced(matrices: Array) -> Array:
        return factored(matrices, wants_q=False)[1] if matrices.shape[1] >= n else matrices

    with np.errstate(all="ignore"):
        fits = _solve(r := reduced(both), n, rule, dtype, roots)
        which = np.flatnonzero(fits.is_easy & fits.gains_by_refinement & (dtype == both.dtype))
        for _ in range(MOST_REFINEMENTS):
            if not which.size:
                break
            again, x = both[which], fits.x[which]
            again[..., n:] -= again[..., :n] @ x
            step = _solve(reduced(again), n, rule, dtype, None)
            fits.x[which], fits.misfits[which] = x + step.x, step.misfits
            which = which[step.gains_by_refinement & has_moved(step.x, x, dtype).any(axis=1)]
    return _each(fits, r, fits.is_easy)


def _each(fits: _Fits, r: Array, is_done: Array) -> list[Solved | None]:
    n = fits.x.shape[1]
    members = zip(is_done.tolist(), fits.ranks.tolist(), fits.values, r[:, :n, :n], fits.x, fits.misfits, strict=True)
    return [
        Solved(Judged(rank, values, None, triangle), x, misfits) if done else None
        for done, rank, values, triangle, x, misfits in members
    ]


def _solve(r: Array, n: int, rule: Rule, dtype: DType, roots: Array | None) -> _Fits:
    count, k = len(r), min(r.shape[1], n)
    if k == n:
        values, is_easy = clearly_regular(r[:, :n, :n], rule.tolerance, dtype)
        x = _substituted(r[:, :n, :n], r[:, :n, n:])
    else:  # with A^H = Q T, x is Q T^-H b
        basis, triangles = factored(r[:, :, :n].conj().mT, wants_q=True)
        values, is_easy = clearly_regular(triangles, math.sqrt(n) * rule.tolerance, dtype)
        is_easy &= (values[:, 0] <= REFINED_CONDITION * values[:, -1]) | (not rule.scaled)
        x = basis @ _substituted(triangles.conj().mT[:, ::-1, ::-1], r[:, ::-1, n:])[:, ::-1]
    ranks = np.full(count, k)
    if (rest := np.flatnonzero(~is_easy)).size:
        root = 0 if roots is None else roots.min()
        is_easy[rest], ranks[rest], x[rest] = _truncated(r[rest, :n, :n], r[rest, :n, n:], rule, dtype, root)
    if roots is not None:
        x, is_easy = _penalised(r, roots, x, is_easy, ranks, values, dtype)
        return _Fits(is_easy, ranks, values, x, misfit_of(r, x), np.zeros(count, bool))
    misfits = column_norms(r[:, n:, n:])
    is_fitted = (misfits < column_norms(r[:, :, n:]) / REFINED_CONDITION).any(axis=1)
    gains = is_fitted & (values[:, 0] > REFINED_CONDITION * values[np.arange(count), ranks - 1]) & (ranks > 0)
    return _Fits(is_easy, ranks, values, x, misfits, gains)


def _penalised(
    r: Array, roots: Array, truncated: Array, is_easy: Array, ranks: Array, values: Array, dtype: DType
) -> tuple[Array, Array]:
    """x, and whether it needs no more care. As in ridge.py, R is taken as it is where the penalty holds x."""
    n = len(roots)
    penalised = factored(under_penalty(r, roots), wants_q=False)[1]
    x = _substituted(penalised[:, :n, :n], penalised[:, :n, n:])
    if (rest := np.flatnonzero(is_easy & (ranks < n))).size:
        unit, norms = equilibrate(penalised[rest, :n, :n])  # or a huge penalty's rounding would pass for the least
        least = svd(unit, compute_uv=False)[:, -1] * norms.min(axis=1)
        loose = rest[REFINED_CONDITION * least <= values[rest, 0]]
        x[loose] = truncated[loose]
        is_noise = values[loose, ranks[loose]] <= GUARANTEE * epsilon(dtype) * values[loose, 0]
        is_easy[loose] = is_noise & (roots == roots[0]).all()
    return x, is_easy & np.isfinite(x).all(axis=(1, 2))


def _substituted(upper: Array, b: Array) -> Array:
    x = b.copy()
    for k in reversed(range(upper.shape[1])):
        x[:, k] /= upper[:, k, k, None]
        x[:, :k] -= upper[:, :k, k, None] * x[:, None, k]
    return x


def _truncated(r: Array, projected: Array, rule: Rule, dtype: DType, root: float) -> tuple[Array, Array, Array]:
    """Whether the truncated SVD of R as it is gives what `solve` would, the rank, and x under a ridge of root^2."""
    u, values, vh = svd(r, full_matrices=False)
    norms, eps = column_norms(r), epsilon(dtype)
    judged = svd(r / np.where(norms > 0, norms, 1)[:, None], compute_uv=False) if rule.scaled else values
    shares = judged / np.maximum(judged[:, :1], np.finfo(float).tiny)
    is_kept = shares > rule.tolerance
    # What the factorization's own rounding could decide is left to `solve`, as are units that may matter.
    is_clear = np.where(is_kept, shares > eps ** (2 / 3), shares < GUARANTEE * eps) | (
        dtype == r.dtype and not rule.scaled
    )
    are_alike = ((norms == 0) | (_ALIKE * norms >= norms.max(axis=1, keepdims=True))).all(axis=1) | (not rule.scaled)
    gains = np.where(is_kept, 1 / (values + root * (root / values)), 0)
    x = vh.conj().mT @ (u.conj().mT @ projected * gains[..., None])
    return is_clear.all(axis=1) & are_alike, is_kept.sum(axis=1), x * (norms > 0)[..., None]
