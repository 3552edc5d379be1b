"""The thresholds that keep the promise. docs/algorithm.md gives the reason for each."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..backend import DType, Verdict

PROMISE = 64  # in units of eps
CONDITION_LIMIT = 8.0
# Without a preconditioner, structure in A can line up the Gram matrix's rounding errors with its weakest direction.
BARE_CONDITION_LIMIT = 3.0
STRETCH_LIMIT = 6.0


@cache
def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


@cache
def safe_size(dtype: DType) -> float:
    """Columns between this size and its reciprocal are solved with no underflow or overflow."""
    return 2.0**800 if np.finfo(dtype).bits == 64 else 2.0**70


def in_range(smallest: float, largest: float, dtype: DType, squared: bool = False) -> bool:
    limit = safe_size(dtype) ** (0.6 if squared else 1)
    return 1 / limit <= smallest and largest <= limit


def is_sound(verdict: Verdict, dtype: DType, preconditioned: bool) -> bool:
    """Whether the pass neither broke down nor left the safe range."""
    return verdict.condition < np.inf and in_range(verdict.smallest, verdict.largest, dtype, not preconditioned)


def keeps_promise(verdict: Verdict, dtype: DType, preconditioned: bool) -> bool:
    if not is_sound(verdict, dtype, preconditioned):
        return False
    if preconditioned:
        return verdict.condition <= CONDITION_LIMIT and verdict.stretch <= STRETCH_LIMIT
    return verdict.condition <= BARE_CONDITION_LIMIT
