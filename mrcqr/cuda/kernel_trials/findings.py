"""What a trial compares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...backend import DType, Verdict
from ...errors import BackendError
from ...methods.limits import PROMISE, epsilon

ESTIMATES = 0.4  # as a share of the truth, which a few steps of the power method fall short of


class WrongResult(BackendError):
    """The kernels ran, and gave a wrong answer."""


class Finding(NamedTuple):
    what: str
    found: Any
    wanted: Any  # NaN where `found` must be NaN
    tolerance: float | None = None  # as a share of the largest wanted entry; by default that of the promise


Findings = Iterator[Finding]


def require_right(findings: Findings, dtype: DType) -> None:
    with np.errstate(all="ignore"):
        for what, found, wanted, tolerance in findings:
            found, wanted = np.asarray(found, complex), np.asarray(wanted, complex)
            errors = np.where(np.isnan(found) & np.isnan(wanted), 0, np.abs(found - wanted))
            gap = errors.max(initial=0) / (np.nanmax(np.abs(wanted), initial=0) or 1)
            if not gap <= (PROMISE * epsilon(dtype) if tolerance is None else tolerance):
                raise WrongResult(f"{what} differs from the host's by {gap / epsilon(dtype):.3g} eps")


def of_a_verdict(seen: Verdict, true: Verdict, tolerance: float | None = None) -> Findings:
    def sizes(verdict: Verdict) -> list[float]:
        return [verdict.norm_ratio, verdict.smallest, verdict.largest, 1 + verdict.sum_error]

    def estimates(verdict: Verdict) -> list[float]:
        return [verdict.condition, verdict.amplification, *map(verdict.condition_of_a, (False, True))]

    yield Finding("the verdict", np.divide(sizes(seen), sizes(true)), np.ones(4), tolerance)
    yield Finding("the verdict", np.divide(estimates(seen), estimates(true)), np.ones(4), ESTIMATES)
