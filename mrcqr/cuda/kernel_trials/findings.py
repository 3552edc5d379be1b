"""What a trial compares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...backend import Accuracy, DType
from ...errors import BackendError
from ...methods.limits import GUARANTEE, epsilon

ESTIMATES = 0.4  # as a share of the truth, which a few steps of the power method fall short of


class WrongResult(BackendError):
    """The kernels ran, and gave a wrong answer."""


class Finding(NamedTuple):
    what: str
    found: Any
    wanted: Any  # NaN where `found` must be NaN
    tolerance: float | None = None  # as a share of the largest wanted entry; by default that of the accuracy guarantee


Findings = Iterator[Finding]


def require_right(findings: Findings, dtype: DType) -> None:
    with np.errstate(all="ignore"):
        for what, found, wanted, tolerance in findings:
            found, wanted = np.asarray(found, complex), np.asarray(wanted, complex)
            errors = np.where(np.isnan(found) & np.isnan(wanted), 0, np.abs(found - wanted))
            gap = errors.max(initial=0) / (np.nanmax(np.abs(wanted), initial=0) or 1)
            if not gap <= (GUARANTEE * epsilon(dtype) if tolerance is None else tolerance):
                raise WrongResult(f"{what} differs from the host's by {gap / epsilon(dtype):.3g} eps")


def of_the_accuracy(seen: Accuracy, true: Accuracy, tolerance: float | None = None) -> Findings:
    def sizes(accuracy: Accuracy) -> list[float]:
        return [accuracy.norm_ratio, accuracy.smallest, accuracy.largest, 1 + accuracy.sum_error]

    def estimates(accuracy: Accuracy) -> list[float]:
        return [accuracy.condition, accuracy.amplification, *map(accuracy.condition_of_a, (False, True))]

    yield Finding("the accuracy check", np.divide(sizes(seen), sizes(true)), np.ones(4), tolerance)
    yield Finding("the accuracy check", np.divide(estimates(seen), estimates(true)), np.ones(4), ESTIMATES)
