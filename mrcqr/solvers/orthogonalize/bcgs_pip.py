"""Reorthogonalized block Gram-Schmidt in its Pythagorean form (BCGS-PIP+; Carson, Lund, Ma and Oktay).

One product, [V X]^H X, gives the overlap c and X's Gram matrix G. Then X - V c has the Gram matrix G - c^H c, whose
Cholesky factor r is known before anything is subtracted. So the sweep that forms (X - V c) r^-1 can take its products
too: three reads of V for two rounds. One round is enough where little cancelled.

The last sweep audits its own result, by exact products with a few random combinations of the columns of [V Q]. That
shows rounding errors that lined up in the sums, and a basis that is not orthonormal.
"""

from __future__ import annotations

from collections.abc import Callable

from ...backend import Operand, Progress, Projector
from ...errors import AccuracyError
from ...methods.limits import StepLimits


def sweeps(
    projector: Projector, block: Operand, q: Operand, limits: StepLimits, check: bool
) -> tuple[int, Callable[[], Progress]]:
    """The rounds that were made, and the accuracy check. With none, q is as it was; otherwise block = V c + q r."""
    projector.step(block, None)
    rounds = 2
    if check:
        first = projector.progress(waits=True)
        if not first().excess <= limits.excess:
            return 0, first
        if first().excess <= limits.final_excess:
            rounds = 1
    if rounds == 2:
        projector.step(block, q)
    projector.finish(block if rounds == 1 else q, q)
    return rounds, projector.progress(waits=check)


def is_kept(progress: Progress, limits: StepLimits) -> bool:
    return progress.excess <= limits.final_excess and progress.loss <= limits.loss


def verify(read: Callable[[], Progress], limits: StepLimits) -> None:
    if not is_kept(progress := read(), limits):
        cause = "the block lies too close to the basis's span, is ill-conditioned, or holds NaN, Inf or extreme entries"
        if progress.excess <= limits.final_excess:
            cause = f"it is off by {progress.loss:.1e}, from the sums' rounding or a basis that is not orthonormal"
        raise AccuracyError(
            f"q cannot be trusted: {cause}. Orthogonalize the original block with check=True, which repairs this or "
            "names the cause"
        )
