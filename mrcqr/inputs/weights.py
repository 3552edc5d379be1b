"""The row weights of `lstsq`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..strided import spans
from .arrays import host_array
from .streamed import Streamed

_PIECE = 2**16
_LEAST_UNLIFTED = 2.0**-20


def require_weights(least: float, largest: float) -> None:
    if not (least >= 0 and largest < math.inf):
        found = "NaN or Inf" if not least < 0 else f"{least:.3g}"
        raise InputError(f"weights holds {found}; each must be finite and not negative, and 0 leaves a row out")


def lift_for(largest: float) -> int:
    """The even power of two that keeps weights which are all tiny, as likelihoods are, from underflowing the rows."""
    return -math.frexp(largest)[1] // 2 * 2 if largest < _LEAST_UNLIFTED else 0


def host_weights(given: object, lift: Callable[[float], int]) -> Array:
    weights, largest = host_array(given, "weights"), 0.0
    for start, stop in spans(len(weights), _PIECE // (math.prod(weights.shape[1:]) + 1) + 1):
        piece = np.asarray(weights[start:stop], float)
        require_weights(piece.min(initial=0), largest := float(piece.max(initial=largest)))
    lifted: Array = _lifted(weights, power) if (power := lift(largest)) else weights
    return lifted


def _lifted(weights: Array | Streamed, power: int) -> Any:
    if not isinstance(weights, Streamed):
        return np.ldexp(weights.astype(float), power)

    def part(index: Any) -> Any:
        return _lifted(weights[index], power)

    return Streamed(weights.shape, np.dtype(float), part, part)
