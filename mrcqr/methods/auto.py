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
    draws = run.draws
    if not run.check:
        return mrcqr(run)
    if not run.backend.on_host and draws.skips_preconditioner() and (last := refine(run, Tall())):
        if last.exact:
            draws.remember_exact_sums()
        return run.finish(last, "cholqr2" if last.x.solves else "cholqr")
    return (draws.takes_sample() and from_sample(run, not draws.requested)) or mrcqr(run)
