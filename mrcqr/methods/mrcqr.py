"""Mixed-precision randomized Cholesky-QR (Garrison, Chen and Ipsen, Algorithm 2)."""

from __future__ import annotations

from ..backend import S, Tall
from .fallbacks import climb
from .householder import last_rung
from .run import Outcome, Run


def mrcqr(run: Run[S]) -> Outcome[S]:
    backend, draws = run.backend, run.draws.ladder(run.check)
    a: Tall[S] = Tall()

    # Stage 1: the preconditioner Rs, from a sketch in the draw's precision.
    rs = backend.triangle(backend.sketch(a, draws[0]))

    # Stages 2 and 3: Cholesky-QR of A Rs^-1, and R = R2 Rs.
    if not run.check:
        return run.finish(run.cholesky_pass(a.solved(rs)), "mrcqr", draws[0])
    # The same, with the verdict read before Q is written, and repairs if it asks for them.
    return climb(run, draws, rs) or last_rung(run)
