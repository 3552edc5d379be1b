"""Further Cholesky-QR passes, for a preconditioner that was not good enough for one.

Unless Cholesky broke down, a failed pass's R2 is itself a good preconditioner for X, as in CholQR2. So the next pass
works on X R2^-1; or on X again with exact sums, if only the sums were at fault.
"""

from __future__ import annotations

from ..backend import S, Tall
from .limits import NORM_RATIO_LIMIT, epsilon, is_sound, sums_line_up
from .run import Pass, Run


def refine(run: Run[S], x: Tall[S], first: Pass[S] | None = None, most: int = 3) -> Pass[S] | None:
    """Passes until one is accepted; None if Cholesky breaks down. `first` may have been run already."""
    dtype = run.dtype
    exact = False
    for count in range(most):
        last = first if count == 0 and first is not None else run.cholesky_pass(x, exact)
        if run.accepts(last):
            return last
        accuracy = last.accuracy()
        if not is_sound(accuracy, dtype, bool(x.solves)) or accuracy.amplification * epsilon(dtype) > 1:
            break  # the Gram matrix is singular, or as good as
        exact = exact or sums_line_up(accuracy, dtype)
        if x.solves and accuracy.norm_ratio > NORM_RATIO_LIMIT:
            # Long columns in X mean that the solve cancelled and lost the residual: solve A again, by the better R.
            x = x.unsolved().solved(last.r)
        elif not (exact and run.needs_only_exact_sums(last)):
            x = x.solved(last.r2)
    return None
