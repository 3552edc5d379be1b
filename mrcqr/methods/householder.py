"""Householder QR, whole or over a tree of row blocks (TSQR). It is the ladder's last rung.

Whole, it is LAPACK, which the promise allows for. A tree's errors can be several times LAPACK's and do not show in
R, so its Q is formed and measured before it is handed over.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn

from ..backend import DType, S, Verdict
from ..base.dense import column_maxima, condition_number, largest_entry
from ..errors import AccuracyError
from ..result import Report
from .fallbacks import try_sketches
from .limits import AUDIT_LIMIT, epsilon, in_range, safe_size
from .run import Outcome, Run
from .scaling import scan

_UNTHREADED_ENTRIES = 2**15  # of a matrix whose Householder QR is sure to run on our own threads


def householder(run: Run[S]) -> Outcome[S]:
    return _reflect(run, run.backend.needs_blocks, may_repair=True)


def tsqr(run: Run[S]) -> Outcome[S]:
    return _reflect(run, True, may_repair=True)


def last_resort(run: Run[S]) -> Outcome[S]:
    return _reflect(run, run.backend.needs_blocks, may_repair=False)


def _reflect(run: Run[S], blocked: bool, may_repair: bool) -> Outcome[S]:
    backend, a = run.backend, run.a
    method = "tsqr" if blocked else "householder"
    r = backend.reflect(a, blocked)
    if not run.check:
        verdict = backend.judge(None, r)
        error = _audit(run, r) if blocked else float
        if run.wants_q:
            backend.expand(None)
        report = Report(method, None, None, 0, lambda: verdict().condition_of_a(False))
        return Outcome(r, report, partial(_verify, verdict, error, backend.dtype))

    on_host = backend.fetch(r)
    if run.zero_columns is None:
        # LAPACK copes with tiny columns, unless its own threads were started in a mode that flushes them to zero.
        minds_tiny = blocked or math.prod(backend.shape) > _UNTHREADED_ENTRIES
        smallest = float(column_maxima(on_host).min(initial=1)) if minds_tiny else 1.0
        if not in_range(smallest, largest_entry(on_host), backend.dtype) and scan(run).scales is not None:
            return _reflect(run, blocked, may_repair)
    if blocked and not (found := _audit(run, r)()) <= AUDIT_LIMIT * epsilon(backend.dtype):
        return (may_repair and try_sketches(run, run.policy.repairs())) or _give_up(found / epsilon(backend.dtype))
    if a.scales is not None:
        r = run.restore(a, r)
        on_host = backend.fetch(r)
    if run.wants_q:
        backend.expand(None if run.rotate is None else backend.send(run.rotate(on_host)))
    return Outcome(r, Report(method, None, None, run.passes, partial(condition_number, on_host)))


def _audit(run: Run[S], r: S) -> Callable[[], float]:
    audit = run.backend.audit(r, None)
    return float if audit is None else run.backend.worst_error(audit)


def _give_up(error: float) -> NoReturn:
    raise AccuracyError(
        f"Householder QR by row blocks errs by {error:.0f} eps on this matrix, and could not be repaired. "
        "Use method='householder' on the whole matrix, in one process's memory"
    )


def _verify(read: Callable[[], Verdict], error: Callable[[], float], dtype: DType) -> None:
    if not read().largest <= safe_size(dtype):
        raise untrusted()
    if not error() <= AUDIT_LIMIT * epsilon(dtype):
        raise untrusted(f"the tree of row blocks errs by {error() / epsilon(dtype):.0f} eps")


def untrusted(cause: str = "the matrix holds NaN, Inf or entries close to overflow") -> AccuracyError:
    return AccuracyError(
        f"Q cannot be trusted: {cause}. "
        "Factor the original matrix with check=True, which repairs this or names the cause"
    )
