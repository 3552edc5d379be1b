"""Numerical rank, judged from R."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..backend import Array, DType
from ..dense import equilibrate, wide
from ..engine import Engine
from ..interrupts import Finally
from ..methods.limits import PROMISE, epsilon
from .arguments import session

# In eps of single precision. Rounding a dependent column to that precision leaves a tenth of this.
_SINGLE_TOLERANCE = 2


class Rule(NamedTuple):
    """Singular values up to `tolerance` times the largest count as zero."""

    tolerance: float
    scaled: bool = True  # whether they are those of the matrix with unit columns

    @staticmethod
    def default(dtype: DType) -> Rule:
        """R errs by the promise at most, however many rows A has. Single precision can be judged in double."""
        return Rule((PROMISE if dtype == wide(dtype) else _SINGLE_TOLERANCE) * epsilon(dtype))


class Spectrum:
    """The singular values of an R with unit columns, and of R itself."""

    def __init__(self, r: Array) -> None:
        self.unit, self.norms = equilibrate(r)
        self.of_unit = np.linalg.svd(self.unit, compute_uv=False)
        self.plain = np.linalg.svd(r.astype(self.unit.dtype), compute_uv=False)

    def rank(self, rule: Rule, noise: float = 0.0) -> int:
        """A direction no larger than the noise in R may be that noise, whatever the rule."""
        real = int(np.count_nonzero(self.of_unit > 2 * noise)) if noise else len(self.of_unit)
        counted = count_above(self.of_unit if rule.scaled else self.plain, rule.tolerance)
        return min(counted, real, int(np.count_nonzero(self.norms)))

    def needs_double(self, rule: Rule, dtype: DType) -> bool:
        """Whether the rounding of a factorization in single precision could decide the rank."""
        if dtype == wide(dtype):
            return False
        values = (self.of_unit if rule.scaled else self.plain)[: np.count_nonzero(self.norms)]
        return is_close_call(values, rule.tolerance, dtype)


def count_above(values: Array, tolerance: float) -> int:
    return int(np.count_nonzero(values > tolerance * values.max(initial=0)))


def is_close_call(values: Array, tolerance: float, dtype: DType) -> bool:
    largest = values.max(initial=0)
    return bool((np.abs(values - tolerance * largest) < PROMISE * epsilon(dtype) * largest).any())


@contextmanager
def in_double(engine: Engine, like: object) -> Iterator[Engine]:
    """An engine in double precision that reads, a panel at a time, the operands of this one's session."""
    twin = Engine(engine.local_shape, wide(engine.backend.dtype), engine.options, engine.comm)
    with Finally(twin.close), session(twin, like):
        yield twin
