"""What is done for a sketch of all rows when one Cholesky-QR pass is not enough.

The sketch's R may ask for scales or a perturbation. And unless Cholesky broke down, a failed pass's R2 is itself a good
preconditioner for X, as in CholQR2. So the next pass works on X R2^-1; or on X again with exact sums, if only the sums
were at fault.
"""

from __future__ import annotations

from ..backend import S, SketchSpec, Tall
from .limits import NORM_RATIO_LIMIT, epsilon, is_sound, sums_line_up
from .perturbation import perturbed
from .run import Pass, Run
from .scaling import scanned_sketch


def suggested_by(run: Run[S], rs: S, spec: SketchSpec) -> Tall[S]:
    """A Rs^-1, with the scales and the perturbation that Rs asks for. NaN in A is refused here."""
    return perturbed(run, scanned_sketch(run, rs, spec), spec.key)


def after_a_late_look(run: Run[S], failed: Pass[S], rs: S, spec: SketchSpec) -> Pass[S] | None:
    """For a pass that was made with no look at Rs. It still counts as the first if the look changes nothing."""
    x = suggested_by(run, rs, spec)
    return refine(run, x, failed if x.solves[0] is rs else None)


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
