"""Householder QR, whole or over a tree of row blocks (TSQR). It serves small matrices, and is the last fallback.

Whole, it is LAPACK, which the accuracy guarantee allows for. A tree's errors can be several times LAPACK's and do not
show in R, so its Q is formed and measured (the audit) before it is handed over.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from ..backend import Accuracy, Array, DType, S, SketchSpec
from ..base.dense import column_maxima, condition_number, largest_entry
from ..errors import AccuracyError
from ..result import Report
from .limits import AUDIT_LIMIT, CALLING_THREAD_ENTRIES, epsilon, in_range, safe_size
from .outcome import Outcome, condition_from, untrusted
from .run import Run
from .scaling import scan

Repair = Callable[[Run[S], Sequence[SketchSpec]], Outcome[S] | None]


def householder(run: Run[S], repair: Repair[S] | None = None, blocked: bool | None = None) -> Outcome[S]:
    """`repair` is for a tree that fails its audit. With none, as when the sketches have been tried, that is final."""
    if blocked is None:
        blocked = run.sweeps.needs_blocks
    method = "tsqr" if blocked else "householder"
    steps, a = run.steps, run.a
    r = run.sweeps.reflect(a, blocked)
    if not run.check:
        return _unchecked(run, r, method)

    on_host = steps.fetch(r)
    if _needs_scales(run, on_host, blocked):
        return householder(run, repair, blocked)
    if blocked:
        error = _audit(run, r)() / epsilon(run.dtype)
        if not error <= AUDIT_LIMIT:
            repaired = None if repair is None else repair(run, run.policy.repairs())
            return repaired or _give_up(error)
    if a.scales is not None:
        r = run.restore(a, r)
        on_host = steps.fetch(r)
    if run.wants_q:
        run.sweeps.expand(None if run.rotate is None else steps.send(run.rotate(on_host)))
    return Outcome(r, reflected_report(on_host, method, run.passes))


def reflected_report(r: Array, method: str = "householder", passes: int = 0) -> Report:
    return Report(method, None, None, passes, partial(condition_number, r))


def _needs_scales(run: Run[S], r: Array, blocked: bool) -> bool:
    """If R looks extreme, A is scanned once, which refuses NaN and may choose scales."""
    if run.zero_columns is not None:
        return False
    # LAPACK copes with tiny columns, unless its own threads were started in a mode that flushes them to zero.
    minds_tiny = blocked or math.prod(run.shape) > CALLING_THREAD_ENTRIES
    smallest = float(column_maxima(r).min(initial=1)) if minds_tiny else 1.0
    return not in_range(smallest, largest_entry(r), run.dtype) and scan(run).scales is not None


def _audit(run: Run[S], r: S) -> Callable[[], float]:
    audit = run.sweeps.audit(r, None)
    return _no_error if audit is None else run.steps.worst_error(audit)


def _no_error() -> float:
    return 0.0


def _give_up(error: float) -> NoReturn:
    raise AccuracyError(
        f"Householder QR by row blocks errs by {error:.0f} eps on this matrix, and could not be repaired. "
        "Use method='householder' on the whole matrix, in one process's memory"
    )


def _unchecked(run: Run[S], r: S, method: str) -> Outcome[S]:
    accuracy = run.steps.judge(None, r)
    error = _audit(run, r) if method == "tsqr" else _no_error
    if run.wants_q:
        run.sweeps.expand(None)
    report = Report(method, None, None, 0, partial(condition_from, accuracy))
    return Outcome(r, report, partial(_verify, accuracy, error, run.dtype))


def _verify(read: Callable[[], Accuracy], error: Callable[[], float], dtype: DType) -> None:
    if not read().largest <= safe_size(dtype):
        raise untrusted()
    if not error() <= AUDIT_LIMIT * epsilon(dtype):
        raise untrusted(f"the tree of row blocks errs by {error() / epsilon(dtype):.0f} eps")
