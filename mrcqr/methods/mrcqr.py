"""Mixed-precision randomized Cholesky-QR (Garrison, Chen and Ipsen, Algorithm 2)."""

from __future__ import annotations

from ..backend import S, Tall
from .fallbacks import try_sketches
from .householder import last_resort
from .run import Outcome, Run


def mrcqr(run: Run[S]) -> Outcome[S]:
    backend, specs = run.backend, run.policy.attempts(run.check)
    a: Tall[S] = Tall()

    # Stage 1: the preconditioner Rs, from a sketch that may be in low precision.
    rs = backend.triangle(backend.sketch(a, specs[0]))

    # Stages 2 and 3: Cholesky-QR of A Rs^-1, and R = R2 Rs.
    if not run.check:
        return run.finish(run.cholesky_pass(a.solved(rs)), "mrcqr", specs[0])
    # The same, with the verdict read before Q is written, and repairs if it asks for them.
    return try_sketches(run, specs, rs) or last_resort(run)
