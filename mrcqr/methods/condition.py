"""Three estimates of A's 2-norm condition number. Each returns the figure and whether it is only a lower bound.

All look at a small triangle with nearly A's singular values: a sketch's R, or the Cholesky factor of A^H A. Rounding
hides the singular values below eps of the largest from the first, and those below sqrt(eps) from the second.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..backend import Array, S, Tall
from ..base.dense import column_maxima, condition_number, wide
from .limits import epsilon, in_range
from .run import Run
from .scaling import scan, scanned_sketch

_BLOCK_COLUMNS = 2
_ITERATIONS = 5


def _unscaled(run: Run[S], a: Tall[S], r: S) -> Array:
    """R up to a factor, which makes its largest entry 1."""
    triangle = run.steps.fetch(r).astype(wide(run.dtype))
    with np.errstate(all="ignore"):
        if a.scales is not None:
            triangle *= a.scales.min() / a.scales
        return np.asarray(triangle / max(column_maxima(triangle).max(), np.finfo(float).tiny))


def from_sketch(run: Run[S]) -> tuple[float, bool]:
    """A sketch keeps every singular value to within a small factor."""
    spec = run.policy.in_full_precision()
    rs = scanned_sketch(run, run.sketch_triangle(spec), spec)
    estimate = condition_number(_unscaled(run, run.a, rs))
    is_saturated = condition_number(run.steps.fetch(rs), equilibrated=True) * epsilon(run.dtype) > 1
    return estimate, is_saturated


def _gram_factor(run: Run[S]) -> tuple[Tall[S], S] | None:
    """A, scaled if its Gram matrix needs it, and its Cholesky factor; None if that tells nothing."""
    a: Tall[S] = Tall()
    r = run.gram_factor(a)
    sizes = column_maxima(run.steps.fetch(r))
    if not in_range(float(sizes.min()), float(sizes.max()), run.dtype, squared=True):
        a = scan(run, squared=True)
        r = run.gram_factor(a)
    return (a, r) if condition_number(run.steps.fetch(r), equilibrated=True) < _saturation(run) else None


def _saturation(run: Run[S]) -> float:
    """Beyond this the Gram matrix's smallest eigenvalue is rounding error."""
    return 0.1 / math.sqrt(epsilon(run.dtype))


def from_probe(run: Run[S]) -> tuple[float, bool]:
    """The paper's probe: invert the bound on Cholesky-QR's loss of orthogonality."""
    if (factored := _gram_factor(run)) is None:
        return _saturation(run), True
    a, r = factored
    gram = run.steps.fetch(run.sweeps.gram(a.solved(r)).matrix)
    gram = np.triu(gram).astype(wide(run.dtype))
    loss = float(np.abs(np.linalg.eigvalsh(gram - np.eye(len(gram)), "U")).max())
    bound = math.sqrt(loss / (epsilon(run.dtype) / 2 * (1 + loss)))
    # The formula drops a constant, and can pass the truth when that is near 1.
    return max(1.0, min(bound, condition_number(_unscaled(run, a, r)))), True


def from_one_norm(run: Run[S]) -> tuple[float, bool]:
    """The square root of |G| |G^-1| in the 1-norm. G is Hermitian, so the paper's extra factor n is not needed."""
    if (factored := _gram_factor(run)) is None:
        return _saturation(run), True
    r = _unscaled(run, *factored)
    rng = np.random.default_rng(run.policy.in_full_precision().key)
    with np.errstate(all="ignore"):
        inverse_norm = _one_norm(lambda x: scipy.linalg.cho_solve((r, False), x, check_finite=False), len(r), rng)
    if not math.isfinite(inverse_norm):  # the columns' scales alone put the square out of range
        return math.sqrt(np.finfo(float).max / len(r)), True
    return math.sqrt(inverse_norm) * math.sqrt(np.linalg.norm(r.conj().T @ r, 1)), False


def _one_norm(apply: Callable[[Array], Array], n: int, rng: np.random.Generator) -> float:
    """Higham and Tisseur's block estimate for a Hermitian operator. SciPy's draws from the global random state."""
    block = np.column_stack([np.ones(n), *rng.choice([-1.0, 1.0], (_BLOCK_COLUMNS - 1, n))]) / n
    best, unvisited = 0.0, np.ones(n, bool)
    for _ in range(_ITERATIONS):
        image = apply(block)
        estimate = float(np.abs(image).sum(axis=0).max())
        if not math.isfinite(estimate):
            return math.inf
        if estimate <= best or not unvisited.any():
            return max(best, estimate)
        best = estimate
        gradient = np.abs(apply(np.where(image == 0, 1, np.sign(image)))).max(axis=1)
        order = np.argsort(-gradient)
        chosen = order[unvisited[order]][:_BLOCK_COLUMNS]
        unvisited[chosen] = False
        block = np.eye(n)[:, chosen]
    return best
