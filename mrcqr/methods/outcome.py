"""What a method hands back, and how an unchecked call is verified later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic

import numpy as np

from ..backend import Accuracy, S, SketchSpec
from ..errors import AccuracyError
from ..result import Report
from .limits import keeps_guarantee
from .sketch_policy import SketchPolicy


@dataclass(slots=True)
class Outcome(Generic[S]):
    r: S
    report: Report
    verify: Callable[[], None] | None = None
    noise: float = 0.0  # what a perturbation or a solve leaves of a dependent column, over its norm


def report_of(method: str, spec: SketchSpec | None, passes: int, estimate: Callable[[], float]) -> Report:
    if spec is None:
        return Report(method, None, None, passes, estimate)
    return Report(method, spec.kind, spec.precision, passes, estimate)


def condition_from(accuracy: Callable[[], Accuracy]) -> float:
    return accuracy().condition_of_a()


def unchecked(
    r: S,
    accuracy: Callable[[], Accuracy],
    policy: SketchPolicy,
    method: str,
    spec: SketchSpec | None,
    passes: int,
    preconditioned: bool,
) -> Outcome[S]:
    """The outcome of Cholesky-QR passes whose accuracy check has not been read."""
    report = report_of(method, spec, passes, partial(condition_from, accuracy))
    return Outcome(r, report, partial(_verify, accuracy, policy, preconditioned))


def _verify(read: Callable[[], Accuracy], policy: SketchPolicy, preconditioned: bool) -> None:
    accuracy = read()
    is_kept = keeps_guarantee(accuracy, policy.dtype, preconditioned)
    policy.learn(accuracy if is_kept else None)
    if not is_kept:
        raise untrusted(explain(accuracy), "check=True" if policy.may_repair else "check=True and method='auto'")


def untrusted(
    cause: str = "the matrix holds NaN, Inf or entries close to overflow", options: str = "check=True"
) -> AccuracyError:
    return AccuracyError(
        f"Q cannot be trusted: {cause}. "
        f"Factor the original matrix with {options}, which repairs this or names the cause"
    )


def explain(accuracy: Accuracy) -> str:
    if not np.isfinite(accuracy.condition):
        return "the Cholesky factorization broke down (ill-conditioned or rank-deficient input, or NaN or Inf)"
    return (
        f"the last Cholesky factor has condition number {accuracy.condition:.3g} and norm {accuracy.norm_ratio:.3g}, "
        f"and amplifies the Gram matrix's rounding errors of {accuracy.sum_error:.1e} by {accuracy.amplification:.3g}, "
        f"with columns of size {accuracy.smallest:.1e} to {accuracy.largest:.1e} in R"
    )
