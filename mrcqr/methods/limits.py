"""The thresholds that keep the promise. docs/algorithm.md gives the reason for each."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ..backend import DType, Verdict

# These are in units of eps. The loss of orthogonality is at most amplification x (sums + _CHOLESKY) + _FINISH.
PROMISE = 64
_FINISH = 8  # inverting R2, and multiplying by the inverse
_CHOLESKY = 3
_ROUNDED_SUMS = 8  # charged for ordinary sums however little their sample shows
_EXACT_SUMS = 2
AUDIT_LIMIT = PROMISE - _FINISH  # a rotation may follow the audit

AMPLIFICATION_LIMIT = (PROMISE - _FINISH) / (_ROUNDED_SUMS + _CHOLESKY)
CONDITION_LIMIT = 8.0
BARE_CONDITION_LIMIT = 3.0  # with no preconditioner, equal rows of A repeat the last product's rounding errors
NORM_RATIO_LIMIT = 6.0
RANK_BY_LAPACK_ROWS = 2048  # on repeated rows its errors grow with m, and beyond this would pass for rank


@cache
def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


@cache
def safe_size(dtype: DType) -> float:
    """Columns between this size and its reciprocal are solved with no underflow or overflow."""
    return 2.0**800 if np.finfo(dtype).bits == 64 else 2.0**70


def ordinary_size(rows: int, dtype: DType) -> float:
    """Up to entries of this size, no column's norm comes near overflow."""
    return float(np.finfo(dtype).max) / (16 * math.sqrt(rows + 1))


def in_range(smallest: float, largest: float, dtype: DType, squared: bool = False) -> bool:
    limit = safe_size(dtype) ** (0.6 if squared else 1)
    return 1 / limit <= smallest and largest <= limit


def sketch_in_range(smallest: float, largest: float, dtype: DType, squared: bool = False) -> bool:
    """With room for what a sketch distorts."""
    return in_range(smallest / 4, largest * 4, dtype, squared)


def is_sound(verdict: Verdict, dtype: DType, preconditioned: bool) -> bool:
    """Whether the pass neither broke down nor left the safe range."""
    return verdict.condition < np.inf and in_range(verdict.smallest, verdict.largest, dtype, not preconditioned)


def keeps_promise(verdict: Verdict, dtype: DType, preconditioned: bool, exact: bool = False) -> bool:
    if not is_sound(verdict, dtype, preconditioned):
        return False
    sums = _EXACT_SUMS if exact else max(verdict.sum_error / epsilon(dtype), _ROUNDED_SUMS)
    if not verdict.amplification * (sums + _CHOLESKY) + _FINISH <= PROMISE:
        return False
    if preconditioned:
        return verdict.condition <= CONDITION_LIMIT and verdict.norm_ratio <= NORM_RATIO_LIMIT
    return verdict.condition <= BARE_CONDITION_LIMIT


def sums_line_up(verdict: Verdict, dtype: DType) -> bool:
    """Whether the sums erred by more than is always charged for them, as they would in a further pass too."""
    return verdict.sum_error > _ROUNDED_SUMS * epsilon(dtype)


def is_small_for_blas(m: int, n: int) -> bool:
    """Whether LAPACK's QR beats a Cholesky-QR that is made of BLAS calls, on a CPU."""
    return m * n * (n + 16) < 8_000_000 or (n <= 2 and m < 2**24)
