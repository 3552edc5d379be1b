"""`method="auto"`: the fastest route that keeps the accuracy guarantee.

In turn: no preconditioner, one from a sample of rows, and one from a sketch of all rows. The first two are guesses.
A wrong one costs time and not accuracy, since no Q is written before its accuracy check has passed.
"""

from __future__ import annotations

from ..backend import S
from .mrcqr import mrcqr
from .outcome import Outcome
from .passes import refine
from .run import Run
from .sample import from_sample


def is_squarish(m: int, n: int) -> bool:
    """No larger than the sample and the n x n matrices that the other routes hold."""
    return m < 12 * n


def auto(run: Run[S]) -> Outcome[S]:
    if not run.check:
        return mrcqr(run)
    return _unpreconditioned(run) or from_sample(run) or mrcqr(run)


def _unpreconditioned(run: Run[S]) -> Outcome[S] | None:
    """For a device whose last matrix was well conditioned. The host asks its sample instead."""
    if run.steps.on_host or not run.policy.skips_preconditioner():
        return None
    last = refine(run, run.a)
    if last is None:
        return None
    if last.exact:
        run.policy.remember_exact_sums()
    return run.finish(last, "cholqr2" if last.x.solves else "cholqr")
