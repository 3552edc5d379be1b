"""A basis of A's range that grows until its error meets a tolerance (Martinsson and Voronin; Yu, Gu and Li).

Each block is A times random columns, sharpened by power iterations and kept orthogonal to the basis Q. The error
|A - Q Q^H A|^2 is |A|^2 less the squares of the blocks' products with A^H. Where |A| is unknown, or that difference is
lost to rounding, the next random block estimates the error instead: each of its columns, less its part in Q, has that
squared norm in expectation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backend import Array, Operand
from ...base.dense import equilibrate
from ...methods.limits import GUARANTEE, epsilon
from ..orthogonalize.step import Step
from .products import Multiplier

_STANDARD_ERRORS = 6  # that are added to an estimate
_DIFFERENCE_NOISE = 4 * GUARANTEE  # in eps times |A|^2, and added to the difference
_RESOLVED = 16  # times that noise: the least squared error that the difference is used for


class Range(NamedTuple):
    basis: Operand  # with room to spare after its columns
    columns: int
    error: float  # a bound on Frobenius's, or NaN if there was no room to finish


def is_told_by_difference(tol: float, eps: float) -> bool:
    return tol**2 >= _RESOLVED * _DIFFERENCE_NOISE * eps


def _norm(values: Array) -> float:
    return float(equilibrate(values.reshape(-1, 1))[1][0])


def _estimate(r: Array) -> float:
    """From the R of A's products with Gaussian columns, less their part in the basis."""
    norms = equilibrate(r)[1]
    if not norms.any():
        return 0.0
    squares = (norms / norms.max()) ** 2
    return float(
        norms.max() * math.sqrt(squares.mean() + _STANDARD_ERRORS * squares.std(ddof=1) / math.sqrt(len(norms)))
    )


def grow(products: Multiplier, iterations: int, tol: float, norm: float | None, enough: int, room: int) -> Range:
    """By blocks of the route's shape. It gives up on the tolerance once it has `enough` columns.

    It goes a block beyond the tolerance, as the last directions found are the least accurate.
    """
    call, arrays = products.call, products.call.arrays
    (m, width), eps = call.route.shape, epsilon(call.engine.dtype)
    basis, r = arrays.empty((m, 4 * width), row_major=False), arrays.empty((width, width))
    columns, captured, is_done = 0, 0.0, False

    def orthogonalize(block: Operand) -> Operand:
        q, c = basis[:, columns : columns + width], arrays.empty((columns, width))
        with np.errstate(all="ignore"):
            Step(call, block, basis[:, :columns], None, q, r, c).run()
        return q

    with products.corange(width) as corange:
        while columns + width <= room:
            if columns + width > basis.shape[1]:
                basis = arrays.copy(basis, columns)
            if norm is not None:
                error = norm * math.sqrt(max(1 - (captured / norm) ** 2, 0) + _DIFFERENCE_NOISE * eps)
            if norm is None or not is_done:
                q = orthogonalize(products.random_image(width))
            if norm is None:
                error = _estimate(arrays.download(r))
            if is_done:
                return Range(basis, columns, error)
            is_met = call.shards.once(lambda: error <= tol * math.hypot(captured, error))  # noqa: B023 - called at once
            for _ in range(iterations):
                q = orthogonalize(products.sharpened(corange, q))
            captured = math.hypot(captured, _norm(products.captured_by(corange, q)))
            columns += width
            is_done = is_met or columns >= enough
    return Range(basis, columns, math.nan)


def rank_for(values: Array, error: float, tol: float) -> int:
    """The least that keeps the tolerance, given the singular values within a basis and what lies outside it."""
    total = math.hypot(_norm(values), error)
    if not total:
        return 0
    tails = np.cumsum(((values / total) ** 2)[::-1])[::-1] + (error / total) ** 2
    return int(np.count_nonzero(tails > tol**2))
