"""How the columns of a small matrix depend on each other, with no trace of rounding.

A pivoted QR takes the columns by priority. Once the pivots so far leave no more of a column than rounding could, that
remainder is set to zero, as in Hough and Vavasis's complete orthogonal decomposition (SIAM J. Matrix Anal. Appl. 18,
1997). The noise of a column of high priority then cannot stand in for a real column of low priority.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ...backend import Array
from ...base.dense import column_norms, invert_triangle, pivoted_factors

_LEAST_SCALE, _LEAST_OF_A_PIVOT = -400, -300  # exponents, from the highest priority of a round


def in_terms_of_pivots(unit: Array, priorities: Array, tolerance: float) -> tuple[Array, Array]:
    """W and the pivots, with unit = unit[:, pivots] W. Column j is ranked as if it were scaled by 2^priorities[j].

    Each column may be wrong by `tolerance`. A round of pivoting ends at the first pivot that is noise, or whose
    priority is out of range; the next round takes up what is left.
    """
    rows, pivots = unit * (column_norms(unit) > tolerance), np.zeros(0, int)
    while (live := np.flatnonzero(rows[len(pivots) :].any(axis=0))).size:
        done = len(pivots)
        exponents = np.maximum(priorities[live] - priorities[live].max(), _LEAST_SCALE)
        scales = np.ldexp(1.0, exponents)
        _, triangle, order = pivoted_factors(rows[done:, live] * scales)
        rows = rows[: done + len(triangle)]
        rows[done:, live[order]] = triangle / scales[order]
        pivots = np.concatenate([pivots, live[order[: len(triangle)]]])
        is_noise = _is_noise(rows, pivots, tolerance)
        is_unfit = is_noise[:, pivots].diagonal()[done:] | (exponents[order[: len(triangle)]] < _LEAST_OF_A_PIVOT)
        if is_unfit.any():
            pivots = pivots[: done + is_unfit.argmax()]
            is_noise[len(pivots) :] = is_noise[len(pivots)]
        rows[is_noise] = 0
    rows = rows[: len(pivots)]
    weights = solve_triangular(rows[:, pivots], rows, check_finite=False) if len(pivots) else rows
    weights[:, pivots] = np.eye(len(pivots))
    return weights, pivots


def _is_noise(rows: Array, pivots: Array, tolerance: float) -> Array:
    """At (i, j): whether the first i pivots leave no more of column j than its own error and theirs."""
    triangle = rows[:, pivots]
    growth = column_norms(invert_triangle(triangle + np.diag(triangle.diagonal() == 0)))
    squares = np.abs(rows) ** 2
    coefficients = np.ones_like(squares)  # about the squared norm of column j's weights on those pivots, plus 1
    coefficients[1:] += np.cumsum(squares[:-1] * growth[:-1, None] ** 2, axis=0)
    remainders = np.cumsum(squares[::-1], axis=0)[::-1]
    return np.asarray(np.logical_or.accumulate(remainders <= tolerance**2 * coefficients, axis=0))
