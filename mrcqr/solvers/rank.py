"""Numerical rank, judged from R.

R has A's singular values, each column to within the accuracy guarantee. So with unit columns a tolerance of a few dozen
eps is right however many rows A has. Where single precision's own rounding could decide, the caller factors again in
double.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import svd  # bound now, as a caller may patch mrcqr.linalg into NumPy

from ..backend import Array, DType
from ..base.dense import equilibrate, invert_triangle, singular_values, wide
from ..engine.factoring import factor_once
from ..methods.limits import GUARANTEE, epsilon
from ..result import Result

# In eps of single precision. Rounding a dependent column to that precision leaves a tenth of this.
_SINGLE_TOLERANCE = 2


class Rule(NamedTuple):
    """Singular values up to `tolerance` times the largest count as zero."""

    tolerance: float
    scaled: bool = True  # whether they are those of the matrix with unit columns

    @staticmethod
    def default(dtype: DType) -> Rule:
        """The guarantee bounds the error in R, however many rows A has. Single precision can be judged in double."""
        return Rule((GUARANTEE if dtype == wide(dtype) else _SINGLE_TOLERANCE) * epsilon(dtype))


class Spectrum:
    """The singular values of an R in double precision, with unit columns and as it is. Each is found when needed."""

    def __init__(self, r: Array) -> None:
        self.r = r
        self._plain: Array | None = None

    @cached_property
    def _equilibrated(self) -> tuple[Array, Array]:
        return equilibrate(self.r)

    @property
    def unit(self) -> Array:
        return self._equilibrated[0]

    @property
    def norms(self) -> Array:
        return self._equilibrated[1]

    @cached_property
    def of_unit(self) -> Array:
        return singular_values(self.unit)

    @cached_property
    def of_adjoint(self) -> Result:
        """A wide R's adjoint is tall."""
        return factor_once(self.r.conj().T, {})

    @property
    def plain(self) -> Array:
        if self._plain is None:
            k, n = self.r.shape
            self._plain = singular_values(self.of_adjoint.R if 0 < k < n else self.r)
        return self._plain

    def is_clearly_full(self, tolerance: float) -> bool:
        """Whether all singular values, with unit columns too, are sure to exceed `tolerance` times the largest."""
        k, n = self.r.shape
        if not k:
            return False
        if self._plain is not None or k < n:  # scaling the columns worsens the ratio by sqrt(n) at most
            plain = self.plain
            return bool(plain.item(-1) > math.sqrt(n) * tolerance * plain.item(0))
        with np.errstate(all="ignore"):
            return bool(np.linalg.norm(invert_triangle(self.unit)) * math.sqrt(n) * tolerance < 1)

    def rank(self, rule: Rule, worked_in: DType, noise: float = 0.0) -> int | None:
        """None if the rounding of a factorization in single precision could decide it.

        A direction no larger than the noise in R may be that noise, whatever the rule.
        """
        is_cheap_to_ask = rule.scaled or self._plain is not None
        if is_cheap_to_ask and self.is_clearly_full(rule.tolerance + GUARANTEE * epsilon(worked_in)):
            return len(self.r)
        values = (self.of_unit if rule.scaled else self.plain)[: np.count_nonzero(self.norms)]
        if worked_in != wide(worked_in) and is_close_call(values, rule.tolerance, worked_in):
            return None
        counted = count_above(values, rule.tolerance)
        return min(counted, int(np.count_nonzero(self.of_unit > 2 * noise))) if noise else counted


def count_above(values: Array, tolerance: float) -> int:
    return int(np.count_nonzero(values > tolerance * values.max(initial=0)))


def is_close_call(values: Array, tolerance: float, dtype: DType) -> bool:
    largest = values.max(initial=0)
    return bool((np.abs(values - tolerance * largest) < GUARANTEE * epsilon(dtype) * largest).any())


def clearly_regular(triangles: Array, tolerance: float, dtype: DType) -> tuple[Array, Array]:
    """Each one's singular values, and whether it has full rank by any rule and no column that may be noise."""
    values = svd(triangles, full_matrices=False, compute_uv=False)
    margin = math.sqrt(triangles.shape[-1]) * (tolerance + epsilon(dtype) ** (2 / 3))
    return values, values[:, -1] > margin * values[:, 0]
