"""The n x n end of least squares: from R and Q^H b to x.

|A x - b|^2 is |R x - Q^H b|^2 plus a constant, so the small problem has the same minimisers. At full rank that is a
triangular solve. Below it, x comes from the truncated SVD of R with unit columns, so that units do not decide it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.linalg import svd

from ...backend import Array, DType
from ...base.dense import column_norms, pivoted_factors, routine, singular_values
from ...methods.limits import GUARANTEE, epsilon
from ..rank import Rule, Spectrum, count_above

_NOISE = 16  # in eps: what a column of R, and so a dependence between columns, is taken to be wrong by
_HARMLESS_GROWTH = 8
REFINED_CONDITION = 100.0
MOST_REFINEMENTS = 3
_MOST_LISTED = 10  # columns in a warning


class Suspects(NamedTuple):
    """Columns that are so small beside the others that they may be rounding noise."""

    columns: list[int]
    share: float  # of the largest column's norm, at most

    def listed(self, name_of: Callable[[int], str]) -> str:
        names, more = ", ".join(map(name_of, self.columns[:_MOST_LISTED])), len(self.columns) - _MOST_LISTED
        return f"{names} and {more} more" if more > 0 else names

    def in_words(self, subject: str) -> str:
        verb = "is" if len(self.columns) == 1 else "are"
        return f"{subject} {verb} at most {self.share:.0e} of the largest, and may be rounding noise"


class Judged(NamedTuple):
    """What is decided about A once, for all right-hand sides."""

    rank: int
    values: Array
    suspects: Suspects | None
    triangle: Array


class Solved(NamedTuple):
    judged: Judged
    x: Array
    misfits: Array  # the residuals' norms
    gains_by_refinement: bool = False


def solve(
    r: Array,
    n: int,
    rule: Rule,
    dtype: DType,
    worked_in: DType,
    noise: float = 0.0,
    judged: Judged | None = None,
) -> Solved | None:
    """From the R of [A b]. None if its precision is too low to tell the rank."""
    spectrum = Spectrum(r[:n, :n])
    if judged is None and min(r.shape) > n > 0:
        values = spectrum.plain
        if values.item(-1) > easy_share(n, rule, worked_in) * values.item(0):
            x = routine("trtrs", r.dtype)(spectrum.r, r[:n, n:])[0]
            return Solved(Judged(n, values, None, spectrum.r), x, column_norms(r[n:, n:]))
    eps = epsilon(dtype)
    if judged is None:
        values, rank = spectrum.plain, spectrum.rank(rule, worked_in, noise)
        if rank is None:
            return None
        judged = Judged(rank, values, _suspects(spectrum, rank, rule, eps), spectrum.r)
    with np.errstate(all="ignore"):
        x = _minimiser(spectrum, r[:n, n:], judged, rule.scaled, eps)
        is_row_wise = len(r) < n and judged.rank == len(r) and not rule.scaled  # the QR of A^H minds no row's size
        gains = worked_in == dtype and not is_row_wise and _gains_by_refinement(r, spectrum, judged, x, dtype)
    return Solved(judged, x, column_norms(r[n:, n:]), gains)


def easy_share(n: int, rule: Rule, worked_in: DType) -> float:
    """If all singular values exceed this share of the largest, there is no rank to judge and nothing to refine.

    As in `Spectrum.is_clearly_full`, the margin covers unit columns and the errors in R.
    """
    return max(math.sqrt(n) * (rule.tolerance + GUARANTEE * epsilon(worked_in)), 1 / REFINED_CONDITION)


def _suspects(spectrum: Spectrum, rank: int, rule: Rule, eps: float) -> Suspects | None:
    if not rule.scaled or spectrum.is_clearly_full(eps ** (2 / 3)):
        return None
    unit, norms = spectrum.unit, spectrum.norms
    small = (norms > 0) & (norms < eps ** (2 / 3) * norms.max(initial=0))
    if not small.any() or count_above(singular_values(unit[:, ~small]), rule.tolerance) >= rank:
        return None
    return Suspects(np.flatnonzero(small).tolist(), float(norms[small].max() / norms.max()))


def _gains_by_refinement(r: Array, spectrum: Spectrum, judged: Judged, x: Array, dtype: DType) -> bool:
    """Heavily weighted rows show as a large condition number with a b that is fitted almost exactly.

    Rounding of the size of eps |b| then swamps the light rows. A residual computed row by row does not hold it.
    """
    last, n = judged.rank - 1, len(x)
    if last < 0 or judged.values.item(0) <= REFINED_CONDITION * judged.values.item(last) or not is_fitted(r[:, n:], n):
        return False
    condition, limit = spectrum.of_unit[0] / spectrum.of_unit[last], np.finfo(dtype).max
    in_range = (np.abs(x) < limit).all() and (np.abs(x).T @ spectrum.norms < limit).all()
    return bool(in_range and condition > REFINED_CONDITION and is_fitted(r[:, n:], n, REFINED_CONDITION / condition))


def has_moved(step: Array, x: Array, dtype: DType) -> Array:
    """For each right-hand side, whether a refinement changed x by so much that another may."""
    return np.asarray(np.abs(step).max(axis=-2) > epsilon(dtype) ** 0.5 * np.abs(x).max(axis=-2))


def is_fitted(columns: Array, n: int, share: float = 1 / REFINED_CONDITION) -> bool:
    """Whether any of b's columns in R, other than a zero one, leaves less than this share of its norm unexplained."""
    return bool((column_norms(columns[n:]) < share * column_norms(columns)).any())


def _minimiser(spectrum: Spectrum, projected: Array, judged: Judged, scaled: bool, eps: float) -> Array:
    """At the judged rank. Where `eps` lets it be told, that of least norm."""
    triangle, rank = spectrum.r, judged.rank
    k, n = triangle.shape
    if rank == n and projected.size:
        solved, singular = routine("trtrs", triangle.dtype)(triangle, projected)
        if not singular:
            return np.asarray(solved)
    x = np.zeros((n, projected.shape[1]), triangle.dtype)
    if not rank or not projected.size:
        return x
    if rank == k < n and (not scaled or judged.values[0] <= REFINED_CONDITION * judged.values[-1]):
        adjoint = spectrum.of_adjoint
        return np.asarray(adjoint.Q @ scipy.linalg.solve_triangular(adjoint.R, projected, trans="C"))
    live = spectrum.norms > 0
    if scaled:
        x[live] = _of_unit_columns(spectrum.unit[:, live], spectrum.norms[live], projected, rank, eps)
    else:
        u, values, vh = svd(triangle[:, live], full_matrices=False)
        x[live] = vh[:rank].conj().T @ (u[:, :rank].conj().T @ projected / values[:rank, None])
    return x


def _of_unit_columns(unit: Array, norms: Array, projected: Array, rank: int, eps: float) -> Array:
    """With y = diag(norms) x, the minimisers are the solutions of V^H y = S^-1 U^H Q^H b, in V's first `rank` columns.

    The truncated SVD takes the shortest y. A step from there to the shortest x is taken only if A x cannot feel it.
    """
    u, values, vh = svd(unit, full_matrices=False)
    targets = u[:, :rank].conj().T @ projected / values[:rank, None]
    shortest = vh[:rank].conj().T @ targets
    if rank == len(norms):
        return np.asarray(shortest / norms[:, None])
    sizes = np.maximum(np.abs(projected).max(axis=0), np.finfo(float).tiny)

    def lengths(columns: Array) -> Array:
        return np.asarray(np.linalg.norm(columns / sizes, axis=0))

    # A step changes A x by each direction's singular value times the distance, or by its rounding error if that is all.
    real = max(rank, count_above(values, GUARANTEE * eps))
    length, misfit = lengths(shortest), lengths(projected - unit @ shortest)
    unfelt = np.maximum(_HARMLESS_GROWTH * _NOISE * eps * length, math.sqrt(eps) * misfit)
    y = shortest
    for fixed in sorted({rank, real} - {len(norms)}, reverse=True):  # along null directions; then along all cut off
        wanted = np.vstack([targets, np.zeros((fixed - rank, targets.shape[1]))])
        moved = _least_norm(vh[:fixed], values[:fixed], norms, wanted, eps)
        moved += vh[:fixed].conj().T @ (wanted - vh[:fixed] @ moved)
        step = moved - shortest
        change = np.maximum(_NOISE * eps * lengths(step), lengths(values[rank:real, None] * (vh[rank:real] @ step)))
        y = np.where(change <= unfelt, moved, y)
    return np.asarray(y / norms[:, None])


def _least_norm(vh: Array, values: Array, norms: Array, targets: Array, eps: float) -> Array:
    """The y with V^H y = targets whose x is shortest."""
    # Write each column in terms of independent ones. A weight that is mere rounding error becomes zero: times the
    # ratio of two columns' units, it could otherwise pass for a way to shorten x.
    chosen = pivoted_factors(vh)[2][: len(vh)]
    inverse = np.linalg.inv(vh[:, chosen])
    weights = inverse @ vh
    weights[np.abs(weights) <= _NOISE * eps * values[0] * np.linalg.norm(inverse / values, axis=1)[:, None]] = 0
    weights[:, chosen] = np.eye(len(vh))

    # With its rows sorted by size, pivoted QR is accurate for each row however the norms are graded.
    order = np.argsort(-norms)
    graded = (weights * norms).conj().T[order]
    basis, triangle, pivots = pivoted_factors(graded)
    x = np.full((len(norms), targets.shape[1]), np.nan, targets.dtype)
    if triangle.diagonal().all():
        solved = scipy.linalg.solve_triangular(triangle, (inverse @ targets)[pivots], trans="C", check_finite=False)
        x[order] = basis @ solved
    return np.asarray(x * norms[:, None])
