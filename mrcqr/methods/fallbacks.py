"""The repair ladder: what is tried, in turn, until a Cholesky-QR pass keeps the promise."""

from __future__ import annotations

from collections.abc import Sequence

from ..backend import S, SketchSpec
from .passes import refine
from .perturbation import perturbed
from .run import Outcome, Run
from .scaling import scanned_sketch


def try_sketches(run: Run[S], specs: Sequence[SketchSpec], rs: S | None = None) -> Outcome[S] | None:
    """Try each draw; `rs` is the first one's triangle, if that is known. None if all fail."""
    backend = run.backend
    for attempt, spec in enumerate(specs):
        if attempt or rs is None:
            rs = backend.triangle(backend.sketch(run.a, spec))
        # Looking at Rs first would cost a device a second wait.
        blind = None
        if attempt == 0 and not backend.on_host and not run.policy.last_was_singular:
            blind = run.cholesky_pass(run.a.solved(rs))
            if run.accepts(blind):
                return run.finish(blind, "mrcqr", spec)

        # Rs shows NaN, extreme scales and dependent columns; mend what can be mended.
        x = perturbed(run, scanned_sketch(run, rs, spec), spec.key)
        if last := refine(run, x, blind if x.solves[0] is rs else None):
            return run.finish(last, "mrcqr", spec)
    run.policy.learn(None)
    return None
