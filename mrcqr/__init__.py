"""Thin QR of tall-skinny matrices: as accurate as Householder, and several times faster."""

from .errors import (
    AccuracyError,
    BackendError,
    InputError,
    InputTypeError,
    MrcqrError,
    OutOfMemoryError,
    PlanClosedError,
)
from .plan import Plan, qr
from .result import Report, Result

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "BackendError",
    "InputError",
    "InputTypeError",
    "MrcqrError",
    "OutOfMemoryError",
    "Plan",
    "PlanClosedError",
    "Report",
    "Result",
    "qr",
]
