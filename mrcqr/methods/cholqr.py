"""The methods that the paper compares with: a Cholesky-QR pass, after a preconditioner that each finds in its own way.

Each runs its fixed sequence. The accuracy check is the same as mrcqr's, and where it fails they raise and do not fall
back.
"""

from __future__ import annotations

from collections.abc import Callable

from ..backend import S, SketchSpec, Tall
from ..errors import AccuracyError
from .limits import cholesky_shift, in_range
from .outcome import Outcome, explain
from .run import Run
from .scaling import scan, scanned_sketch


def cholqr(run: Run[S]) -> Outcome[S]:
    return _fixed(run, "cholqr", "'cholqr2' (up to condition 1e8) or 'auto'", lambda a: a)


def cholqr2(run: Run[S]) -> Outcome[S]:
    """Yamamoto, Nakatsukasa, Yanagisawa and Fukaya."""
    return _fixed(run, "cholqr2", "'mrcqr' or 'auto'", lambda a: a.solved(run.gram_factor(a)))


def shifted_cholqr3(run: Run[S]) -> Outcome[S]:
    """Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, with a smaller shift."""
    shift = cholesky_shift(run.dtype, run.shape[1])

    def precondition(a: Tall[S]) -> Tall[S]:
        x = a.solved(run.gram_factor(a, shift))
        return x.solved(run.gram_factor(x))

    return _fixed(run, "shifted_cholqr3", "'mrcqr' or 'auto'", precondition)


def rand_cholqr(run: Run[S]) -> Outcome[S]:
    """Higgins, Szyld, Boman and Yamazaki."""
    spec = run.policy.multisketch()

    def precondition(_: Tall[S]) -> Tall[S]:
        rs = run.sketch_triangle(spec)
        if run.check and run.steps.on_host:  # the solve may use Q as scratch, so NaN must be refused first
            rs = scanned_sketch(run, rs, spec)
        return run.a.solved(rs)

    return _fixed(run, "rand_cholqr", "'mrcqr' or 'auto'", precondition, spec)


def _fixed(
    run: Run[S], method: str, better: str, precondition: Callable[[Tall[S]], Tall[S]], spec: SketchSpec | None = None
) -> Outcome[S]:
    last = run.cholesky_pass(precondition(Tall()), is_final=False)
    if not run.check:
        return run.finish(last, method, spec)
    accuracy = last.accuracy()
    squared = spec is None  # with no sketch, the Gram matrix of A itself must be in range
    if not in_range(accuracy.smallest, accuracy.largest, run.dtype, squared):
        a = scan(run, squared)
        if a.scales is not None:
            last = run.cholesky_pass(precondition(a))
    if run.needs_only_exact_sums(last):
        last = run.cholesky_pass(last.x, exact=True)
    if not run.accepts(last):
        raise AccuracyError(f"method={method!r} cannot factor this matrix: {explain(last.accuracy())}. Use {better}")
    return run.finish(last, method, spec)
