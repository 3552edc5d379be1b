"""The repair ladder: what is tried, in turn, until a Cholesky-QR pass keeps the promise."""

from __future__ import annotations

from collections.abc import Sequence

from ..backend import Draw, S
from .passes import refine
from .perturbation import nudged
from .run import Outcome, Run
from .scaling import scanned_sketch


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
