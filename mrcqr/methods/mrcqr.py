"""Mixed-precision randomized Cholesky-QR (Garrison, Chen and Ipsen, Algorithm 2).

Cholesky-QR loses orthogonality as the square of the condition number. A sketch keeps A's singular values to within a
small factor, so with its R factor Rs, X = A Rs^-1 is well conditioned and one pass over X is enough. Rs only has to
be roughly right, which is why the sketch may be in low precision: Q and R are exact for whatever Rs was used.
"""

from __future__ import annotations

from ..backend import S
from .fallbacks import try_sketches
from .householder import last_resort
from .outcome import Outcome
from .run import Run


def mrcqr(run: Run[S]) -> Outcome[S]:
    specs = run.policy.attempts(run.check)

    # Stage 1: the preconditioner.
    rs = run.sketch_triangle(specs[0])

    # Stages 2 and 3: Cholesky-QR of A Rs^-1, and R = R2 Rs.
    if not run.check:
        return run.finish(run.cholesky_pass(run.a.solved(rs)), "mrcqr", specs[0])
    # The same, with the accuracy check read before Q is written, and repairs if it asks for them.
    return try_sketches(run, specs, rs) or last_resort(run)
