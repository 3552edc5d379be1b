"""Mixed-precision randomized Cholesky-QR (Garrison, Chen and Ipsen, Algorithm 2). `with_sketch` is the algorithm.

Cholesky-QR loses orthogonality as the square of the condition number. A sketch keeps A's singular values to within a
small factor, so with its R factor Rs, X = A Rs^-1 is well conditioned and one pass over X is enough. Rs only has to
be roughly right, which is why the sketch may be in low precision: Q and R are exact for whatever Rs was used.

The other functions say which sketches are tried, in which order. A poor choice costs time and not accuracy, because Q
is written only after the accuracy check has passed, and A is intact until then.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..backend import S, SketchSpec, Tall
from . import repairs, sample
from .householder import householder
from .outcome import Outcome
from .run import Pass, Run


def with_sketch(run: Run[S], spec: SketchSpec, expects_success: bool = True) -> Outcome[S] | None:
    """Factor A with this sketch as the preconditioner. None, with nothing written, if that fails."""
    is_sample = spec.kind == "rows"

    # 1. Sketch A.
    sketch = run.sweeps.sketch(run.a, spec)

    # 2. The R factor of the sketch is the preconditioner Rs. It shows NaN, extreme scales and dependent columns. But a
    #    look at Rs costs a GPU a wait, so there we go ahead without one unless we expect trouble.
    looks_at_rs = run.check and (run.steps.on_host or not expects_success)
    rs = run.steps.triangle(sketch) if looks_at_rs else run.steps.quick_triangle(sketch)

    # 3. X = A Rs^-1, with whatever Rs has shown to be needed.
    x: Tall[S] | None = run.a.solved(rs)
    if looks_at_rs:
        x = sample.suggested_by(run, sketch, rs) if is_sample else repairs.suggested_by(run, rs, spec)
    if x is None:
        return None

    # 4. The Gram matrix X^H X. The sweep solves for X on its way.
    gram = run.gram(x, sample=sketch if is_sample else None)

    # 5. Its Cholesky factor R2, and R = R2 Rs.
    last = run.cholesky(x, gram)

    # 6. The accuracy check, on R2. If it fails, further passes may still succeed.
    if run.check and not run.accepts(last):
        if is_sample:
            repaired = sample.after_a_miss(run, last, rs)
        else:
            repaired = repairs.refine(run, x, last) if looks_at_rs else repairs.after_a_late_look(run, last, rs, spec)
        if repaired is None:
            return None
        last = repaired

    # 7. Q = X R2^-1. If the sample has shown that A needs no preconditioner, this was plain Cholesky-QR.
    return run.finish(last, "mrcqr", spec) if x.solves else run.finish(last, _plain_name(last.x))


def auto(run: Run[S]) -> Outcome[S]:
    """The default. It tries no preconditioner, then a sample of rows, and then sketches of all rows."""
    if not run.check:  # a second attempt is dear if there is one at all, so the first must be a safe one
        return _in_double(run) or mrcqr(run)
    outcome = _in_double(run) or _with_no_sketch(run)
    if outcome is None and run.policy.takes_sample():
        outcome = with_sketch(run, run.policy.sample)
    return outcome or mrcqr(run)


def mrcqr(run: Run[S]) -> Outcome[S]:
    """The cheapest sketch that should do, then one in full precision, then a larger one; at last Householder QR."""
    return with_each_sketch(run, run.policy.attempts(run.check)) or householder(run)


def with_each_sketch(run: Run[S], specs: Sequence[SketchSpec]) -> Outcome[S] | None:
    """In turn, until one succeeds."""
    for attempt, spec in enumerate(specs):
        if outcome := with_sketch(run, spec, expects_success=attempt == 0 and not run.policy.last_was_singular):
            return outcome
    run.policy.learn(None)
    return None


def _in_double(run: Run[S]) -> Outcome[S] | None:
    """For single precision on some GPUs. Sums in double precision make up for the squared condition number."""
    if run.rotate is not None or not run.policy.tries_double(run.check):
        return None
    if (found := run.sweeps.pass_in_double()) is None:
        return None
    run.passes += 1
    r, accuracy, is_written = found
    if not is_written:
        run.policy.remember_miss_in_double()
        return None
    return run.finish(Pass(run.a, r, r, accuracy, exact=False, is_written=True), "cholqr")


def _with_no_sketch(run: Run[S]) -> Outcome[S] | None:
    """For a GPU whose last matrix was well conditioned. The host asks its sample instead."""
    if run.steps.on_host or not run.policy.skips_preconditioner():
        return None
    if (last := repairs.refine(run, run.a)) is None:
        return None
    if last.exact:
        run.policy.remember_exact_sums()
    return run.finish(last, _plain_name(last.x))


def _plain_name(x: Tall[S]) -> str:
    return "cholqr2" if x.solves else "cholqr"
