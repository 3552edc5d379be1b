"""The first rung: a preconditioner from a sample of rows, which costs no pass over A.

It serves unless a few rows carry a direction of their own. Then the sample is singular, or the verdict says so.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..backend import Array, S, SketchSpec, Tall, Verdict
from ..base.dense import repeat_shares
from .limits import AMPLIFICATION_LIMIT, BARE_CONDITION_LIMIT, epsilon, in_range
from .passes import refine
from .perturbation import PERTURBATION_SIZE, perturbed
from .run import Outcome, Run

_DISTORTION = 1.3  # a sample looks this much worse conditioned than a well-conditioned A, or more
_MOST_REPEATS = 4  # columns' worth: more would be charged so much that exact sums, dearer than a solve, must follow


@lru_cache(maxsize=64)
def sampled_rows(spec: SketchSpec) -> Array:
    """One from each of equal ranges, by SplitMix64, which a GPU can compute for itself."""
    edges = np.arange(spec.rows + 1) * spec.total_rows // spec.rows
    bits = np.uint64(spec.key) + np.arange(1, spec.rows + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    rows: Array = edges[:-1] + (bits % np.diff(edges).astype(np.uint64)).astype(np.int64)
    rows.flags.writeable = False
    return rows


def sample_weight(spec: SketchSpec) -> float:
    """Keeps norms in expectation."""
    return math.sqrt(spec.total_rows / spec.rows)


def from_sample(run: Run[S], may_skip_solve: bool) -> Outcome[S] | None:
    """None after a miss."""
    backend, spec = run.backend, run.policy.sample
    sample = backend.sketch(run.a, spec)
    rs = backend.triangle(sample)
    x = run.a.solved(rs)
    if backend.on_host:  # looking first would cost a device a second wait
        seen = backend.judge(rs, rs)()
        if not _is_usable(run, seen):
            if not _only_the_rhs_depend(run, rs, seen):
                return None
            x = perturbed(run, rs, spec.key)
        elif may_skip_solve and _needs_no_preconditioner(run, seen, backend.fetch(sample)):
            x = Tall()

    first = run.cholesky_pass(x, sample=sample)
    run.sample_missed = not run.accepts(first._replace(exact=True))
    if run.sample_missed and not backend.on_host and not _is_usable(run, backend.judge(rs, rs)()):
        run.policy.learn(None)  # a sketch in low precision would hide dependent columns
        return None
    if (last := refine(run, x, first, most=2 + (not x.solves))) is None:
        return None
    return run.finish(last, "mrcqr", spec) if x.solves else run.finish(last, "cholqr2" if last.x.solves else "cholqr")


def _is_usable(run: Run[S], seen: Verdict) -> bool:
    dtype = run.backend.dtype
    regular = seen.amplification * (PERTURBATION_SIZE * epsilon(dtype)) ** 2 < 1
    return regular and in_range(seen.smallest / 4, seen.largest * 4, dtype)


def _only_the_rhs_depend(run: Run[S], rs: S, seen: Verdict) -> bool:
    """Right-hand sides that fit the sample exactly are likely to fit all rows."""
    backend, n = run.backend, run.backend.shape[1] - run.policy.rhs_count
    if not (0 < n < backend.shape[1] and in_range(seen.smallest / 4, seen.largest * 4, backend.dtype)):
        return False
    leading = backend.send(backend.fetch(rs)[:n, :n])
    return _is_usable(run, backend.judge(leading, leading)())


def _needs_no_preconditioner(run: Run[S], seen: Verdict, sample: Array) -> bool:
    return (
        seen.condition <= _DISTORTION * BARE_CONDITION_LIMIT
        and seen.amplification <= _DISTORTION * AMPLIFICATION_LIMIT
        and in_range(seen.smallest / 4, seen.largest * 4, run.backend.dtype, squared=True)
        and repeat_shares(sample, run.backend.dtype).sum() <= _MOST_REPEATS
    )
