"""`method="auto"`: the fastest route that keeps the promise. A wrong guess costs time, not accuracy."""

from __future__ import annotations

from ..backend import S, Tall
from .limits import BARE_CONDITION_LIMIT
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
    # A device cannot look at a sample for free, so it goes by the plan's last matrix.
    was_easy = draws.last_condition is not None and draws.last_condition < 0.8 * BARE_CONDITION_LIMIT
    if was_easy and not (run.backend.on_host or draws.requested) and (last := refine(run, Tall())):
        return run.finish(last, "cholqr2" if last.x.solves else "cholqr")
    return (draws.takes_sample() and from_sample(run, not draws.requested)) or mrcqr(run)
