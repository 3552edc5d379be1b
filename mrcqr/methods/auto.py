"""`method="auto"`: the fastest route that keeps the promise. A wrong guess costs time, not accuracy."""

from __future__ import annotations

from ..backend import S, Tall
from .mrcqr import mrcqr
from .passes import refine
from .run import Outcome, Run
from .sample import from_sample


def is_squarish(m: int, n: int) -> bool:
    """No larger than the sample and the n x n matrices that the other routes hold."""
    return m < 12 * n


def auto(run: Run[S]) -> Outcome[S]:
    policy = run.policy
    if not run.check:
        return mrcqr(run)
    if not run.backend.on_host and policy.skips_preconditioner() and (last := refine(run, Tall())):
        if last.exact:
            policy.remember_exact_sums()
        return run.finish(last, "cholqr2" if last.x.solves else "cholqr")
    return (policy.takes_sample() and from_sample(run, not policy.requested)) or mrcqr(run)
