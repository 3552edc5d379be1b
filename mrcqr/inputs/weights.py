"""The row weights of `lstsq`."""

from __future__ import annotations

import math

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..strided import spans
from .arrays import host_array

_PIECE = 2**16


def require_weights(least: float, largest: float) -> None:
    if not (least >= 0 and largest < math.inf):
        found = "NaN or Inf" if not least < 0 else f"{least:.3g}"
        raise InputError(f"weights holds {found}; each must be finite and not negative, and 0 leaves a row out")


def host_weights(given: object) -> Array:
    weights = host_array(given, "weights")
    for start, stop in spans(len(weights), _PIECE if weights.ndim == 1 else 1):
        piece = np.asarray(weights[start:stop], float)
        require_weights(piece.min(initial=0), piece.max(initial=0))
    return weights
