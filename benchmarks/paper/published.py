"""The algorithm as published, from the backend's steps: unscaled, real parts only, two solves, in place."""

from __future__ import annotations

from typing import Any

import mrcqr
from mrcqr.backend import Tall


def as_published(plan: mrcqr.Plan, a: Any, r: Any) -> tuple[Any, Any]:
    """Overwrite `a` with Q. The plan names a precision. Bins are drawn as ours are, one from each of c ranges."""
    engine = plan._engine
    backend = engine.backend
    spec = engine.policy.attempts()[0]._replace(as_published=True)
    with engine.turn(), backend.session(a, None) as arrays:
        matrix = arrays.writable(a, "a")
        with backend.bind([matrix], matrix, check=False):
            plain: Tall[Any] = Tall()
            rs = backend.steps.triangle(backend.sketch(plain, spec))
            preconditioned = plain.solved(rs)
            r2 = backend.steps.cholesky(backend.gram(preconditioned).matrix)
            backend.multiply(preconditioned.solved(r2), None)
            backend.steps.store(backend.steps.product(r2, rs), arrays.writable(r, "r"))
    return a, r
