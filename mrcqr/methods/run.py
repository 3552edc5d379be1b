"""One factorization in progress, and the steps that all methods share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from ..backend import Array, Backend, DType, S, SketchSpec, Tall, Verdict
from ..base.dense import column_maxima, condition_number
from ..errors import AccuracyError, column_error
from ..result import Report
from .limits import epsilon, keeps_promise
from .sketch_policy import SketchPolicy


@dataclass(slots=True)
class Outcome(Generic[S]):
    r: S
    report: Report
    verify: Callable[[], None] | None = None
    noise: float = 0.0  # what a perturbation or a solve leaves of a dependent column, over its norm


class Pass(NamedTuple, Generic[S]):
    """A Cholesky-QR pass over X, short of forming Q = X r2^-1."""

    x: Tall[S]
    r2: S
    r: S
    verdict: Callable[[], Verdict]
    exact: bool


@dataclass(slots=True)
class Run(Generic[S]):
    backend: Backend[S]
    policy: SketchPolicy
    check: bool
    wants_q: bool
    # Given R, returns a unitary U; Q U is then written in place of Q, at no further sweep.
    rotate: Callable[[Array], Array] | None = None
    passes: int = 0
    zero_columns: Array | None = None  # known once A has been scanned
    perturbation: float = 0.0
    sample_missed: bool = False
    a: Tall[S] = field(default_factory=Tall)  # with the scales that the scan chose

    def cholesky_pass(self, x: Tall[S], exact: bool = False, sample: S | None = None) -> Pass[S]:
        """`sample` is that of X's rows, if it is at hand."""
        backend = self.backend
        self.passes += 1
        # A solve mixes the columns. Without one, those that are alike may err alike, wherever they stand.
        may_hide_errors = not (exact or x.solves)
        if may_hide_errors and sample is None:
            sample = backend.sketch(x, self.policy.sample)
        gram = backend.gram(x, "exact" if exact else "measured")
        if may_hide_errors and sample is not None:
            backend.charge_repeats(gram, sample)
        if concluded := backend.conclude(gram, x.solves):
            return Pass(x, *concluded, exact)
        r = r2 = backend.cholesky(gram.matrix, 0.0)
        for triangle in reversed(x.solves):
            r = backend.product(r, triangle)
        return Pass(x, r2, r, backend.judge(r2, r, gram.sum_error), exact)

    def gram_factor(self, x: Tall[S], shift: float = 0.0) -> S:
        """For a preconditioner, which needs no verdict."""
        self.passes += 1
        return self.backend.cholesky(self.backend.gram(x).matrix, shift)

    def accepts(self, last: Pass[S]) -> bool:
        return keeps_promise(last.verdict(), self.backend.dtype, bool(last.x.solves), last.exact)

    def needs_only_exact_sums(self, last: Pass[S]) -> bool:
        return not self.accepts(last) and self.accepts(last._replace(exact=True))

    def finish(self, last: Pass[S], method: str, spec: SketchSpec | None = None) -> Outcome[S]:
        """Write Q. R2 is well conditioned, so its explicit inverse costs no accuracy."""
        backend, verdict = self.backend, last.verdict
        r = self.restore(last.x, last.r)
        if self.rotate is not None:
            inverse, rotation = backend.fetch(backend.invert(last.r2)), self.rotate(backend.fetch(r))
            rotated = backend.once(partial(np.matmul, inverse, rotation))
            backend.multiply(last.x, backend.send(rotated), False)
        elif self.wants_q and not (self.check or last.x.solves):
            backend.multiply(last.x.solved(last.r2), None, True)  # nothing vouches for this R2
        elif self.wants_q:
            backend.multiply(last.x, backend.invert(last.r2), True)
        if not self.check:
            return unchecked(r, verdict, self.policy, method, spec, self.passes, bool(last.x.solves))
        estimate = (
            partial(_condition_from, verdict) if r is last.r else partial(condition_number, backend.fetch(r), False)
        )
        self.policy.learn(verdict())
        if self.sample_missed:
            self.policy.remember_miss()
        noise = max(2 * epsilon(backend.dtype), self.perturbation if last.x.perturbation else 0)
        return Outcome(r, _report(method, spec, self.passes, estimate), None, noise)

    def restore(self, x: Tall[S], r: S) -> S:
        """The R of A, from that of the scaled and perturbed matrix."""
        if x.scales is None and x.perturbation is None:
            return r
        restored = self.backend.fetch(r).copy()
        if x.scales is not None:
            refuse_overflow(column_maxima(restored), x.scales, self.backend.dtype)
            restored /= x.scales
        if self.zero_columns is not None:
            restored[:, self.zero_columns] = 0
        return self.backend.send(restored)


def _report(method: str, spec: SketchSpec | None, passes: int, estimate: Callable[[], float]) -> Report:
    return Report(method, spec.kind if spec else None, spec.precision if spec else None, passes, estimate)


def unchecked(
    r: S,
    verdict: Callable[[], Verdict],
    policy: SketchPolicy,
    method: str,
    spec: SketchSpec | None,
    passes: int,
    solved: bool,
) -> Outcome[S]:
    """The outcome of Cholesky-QR passes whose verdict has not been read."""
    report = _report(method, spec, passes, partial(_condition_from, verdict))
    return Outcome(r, report, partial(_verify, verdict, policy, solved, method))


def refuse_overflow(scaled_sizes: Array, scales: Array, dtype: DType) -> None:
    too_long = np.flatnonzero(scaled_sizes.astype(float) / float(np.finfo(dtype).max) > scales)
    if too_long.size:
        raise column_error(f"column {too_long[0]} of R overflows {dtype}; scale the matrix down", int(too_long[0]))


def _condition_from(verdict: Callable[[], Verdict]) -> float:
    return verdict().condition_of_a(False)


def _verify(read: Callable[[], Verdict], policy: SketchPolicy, preconditioned: bool, method: str) -> None:
    verdict = read()
    kept = keeps_promise(verdict, policy.dtype, preconditioned)
    policy.learn(verdict if kept else None)
    if not kept:
        raise AccuracyError(
            f"Q cannot be trusted: {explain(verdict)}. Factor the original matrix with check=True"
            + ("" if method == "mrcqr" else " and method='auto'")
            + ", which repairs this or names the cause"
        )


def explain(verdict: Verdict) -> str:
    if not np.isfinite(verdict.condition):
        return "the Cholesky factorization broke down (ill-conditioned or rank-deficient input, or NaN or Inf)"
    return (
        f"the last Cholesky factor has condition number {verdict.condition:.3g} and norm {verdict.norm_ratio:.3g}, "
        f"and amplifies the Gram matrix's rounding errors of {verdict.sum_error:.1e} by {verdict.amplification:.3g}, "
        f"with columns of size {verdict.smallest:.1e} to {verdict.largest:.1e} in R"
    )
