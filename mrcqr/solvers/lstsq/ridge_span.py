"""A penalised fit of a small matrix whose columns depend on each other.

Only D can share x out among such columns, and a light D would be lost in their rounding. So that is settled first:
D^2 x lies in the span of A's rows, which leaves as many unknowns as A has rank, and no n x n matrix if A is wide.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ...backend import Array
from ...base.dense import Reflectors, column_norms, row_major_product
from ...engine.factoring import factor_once
from .dependence import in_terms_of_pivots

_ALIKE_BITS = 4
_EXPONENT_OF_ZERO = -5000  # below that of any ratio of two doubles


def minimiser_within_span(a: Array, b: Array, roots: Array, norms: Array, tolerance: float) -> Array:
    """Each column of `a` may be wrong by `tolerance` times its entry of `norms`."""
    k, n = a.shape
    if n > 2 * k and (alike := _most_alike(roots, norms)).sum() > max(2 * k, n / 4):
        return _with_columns_merged(alike, a, b, roots, norms, tolerance)
    span, pivots = _span_of_x(a / norms, roots, norms, tolerance)
    units = np.maximum(norms, roots)  # x is found in these, where all is in range
    order = np.concatenate([pivots, np.setdiff1d(np.arange(n), pivots)])  # which puts a diagonal on top
    penalty = (roots / units)[order, None] * span[order]
    return np.asarray(span @ stacked_solution(penalty, row_major_product(a / units, span), b) / units[:, None])


def stacked_solution(penalty: Array, a: Array, b: Array) -> Array:
    """The minimiser of |penalty x|^2 + |a x - b|^2. On top, a diagonal penalty may outweigh `a` by any amount."""
    reflectors = Reflectors(np.asfortranarray(np.vstack([penalty, a])))
    projected = reflectors.q()[len(penalty) :].conj().T @ b
    return np.asarray(solve_triangular(reflectors.r, projected, check_finite=False))


def _span_of_x(unit: Array, roots: Array, norms: Array, tolerance: float) -> tuple[Array, Array]:
    """A basis for the x whose D^2 x is in the span of the rows, in the caller's units; and where it is the identity.

    With A = A[:, pivots] W, those are the x with D^2 x = W^H (D^2 x)[pivots]. The columns whose unit costs least
    come first as pivots, which keeps the basis well conditioned. No penalty counts as one that vanishes.
    """
    (root, root_exponent), (norm, norm_exponent) = np.frexp(np.where(roots > 0, roots, 1)), np.frexp(norms)
    costs, exponents = root / norm, np.where(roots > 0, root_exponent, _EXPONENT_OF_ZERO) - norm_exponent
    weights, pivots = in_terms_of_pivots(unit, -exponents, tolerance)
    span = weights.conj().T
    is_light = roots < norms
    for fractions, powers in (costs, exponents), (np.where(is_light, costs, 1), np.where(is_light, exponents, 0)):
        # A ratio beyond 1 / tolerance meets only zero weights.
        span *= np.ldexp(fractions[pivots] / fractions[:, None], np.minimum(powers[pivots] - powers[:, None], 500))
    return span, pivots


def _most_alike(roots: Array, norms: Array) -> Array:
    """The largest set of columns that have about the same norm and penalty."""
    exponents = np.frexp([roots, norms])[1]
    bins = (exponents - np.median(exponents, axis=1, keepdims=True).astype(int) + _ALIKE_BITS // 2) // _ALIKE_BITS
    keys = np.where(roots > 0, bins[0], _EXPONENT_OF_ZERO) * 2**12 + bins[1]
    found, counts = np.unique(keys, return_counts=True)
    return np.asarray(keys == found[counts.argmax()])


def _with_columns_merged(alike: Array, a: Array, b: Array, roots: Array, norms: Array, tolerance: float) -> Array:
    """Columns that are alike need no pivoting, so a fast QR of their adjoint can turn them into k columns."""
    k, root = len(a), roots[alike].min()
    ratios = root / roots[alike] if root else np.ones(alike.sum())
    basis, triangle = factor_once((a[:, alike] * ratios).conj().T, {})
    roots = np.concatenate([np.full(k, root), roots[~alike]])
    norms = np.concatenate([np.full(k, max(column_norms(triangle).max(), norms[alike].max())), norms[~alike]])
    merged = minimiser_within_span(np.hstack([triangle.conj().T, a[:, ~alike]]), b, roots, norms, tolerance)
    x = np.empty((len(alike), b.shape[1]), a.dtype)
    x[alike], x[~alike] = basis @ merged[:k] * ratios[:, None], merged[k:]
    return x
