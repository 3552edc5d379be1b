"""Numerical rank, judged from R."""

from __future__ import annotations

import numpy as np

from ..backend import Array, DType
from ..methods.limits import PROMISE, epsilon


def rank_of(singular_values: Array, dtype: DType, tolerance: float | None = None) -> int:
    """For the singular values of R with unit columns. R errs by the promise at most, however many rows A has."""
    if tolerance is None or tolerance < 0:
        tolerance = PROMISE * epsilon(dtype)
    return int(np.count_nonzero(singular_values > tolerance * singular_values.max(initial=0)))
