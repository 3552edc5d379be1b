"""Mixed-precision randomized Cholesky-QR (Garrison, Chen and Ipsen, Algorithm 2), and its repair ladder."""

from __future__ import annotations

from ..backend import S, Tall
from .householder import householder
from .limits import STRETCH_LIMIT, is_sound
from .rank import nudged
from .run import Outcome, Pass, Run
from .scaling import scanned_sketch

_MOST_PASSES = 3  # for one sketch


def mrcqr(run: Run[S]) -> Outcome[S]:
    backend = run.backend
    a: Tall[S] = Tall()
    for rung, draw in enumerate(run.draws.ladder(run.check)):
        # Stage 1: the preconditioner Rs, from a sketch in the draw's precision.
        rs = backend.triangle(backend.sketch(a, draw))

        # Stages 2 and 3: Cholesky-QR of A Rs^-1, and R = R2 Rs.
        if not run.check:
            return run.finish(run.cholesky_pass(a.solved(rs)), "mrcqr", draw)
        # Looking at Rs first would cost a device a second wait.
        blind = rung == 0 and not backend.on_host and not run.draws.last_was_singular
        if blind and (last := refine(run, a.solved(rs))):
            return run.finish(last, "mrcqr", draw)

        # Rs shows NaN, extreme scales and dependent columns; mend what can be mended.
        a, mended = scanned_sketch(run, a, rs, draw)
        x = nudged(run, a, mended, draw)
        if not (blind and x.solves[0] is rs) and (last := refine(run, x)):
            return run.finish(last, "mrcqr", draw)
    run.draws.learn(None)
    return householder(run, a)


def refine(run: Run[S], x: Tall[S]) -> Pass[S] | None:
    """Cholesky-QR passes until one keeps the promise; None if Cholesky breaks down."""
    for _ in range(_MOST_PASSES):
        last = run.cholesky_pass(x)
        if run.accepts(last):
            return last
        verdict = last.verdict()
        if not is_sound(verdict, run.backend.dtype, bool(x.solves)):
            break
        if x.solves and verdict.stretch > STRETCH_LIMIT:
            # Long columns in X mean that the solve cancelled and lost the residual: solve A again, by the better R.
            x = x.unsolved().solved(last.r)
        else:
            x = x.solved(last.r2)
    return None
