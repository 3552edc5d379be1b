"""Householder QR, whole or over a tree of row blocks (TSQR). It needs no verdict and is the ladder's last rung."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..backend import S, Tall, Verdict
from ..dense import condition_number, largest_entry
from ..errors import AccuracyError
from ..result import Report
from .limits import safe_size
from .run import Outcome, Run
from .scaling import scan


def householder(run: Run[S], a: Tall[S] | None = None) -> Outcome[S]:
    return _reflect(run, a or Tall(), run.backend.needs_blocks)


def tsqr(run: Run[S]) -> Outcome[S]:
    return _reflect(run, Tall(), True)


def _reflect(run: Run[S], a: Tall[S], blocked: bool) -> Outcome[S]:
    backend = run.backend
    method = "tsqr" if blocked else "householder"
    if not run.check:
        r = backend.reflect(a, blocked)
        verdict = backend.judge(None, r)
        if run.wants_q:
            backend.expand(None)
        report = Report(method, None, None, 0, lambda: verdict().condition_of_a(False))
        return Outcome(r, report, partial(_verify, verdict, safe_size(backend.dtype)))

    if blocked and run.zero_columns is None:
        a = scan(run)  # the blocks overwrite Q as they go, so R would show a NaN too late
    r = backend.reflect(a, blocked)
    on_host = backend.fetch(r)
    if run.zero_columns is None and not largest_entry(on_host) <= safe_size(backend.dtype):
        return _reflect(run, scan(run), blocked)
    if a.scales is not None:
        r = run.restore(a, r)
        on_host = backend.fetch(r)
    if run.wants_q:
        backend.expand(None if run.rotate is None else backend.send(run.rotate(on_host)))
    return Outcome(r, Report(method, None, None, run.passes, partial(condition_number, on_host)))


def _verify(read: Callable[[], Verdict], limit: float) -> None:
    if not read().largest <= limit:
        raise AccuracyError(
            "Q cannot be trusted: the matrix holds NaN, Inf or entries close to overflow. "
            "Factor the original matrix with check=True, which repairs this or names the cause"
        )
