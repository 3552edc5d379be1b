"""The thresholds that keep the accuracy guarantee. docs/algorithm.md gives the reason for each."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..backend import Accuracy, DType

# These are in units of eps. The loss of orthogonality is at most amplification x (sums + _CHOLESKY) + _FINISH.
GUARANTEE = 64
_FINISH = 8  # inverting R2, and multiplying by the inverse
_CHOLESKY = 3
_ROUNDED_SUMS = 8  # charged for ordinary sums however little their sample shows
_EXACT_SUMS = 2
AUDIT_LIMIT = GUARANTEE - _FINISH  # a rotation may follow the audit

AMPLIFICATION_LIMIT = (GUARANTEE - _FINISH) / (_ROUNDED_SUMS + _CHOLESKY)
CONDITION_LIMIT = 8.0
BARE_CONDITION_LIMIT = 3.0  # with no preconditioner, equal rows of A repeat the last product's rounding errors
NORM_RATIO_LIMIT = 6.0
_DOUBLE_CONDITION_LIMIT = 2.0**20  # in double precision, an inverse then errs by far less than a rounding to single
ITERATED_COLUMNS = 288  # up to here, a GPU has iterated Cholesky-QR
CALLING_THREAD_ENTRIES = 2**15  # up to here, Householder QR never runs on LAPACK's own threads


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


def _size_limit(dtype: DType, squared: bool) -> float:
    return float(safe_size(dtype) ** (0.6 if squared else 1))


def in_range(smallest: float, largest: float, dtype: DType, squared: bool = False) -> bool:
    limit = _size_limit(dtype, squared)
    return 1 / limit <= smallest and largest <= limit


def sketch_in_range(smallest: float, largest: float, dtype: DType, squared: bool = False) -> bool:
    """With room for what a sketch distorts."""
    return in_range(smallest / 4, largest * 4, dtype, squared)


def is_sound(accuracy: Accuracy, dtype: DType, preconditioned: bool) -> bool:
    """Whether the pass neither broke down nor left the safe range."""
    return accuracy.condition < np.inf and in_range(accuracy.smallest, accuracy.largest, dtype, not preconditioned)


class Limits(NamedTuple):
    """What the accuracy check on one kind of pass must meet. accuracy.cu and accuracy.h apply them too."""

    condition: float
    norm_ratio: float
    smallest: float
    largest: float
    eps: float  # that the measured errors of the sums are counted in; infinite if they do not count
    least_sums: float
    cholesky: float
    room: float


def limits_for(dtype: DType, preconditioned: bool, exact: bool = False) -> Limits:
    size = _size_limit(dtype, squared=not preconditioned)
    shape = (CONDITION_LIMIT, NORM_RATIO_LIMIT) if preconditioned else (BARE_CONDITION_LIMIT, math.inf)
    sums = (math.inf, float(_EXACT_SUMS)) if exact else (epsilon(dtype), float(_ROUNDED_SUMS))
    return Limits(*shape, 1 / size, size, *sums, float(_CHOLESKY), float(GUARANTEE - _FINISH))


@cache
def limits_in_double(dtype: DType, n: int) -> Limits:
    """For a pass in double precision over a matrix in single, with half of the room.

    No sample shows which columns repeat their values, so all are charged for it.
    """
    size, eps = safe_size(dtype), epsilon(np.dtype(float))
    room = (GUARANTEE - _FINISH) / 2 * epsilon(dtype) / eps
    return Limits(
        _DOUBLE_CONDITION_LIMIT, math.inf, 1 / size, size, eps, float(_ROUNDED_SUMS), _CHOLESKY + 1.5 * n, room
    )


def most_amplification(limits: Limits, sum_error: float) -> float:
    return limits.room / (max(sum_error / limits.eps, limits.least_sums) + limits.cholesky)


def keeps_guarantee(accuracy: Accuracy, dtype: DType, preconditioned: bool, exact: bool = False) -> bool:
    limits = limits_for(dtype, preconditioned, exact)
    return (
        accuracy.condition <= limits.condition
        and accuracy.norm_ratio <= limits.norm_ratio
        and limits.smallest <= accuracy.smallest
        and accuracy.largest <= limits.largest
        and accuracy.amplification <= most_amplification(limits, accuracy.sum_error)
    )


def cholesky_shift(dtype: DType, n: int) -> float:
    """The share of its diagonal that is added to a Gram matrix, so that its rounding errors leave it definite.

    The published shift, 11 (mn + n(n+1)) u |A|^2, covers the worst case of a running sum and exceeds |A|^2 for a tall
    float32 matrix. Our Gram sums go by blocks, so their error does not grow with m, and neither does this shift.
    """
    return 11 * math.sqrt(n + 16) * epsilon(dtype)


def most_passes(dtype: DType) -> int:
    """Of iterated Cholesky-QR. The hardest matrices that we know take two fewer."""
    return 6 if np.finfo(dtype).bits == 64 else 5


def iteration_shift(dtype: DType, n: int, chain: int) -> float:
    """It outweighs Cholesky's errors in double precision, and those of single precision's `chain` of plain sums."""
    return n * (4 + (0 if np.finfo(dtype).bits == 64 else chain / 2)) * epsilon(np.dtype(float))


class StepLimits(NamedTuple):
    """What the `Progress` of block Gram-Schmidt must meet."""

    excess: float  # beyond it, a step's Pythagorean Gram matrix may be mostly rounding error
    square: float  # the squared norms of the columns lie between this and its reciprocal
    final_excess: float  # of a last step: it halves, at least, what the basis's own flaws add to the overlap
    loss: float


@cache
def step_limits(dtype: DType, n: int) -> StepLimits:
    """A loss is a Frobenius norm, to which each column's own rounding adds."""
    eps = epsilon(dtype)
    return StepLimits(0.02 / eps, _size_limit(dtype, squared=True) ** 2, 0.25, min(12 + 2 * math.sqrt(n), 48) * eps)


def probe_count(n: int) -> int:
    """More are cheap beside a wider block, whose limit is also nearer to the accuracy guarantee."""
    return 4 if n <= 8 else 8


def sums_line_up(accuracy: Accuracy, dtype: DType) -> bool:
    """Whether the sums erred by more than is always charged for them, as they would in a further pass too."""
    return accuracy.sum_error > _ROUNDED_SUMS * epsilon(dtype)
