"""One factorization in progress, and the two steps that all Cholesky methods share.

A pass takes X = A solves[0]^-1 solves[1]^-1 ..., factors X^H X = R2^H R2, and multiplies the triangles up to R.
Then A = (X R2^-1) R, and the accuracy check on R2 says how orthonormal X R2^-1 would be. Only `finish` writes it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from ..backend import Accuracy, Array, Gram, S, SketchSpec, SmallSteps, Sweeps, Tall
from ..base.dense import column_maxima, condition_number
from ..base.refusals import THE_MATRIX, ColumnNames
from .limits import epsilon, keeps_guarantee
from .outcome import Outcome, condition_from, report_of, unchecked
from .sketch_policy import SketchPolicy


class Pass(NamedTuple, Generic[S]):
    """A Cholesky-QR pass over X, short of forming Q = X r2^-1."""

    x: Tall[S]
    r2: S
    r: S
    accuracy: Callable[[], Accuracy]
    exact: bool  # whether its sums were
    is_written: bool = False  # Q, by a device that has accepted the pass for itself


class Run(Generic[S]):
    a: Tall[S] = Tall()  # with the scales that a scan chose
    passes = 0
    zero_columns: Array | None = None  # known once A has been scanned
    perturbation_size = 0.0  # over its column's norm
    sample_missed = False

    def __init__(
        self,
        sweeps: Sweeps[S],
        steps: SmallSteps[S],
        policy: SketchPolicy,
        check: bool = True,
        wants_q: bool = False,
        rotate: Callable[[Array], Array] | None = None,
        names: ColumnNames = THE_MATRIX,
    ) -> None:
        """Given R, `rotate` returns a unitary U. Q U is then written in place of Q, at no further sweep."""
        self.sweeps, self.steps, self.policy = sweeps, steps, policy
        self.shape, self.dtype = sweeps.shape, sweeps.dtype
        self.check, self.wants_q, self.rotate, self.names = check, wants_q, rotate, names

    def sketch_triangle(self, spec: SketchSpec) -> S:
        """The preconditioner Rs: the R factor of a sketch of A."""
        return self.steps.triangle(self.sweeps.sketch(self.a, spec))

    def gram_factor(self, x: Tall[S], shift: float = 0.0) -> S:
        """A preconditioner from X's Gram matrix. It needs no accuracy check."""
        self.passes += 1
        return self.steps.cholesky(self.sweeps.gram(x).matrix, shift)

    def cholesky_pass(self, x: Tall[S], exact: bool = False, is_final: bool = True) -> Pass[S]:
        return self.cholesky(x, self.gram(x, exact), exact, is_final)

    def gram(self, x: Tall[S], exact: bool = False, sample: S | None = None) -> Gram[S]:
        """X^H X, with a measure of its rounding errors. `sample` is that of X's rows, if it is at hand."""
        self.passes += 1
        if exact or x.solves:
            return self.sweeps.gram(x, "exact" if exact else "measured")
        # A solve mixes the columns. Without one, those that are alike may err alike, wherever they stand.
        if sample is None:
            sample = self.sweeps.sketch(x, self.policy.sample)
        gram = self.sweeps.gram(x, "measured")
        self.steps.charge_repeats(gram, sample)
        return gram

    def cholesky(self, x: Tall[S], gram: Gram[S], exact: bool = False, is_final: bool = True) -> Pass[S]:
        """R2 and R, and the start of their accuracy check. A final pass is sure to be finished if it is accepted."""
        # With scales, R may yet overflow, which is refused before anything is written.
        may_write = is_final and self.check and self.wants_q and self.rotate is None and x.scales is None
        if may_write and (found := self.sweeps.conclude_and_multiply(x, gram, exact)):
            r2, r, accuracy, is_written = found
            return Pass(x, r2, r, accuracy, exact, is_written)
        return Pass(x, *self.steps.conclude(gram, x.solves), exact)

    def accepts(self, last: Pass[S]) -> bool:
        return last.is_written or keeps_guarantee(last.accuracy(), self.dtype, bool(last.x.solves), last.exact)

    def needs_only_exact_sums(self, last: Pass[S]) -> bool:
        return not self.accepts(last) and self.accepts(last._replace(exact=True))

    def finish(self, last: Pass[S], method: str, spec: SketchSpec | None = None) -> Outcome[S]:
        """Write Q, and report."""
        r = self.restore(last.x, last.r)
        if self.wants_q and not last.is_written:
            self._write_q(last, r)
        if not self.check:
            return unchecked(r, last.accuracy, self.policy, method, spec, self.passes, bool(last.x.solves))

        if r is last.r:
            estimate = partial(condition_from, last.accuracy)
        else:  # the accuracy check saw the scaled or perturbed matrix
            estimate = partial(condition_number, self.steps.fetch(r))
        self.policy.learn(last.accuracy())
        if self.sample_missed:
            self.policy.remember_miss()
        noise = max(2 * epsilon(self.dtype), self.perturbation_size if last.x.perturbation else 0)
        return Outcome(r, report_of(method, spec, self.passes, estimate), noise=noise)

    def _write_q(self, last: Pass[S], r: S) -> None:
        """R2 is well conditioned, so its explicit inverse costs no accuracy."""
        sweeps, steps = self.sweeps, self.steps
        if self.rotate is not None:
            inverse, triangle = steps.fetch_all([steps.invert(last.r2), r])
            rotation = self.rotate(triangle)
            rotated = steps.once(partial(np.matmul, inverse, rotation))
            sweeps.multiply(last.x, steps.send(rotated), triangular=False)
        elif self.check or last.x.solves:
            sweeps.multiply(last.x, steps.invert(last.r2))
        else:  # neither an accuracy check nor a preconditioner vouches for this R2
            sweeps.multiply(last.x.solved(last.r2), None)

    def restore(self, x: Tall[S], r: S) -> S:
        """The R of A, from that of the scaled and perturbed matrix."""
        if x.scales is None and x.perturbation is None:
            return r
        restored = self.steps.fetch(r).copy()
        if x.scales is not None:
            self.refuse_overflow(column_maxima(restored), x.scales)
            restored /= x.scales
        if self.zero_columns is not None:
            restored[:, self.zero_columns] = 0
        return self.steps.send(restored)

    def refuse_overflow(self, scaled_sizes: Array, scales: Array) -> None:
        self.names.refuse_overflow(scaled_sizes.astype(float) / float(np.finfo(self.dtype).max) > scales, self.dtype)
