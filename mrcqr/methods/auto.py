"""`method="auto"`: the fastest route that keeps the promise. A wrong guess costs time, not accuracy."""

from __future__ import annotations

from ..backend import S, Tall
from .limits import BARE_CONDITION_LIMIT
from .mrcqr import mrcqr
from .passes import refine
from .run import Outcome, Run
from .sample import from_sample


def suits_householder(m: int, n: int, judges_rank: bool, compiled: bool) -> bool:
    """Small, squarish and wide matrices, where the fixed costs of the other routes outweigh their sweeps."""
    if judges_rank and m > max(2048, 12 * n) and not (compiled and m * n <= 2**15):
        return False  # on repeated rows LAPACK's errors grow with m, and would pass for rank
    if compiled:
        return is_squarish(m, n) or m * n * (n + 4) < 700_000
    return is_squarish(m, n) or m * n * (n + 16) < 8_000_000 or (n <= 2 and m < 2**24)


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
