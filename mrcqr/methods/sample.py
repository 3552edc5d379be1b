"""A preconditioner from a sample of rows, which costs no sweep over A.

A sample is as good as a sketch unless a few rows carry a direction of their own. Then it is singular, or the accuracy
check on X says so, and the caller goes on to a sketch of all rows.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ..backend import Accuracy, Array, DType, S, SketchSpec, Tall
from ..base.host_steps import repeat_shares
from .limits import AMPLIFICATION_LIMIT, BARE_CONDITION_LIMIT, epsilon, sketch_in_range
from .perturbation import PERTURBATION_SIZE, perturbed
from .repairs import refine
from .run import Pass, Run

_DISTORTION = 1.3  # a sample looks this much worse conditioned than a well-conditioned A, or more
_MOST_REPEATS = 4  # columns' worth: more would be charged so much that exact sums, dearer than a solve, must follow


def random_bits(key: int, indices: Array) -> Array:
    """SplitMix64 at these positions, which a GPU can compute for itself."""
    bits = np.uint64(key) + (indices + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


@lru_cache(maxsize=64)
def sampled_rows(spec: SketchSpec) -> Array:
    """One from each of equal ranges."""
    edges = np.arange(spec.rows + 1) * spec.total_rows // spec.rows
    bits = random_bits(spec.key, np.arange(spec.rows))
    rows: Array = edges[:-1] + (bits % np.diff(edges).astype(np.uint64)).astype(np.int64)
    rows.flags.writeable = False
    return rows


def sample_weight(spec: SketchSpec) -> float:
    """Keeps norms in expectation."""
    return math.sqrt(spec.total_rows / spec.rows)


def suggested_by(run: Run[S], sample: S, rs: S) -> Tall[S] | None:
    """The X that this sample suggests, which may be A itself. None if the sample is of no use."""
    seen = _look(run, rs)
    if not _is_usable(seen, run.dtype):
        return perturbed(run, rs, run.policy.sample.key) if _only_the_rhs_depend(run, rs, seen) else None
    if not run.policy.requested and _needs_no_preconditioner(seen, run.steps.fetch(sample), run.dtype):
        return Tall()
    return run.a.solved(rs)


def after_a_miss(run: Run[S], failed: Pass[S], rs: S) -> Pass[S] | None:
    """A further pass that is accepted, or None if a sketch of all rows is the better way on."""
    run.sample_missed = not run.accepts(failed._replace(exact=True))
    if run.sample_missed and not run.steps.on_host and not _is_usable(_look(run, rs), run.dtype):
        run.policy.learn(None)  # a sketch in low precision would hide dependent columns
        return None
    return refine(run, failed.x, failed, most=2 if failed.x.solves else 3)


def _look(run: Run[S], rs: S) -> Accuracy:
    return run.steps.judge(rs, rs)()


def _is_usable(seen: Accuracy, dtype: DType) -> bool:
    is_regular = seen.amplification * (PERTURBATION_SIZE * epsilon(dtype)) ** 2 < 1
    return is_regular and sketch_in_range(seen.smallest, seen.largest, dtype)


def _only_the_rhs_depend(run: Run[S], rs: S, seen: Accuracy) -> bool:
    """Right-hand sides that fit the sample exactly are likely to fit all rows."""
    n = run.shape[1] - run.policy.rhs_count
    if not (0 < n < run.shape[1] and sketch_in_range(seen.smallest, seen.largest, run.dtype)):
        return False
    leading = run.steps.send(run.steps.fetch(rs)[:n, :n])
    return _is_usable(_look(run, leading), run.dtype)


def _needs_no_preconditioner(seen: Accuracy, sample: Array, dtype: DType) -> bool:
    return (
        seen.condition <= _DISTORTION * BARE_CONDITION_LIMIT
        and seen.amplification <= _DISTORTION * AMPLIFICATION_LIMIT
        and sketch_in_range(seen.smallest, seen.largest, dtype, squared=True)
        and repeat_shares(sample, dtype).sum() <= _MOST_REPEATS
    )
