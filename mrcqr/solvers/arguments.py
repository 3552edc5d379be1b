"""What the solvers share on their way in and out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backend import Array, DType, Operand, Transport
from ..errors import InputError

_REAL_NUMBER = float | int | np.floating | np.integer  # made once, as a tiny call would feel it


def as_columns(operand: Operand) -> Operand:
    return operand[:, None] if len(operand.shape) == 1 else operand


def exported(arrays: Transport, small: Array, dtype: DType | None = None) -> Any:
    """A result from the host as the caller's kind of array, in the working type unless another is named."""
    return arrays.export(arrays.upload(small, dtype))


def require_tolerance(name: str, value: object, may_be_negative: bool = False) -> None:
    if value is None:
        return
    if not (isinstance(value, _REAL_NUMBER) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number or None, not {value!r}")
    if value < 0 and not may_be_negative:
        raise InputError(f"{name} must not be negative, not {value}")
