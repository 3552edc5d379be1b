"""Rank-deficient input at the speed of full rank.

Cholesky-QR needs independent columns. A dependent one is made independent by adding a few entries whose norm is
a small part of the residual that the accuracy guarantee allows. They point nowhere in particular, so the preconditioner
needs only their norms and not a new sketch; the accuracy check on R2 checks the outcome as it checks any other.
"""

from __future__ import annotations

import numpy as np

from ..backend import Array, Perturbation, S, Tall
from ..base.dense import Reflectors, equilibrate, invert_triangle
from .limits import epsilon
from .run import Run

# In eps times the column's norm: above the rounding errors of a solve, and well below the accuracy guarantee.
PERTURBATION_SIZE = 8
_MOST_SIZE = 24
_ENTRIES = 4  # for each column


def perturbed(run: Run[S], rs: S, key: int) -> Tall[S]:
    """A Rs^-1, with A and Rs adjusted if Rs shows dependent columns."""
    triangle = run.steps.fetch(rs)
    found = run.steps.once(lambda: _regularize(triangle, run.zero_columns, PERTURBATION_SIZE * epsilon(run.dtype)))
    if found is None:
        return run.a.solved(rs)
    sizes, regular, run.perturbation_size = found
    return Tall(run.a.scales, _scatter(sizes, run.shape[0], key), (run.steps.send(regular),))


def _regularize(rs: Array, zero_columns: Array | None, size: float) -> tuple[Array, Array, float] | None:
    """The norm to add to each column, the Rs that goes with it and the largest share of a column that is added.

    None if the columns are independent.
    """
    if not np.isfinite(rs).all():
        return None
    unit, norms = equilibrate(rs)
    if not _is_singular(unit, size):
        return None
    # Below a clear gap, the diagonal shows the sketch's own rounding, which the perturbation must stand out from.
    noise = unit.diagonal().real
    is_dependent = noise < 4 * size
    has_gap = noise[~is_dependent].min(initial=1) > 1000 * size
    rounding = np.where(is_dependent & has_gap, noise, 0)
    shares = np.clip(3 * rounding, size, _MOST_SIZE / PERTURBATION_SIZE * size)
    # Touching only the columns that the diagonal gives away keeps the others' accuracy, which lstsq relies on.
    for chosen in (is_dependent, np.ones(len(norms), bool)):
        sizes = np.where(chosen, shares * norms, 0)
        if zero_columns is not None:
            sizes[zero_columns] = 1  # any size does, as this column of R is zeroed at the end
        regular = Reflectors(np.asfortranarray(np.vstack([rs, np.diag(sizes)]))).r
        if not _is_singular(equilibrate(regular)[0], size / 8):
            break
    if not sizes.any():
        return None
    largest_share = float(shares[chosen & (norms > 0)].max(initial=0))
    return sizes, regular, largest_share


def _is_singular(unit: Array, size: float) -> bool:
    with np.errstate(all="ignore"):
        return not np.linalg.norm(invert_triangle(unit), axis=0).max() * size < 1


def _scatter(sizes: Array, m: int, key: int) -> Perturbation:
    rng = np.random.default_rng(key)
    chosen = np.flatnonzero(sizes)
    entries = min(_ENTRIES, m // len(chosen))
    columns = rng.permutation(np.repeat(chosen, entries))
    rows = np.sort(rng.choice(m, len(columns), replace=False))
    signs = rng.choice([-1.0, 1.0], len(columns))
    return Perturbation(rows, columns, sizes[columns] * signs / np.sqrt(entries))
