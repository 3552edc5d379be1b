"""The fallbacks: what is tried, in turn, until a Cholesky-QR pass keeps the accuracy guarantee.

Each sketch gets the repairs that its own R asks for (scales, a perturbation) and up to three passes. If those fail, the
next sketch is in full precision, and the last is larger. A is intact throughout, so each attempt starts afresh.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..backend import S, SketchSpec
from .outcome import Outcome
from .passes import refine
from .perturbation import perturbed
from .run import Run
from .scaling import scanned_sketch


def try_sketches(run: Run[S], specs: Sequence[SketchSpec], rs: S | None = None) -> Outcome[S] | None:
    """`rs` is the first one's triangle, if that is known. None if all fail."""
    for attempt, spec in enumerate(specs):
        if attempt or rs is None:
            rs = run.sketch_triangle(spec)
        # Looking at Rs first would cost a device a second wait.
        blind = None
        if attempt == 0 and not run.steps.on_host and not run.policy.last_was_singular:
            blind = run.cholesky_pass(run.a.solved(rs))
            if run.accepts(blind):
                return run.finish(blind, "mrcqr", spec)

        # Rs shows NaN, extreme scales and dependent columns; mend what can be mended.
        x = perturbed(run, scanned_sketch(run, rs, spec), spec.key)
        is_unchanged = x.solves[0] is rs
        last = refine(run, x, blind if is_unchanged else None)
        if last is not None:
            return run.finish(last, "mrcqr", spec)
    run.policy.learn(None)
    return None
