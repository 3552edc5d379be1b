"""The repair ladder: what is tried, in turn, until a Cholesky-QR pass keeps the promise."""

from __future__ import annotations

from collections.abc import Sequence

from ..backend import Draw, S, Tall
from .limits import STRETCH_LIMIT, epsilon, is_sound, sums_line_up
from .rank import nudged
from .run import Outcome, Pass, Run
from .scaling import scanned_sketch

_MOST_PASSES = 3  # for one preconditioner


def climb(run: Run[S], draws: Sequence[Draw], rs: S | None = None) -> Outcome[S] | None:
    """Try each draw; `rs` is the first one's triangle, if that is known. None if all fail."""
    backend = run.backend
    for rung, draw in enumerate(draws):
        if rung or rs is None:
            rs = backend.triangle(backend.sketch(run.a, draw))
        # Looking at Rs first would cost a device a second wait.
        blind = None
        if rung == 0 and not backend.on_host and not run.draws.last_was_singular:
            blind = run.cholesky_pass(run.a.solved(rs))
            if run.accepts(blind):
                return run.finish(blind, "mrcqr", draw)

        # Rs shows NaN, extreme scales and dependent columns; mend what can be mended.
        x = nudged(run, scanned_sketch(run, rs, draw), draw.key)
        if last := refine(run, x, blind if x.solves[0] is rs else None):
            return run.finish(last, "mrcqr", draw)
    run.draws.learn(None)
    return None


def refine(run: Run[S], x: Tall[S], done: Pass[S] | None = None) -> Pass[S] | None:
    """Passes until one keeps the promise; None if Cholesky breaks down. `done` is the first, if it has been run."""
    dtype, exact = run.backend.dtype, False
    for _ in range(_MOST_PASSES):
        last, done = done or run.cholesky_pass(x, exact), None
        if run.accepts(last):
            return last
        verdict = last.verdict()
        if not is_sound(verdict, dtype, bool(x.solves)) or verdict.amplification * epsilon(dtype) > 1:
            break  # the Gram matrix is singular, or as good as
        exact = exact or sums_line_up(verdict, dtype)
        if x.solves and verdict.stretch > STRETCH_LIMIT:
            # Long columns in X mean that the solve cancelled and lost the residual: solve A again, by the better R.
            x = x.unsolved().solved(last.r)
        elif not (exact and run.needs_only_exact_sums(last)):
            x = x.solved(last.r2)
    return None
