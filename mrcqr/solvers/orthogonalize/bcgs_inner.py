"""Block Gram-Schmidt in the inner product x^H M y, with as few applications of M as the accuracy guarantee allows.

The overlap with the basis V is (M V)^H X, which the caller's M V gives for free. So X is projected twice before M is
first applied. The Cholesky factor of X^H M X then divides both X and M X. If that factor is ill conditioned, its
rounding errors would drive the two apart, and M is applied again.

An audit takes the products of M Q with random combinations of V's own columns. So an M V that is stale or wrong is
never trusted. Whatever fails here goes to the rounds of bcgs.py, with the block intact.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, Operand
from ...base.dense import cholesky_factor, column_norms, invert_triangle, multiply_triangles, singular_values, wide
from ...engine.call import Call
from ...engine.projector import probes_for
from ...inputs.inspection import is_row_major
from ...methods.limits import NORM_RATIO_LIMIT, StepLimits, epsilon, probe_count
from ..operators import Operator
from .bcgs import Orthogonalized, asymmetry

_MOST_APPLICATIONS = 3
# Of a Cholesky factor with unit columns: up to the first it is the last one, and up to the second M X may follow it.
_FINAL_AMPLIFICATION, _CARRIED_AMPLIFICATION = 4, 256
_EVEN_WEIGHTS = 4  # |v| |M v| for a unit vector v, which is 1 if M is a multiple of the identity


class _Factor(NamedTuple):
    triangle: Array
    amplification: float


class InnerProductStep:
    """For one block."""

    count = 0  # rounds of projection

    def __init__(self, call: Call, basis: Operand, images: Operand, metric: Operator, limits: StepLimits) -> None:
        """`images` is M times the basis."""
        self._call, self._arrays, self._once = call, call.arrays, call.shards.once
        self._basis, self._images, self._metric, self._limits = basis, images, metric, limits
        self._dtype, self._k, self._n = call.route.job.dtype, basis.shape[1], call.route.shape[1]
        self._c, self._r = np.zeros((self._k, self._n), wide(self._dtype)), np.eye(self._n, dtype=wide(self._dtype))

    def run(self, block: Operand) -> Orthogonalized | None:
        arrays = self._arrays
        q, inner_q = (arrays.empty(block.shape, is_row_major(block)) for _ in range(2))
        gram = self._sweep(self._basis, block, np.vstack([self._overlap(block), self._r]), q, None)[self._k :]
        if not self._once(partial(_is_in_range, gram, self._limits)):  # M is never given NaN
            return None
        self._precondition(q, gram)
        for _ in range(_MOST_APPLICATIONS):
            if self._k:
                arrays.accumulate(q, self._basis, -self._overlap(q))
            product = self._metric.apply(q)
            if (factor := self._inner_factor(q, product)) is None:
                return None
            if factor.amplification > _CARRIED_AMPLIFICATION:
                self._divide(q, factor.triangle)
                continue
            loss = self._audit(product, inner_q, factor.triangle)  # the product may be q itself
            self._divide(q, factor.triangle)
            if not loss <= self._limits.loss:
                continue
            if factor.amplification > _FINAL_AMPLIFICATION:
                if (factor := self._inner_factor(q, inner_q)) is None:
                    return None
                arrays.substitute(inner_q, factor.triangle)
                self._divide(q, factor.triangle)
            return Orthogonalized(q, self._r, self._c, inner_q)
        return None

    def _sweep(self, basis: Operand, x: Operand, *rest: Operand | None) -> Array:
        return self._call.shards.add_up(lambda: np.asarray(self._arrays.project(basis, x, *rest), wide(self._dtype)))

    def _overlap(self, x: Operand) -> Array:
        """With the basis. It is added to c, so the caller must take it off x."""
        if not self._k:
            return self._c
        self.count += 1
        overlap = self._sweep(self._images, x, None, None, None)[: self._k].astype(self._dtype)
        self._c = self._once(lambda: self._c + overlap @ self._r)
        return overlap

    def _divide(self, q: Operand, triangle: Array) -> None:
        self._arrays.substitute(q, triangle)
        self._r = self._once(partial(multiply_triangles, triangle, self._r))

    def _precondition(self, q: Operand, gram: Array) -> None:
        """A mass matrix weighs all directions much alike. Making q orthonormal without it then saves an application."""
        factor = self._once(partial(_factor, gram, self._limits)) if self._k else None
        if factor is None or factor.amplification <= _FINAL_AMPLIFICATION:
            return
        squares = [self._inner(column, column).real.item() for column in (self._basis[:, :1], self._images[:, :1])]
        if squares[0] * squares[1] <= _EVEN_WEIGHTS**2:
            self._divide(q, factor.triangle)

    def _inner(self, left: Operand, right: Operand) -> Array:
        return self._call.shards.add_up(lambda: np.asarray(self._arrays.inner(left, right), wide(self._dtype)))

    def _inner_factor(self, q: Operand, product: Operand) -> _Factor | None:
        gram = self._inner(q, product)

        def judged() -> _Factor | None:
            factor = _factor((gram + gram.conj().T) / 2, self._limits)
            if factor is None or asymmetry(gram) > math.sqrt(epsilon(self._dtype)):
                return None
            # The solves so far erred in proportion to the first of these norms, and the residual is held to the second.
            unsummed = column_norms(column_norms(factor.triangle)[:, None] * self._r)
            return factor if (unsummed <= NORM_RATIO_LIMIT * column_norms(factor.triangle @ self._r)).all() else None

        return self._once(judged)

    def _audit(self, product: Operand, inner_q: Operand, triangle: Array) -> float:
        """Write M Q, and estimate the Frobenius norm of V^H M Q."""
        probes = probes_for(self._call, self._k + self._n).copy()
        probes[self._k :] = 0
        errors = self._sweep(self._basis, product, np.vstack([0 * self._c, triangle]), inner_q, probes)
        return self._once(lambda: math.sqrt(np.vdot(errors, errors).real / probe_count(self._n)))


def _is_in_range(gram: Array, limits: StepLimits) -> bool:
    squares = gram.diagonal().real
    return bool(1 / limits.square <= squares.min() and squares.max() <= limits.square)


def _factor(gram: Array, limits: StepLimits) -> _Factor | None:
    """None if the Gram matrix is out of range, or may be mostly rounding error."""
    if not _is_in_range(gram, limits):
        return None
    triangle = cholesky_factor(gram, 0.0)
    inverse = invert_triangle(triangle / np.sqrt(gram.diagonal().real))
    if not np.linalg.norm(inverse) ** 2 <= limits.excess:
        return None
    return _Factor(triangle, float(singular_values(inverse)[0]) ** 2)
