"""`method="auto"`: the fastest route that keeps the promise."""

from __future__ import annotations

import numpy as np

from ..backend import S, Tall
from ..dense import gram_extremes, wide
from .ladder import refine
from .limits import AMPLIFICATION_LIMIT, BARE_CONDITION_LIMIT
from .mrcqr import mrcqr
from .run import Outcome, Run

_SAMPLE_ROWS = 16  # for each column: enough to show a Gaussian matrix's condition number as 1.7


def suits_householder(m: int, n: int, judges_rank: bool) -> bool:
    """Small, squarish and wide matrices, where the fixed costs of the other routes outweigh their sweeps."""
    if judges_rank and m > max(2048, 2 * n):
        return False  # on repeated rows LAPACK's errors grow with m, and would pass for rank
    return m < 12 * n or m * n * (n + 16) < 8_000_000 or (n <= 2 and m < 2**24)


def auto(run: Run[S]) -> Outcome[S]:
    """Skip the sketch and the first solve when A looks well conditioned. A wrong guess costs time, not accuracy."""
    if run.check and not run.draws.requested and _looks_well_conditioned(run) and (last := refine(run, Tall())):
        return run.finish(last, "cholqr2" if last.x.solves else "cholqr")
    return mrcqr(run)


def _looks_well_conditioned(run: Run[S]) -> bool:
    backend = run.backend
    rows = backend.sample(_SAMPLE_ROWS * backend.shape[1] + 64)
    if rows is None:
        return run.draws.last_condition is not None and run.draws.last_condition < 0.8 * BARE_CONDITION_LIMIT
    rows = rows.astype(wide(backend.dtype), copy=False)
    with np.errstate(all="ignore"):
        least, largest = gram_extremes(rows.conj().T @ rows)
    return largest <= (1.3 * BARE_CONDITION_LIMIT) ** 2 * least and least * AMPLIFICATION_LIMIT >= 0.8
