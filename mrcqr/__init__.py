"""Thin QR of tall-skinny matrices: as accurate as Householder, and several times faster.

Start at `qr`, or at `Plan` for a loop. `mrcqr.linalg`, `mrcqr.scipy`, `mrcqr.torch` and `mrcqr.jax` take the place of
those libraries' `linalg` modules.
"""

from . import _moved, linalg  # noqa: F401
from .cuda import clear_cache
from .errors import (
    AccuracyError,
    BackendError,
    InputError,
    InputTypeError,
    MrcqrError,
    OutOfMemoryError,
    PlanClosedError,
    RankWarning,
)
from .methods.sketch_policy import suggest_precision
from .plan import Plan
from .result import Report, Result
from .solvers.condition import ConditionEstimate, estimate_condition
from .solvers.lstsq import lstsq
from .solvers.lstsq.result import LstsqResult
from .solvers.orthogonalize import OrthogonalizeResult, orthogonalize
from .solvers.pivoted_qr import PivotedResult, pivoted_qr
from .solvers.qr import qr
from .solvers.randomized_svd import randomized_svd
from .solvers.running import RunningQR
from .solvers.svd import SVDResult, svd

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "BackendError",
    "ConditionEstimate",
    "InputError",
    "InputTypeError",
    "LstsqResult",
    "MrcqrError",
    "OrthogonalizeResult",
    "OutOfMemoryError",
    "PivotedResult",
    "Plan",
    "PlanClosedError",
    "RankWarning",
    "Report",
    "Result",
    "RunningQR",
    "SVDResult",
    "clear_cache",
    "estimate_condition",
    "linalg",
    "lstsq",
    "orthogonalize",
    "pivoted_qr",
    "qr",
    "randomized_svd",
    "suggest_precision",
    "svd",
]
