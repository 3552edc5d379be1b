"""One block against a basis: by bcgs_pip.py or bcgs_inner.py where they serve, or else by bcgs.py. Then deflation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, Operand, Progress
from ...base.dense import column_maxima, equilibrate, invert_triangle, wide
from ...engine.call import Call
from ...engine.projector import projector_for
from ...methods.limits import epsilon, step_limits
from ...result import Report, Result
from ..operators import Operator
from . import bcgs_pip
from .bcgs import Orthogonalized, rounds_for
from .bcgs_inner import InnerProductStep
from .deflation import deflate


class Stepped(NamedTuple):
    checked: Result  # the report, with its check
    order: Array | None = None  # that deflation chose
    inner_q: Operand | None = None


class Step(NamedTuple):
    """The operands of one call, as matrices."""

    call: Call
    block: Operand
    basis: Operand
    metric: Operator | None
    q: Operand
    r: Operand
    c: Operand
    inner_basis: Operand | None = None

    def run(self, check: bool = True, rtol: float | None = None) -> Stepped:
        """Writes q, r and c."""
        call, engine, arrays = self.call, self.call.engine, self.call.arrays
        k, n = self.c.shape
        fits = k + n <= engine.shape[0]
        rounds, factors = 0, None
        if n and fits and self.metric is None and (not check or (k and call.route.options.method == "auto")):
            limits = step_limits(engine.dtype, n)
            projector = projector_for(call, self.basis, limits)
            rounds, read = bcgs_pip.sweeps(projector, self.block, self.q, limits, check)
            if not check or (rounds and bcgs_pip.is_kept(read(), limits)):
                report = Report("bcgs_pip", None, None, rounds, partial(_condition, read), kernels=projector.kernels)
                if rtol is not None:
                    return self._deflate(self.q, None, projector.factors(), rtol, report)
                projector.store(self.c, self.r)
                return Stepped(Result(None, None, report, None if check else partial(bcgs_pip.verify, read, limits)))
            if rounds and arrays.same(self.q, self.block):  # the block is gone, but q is as good a start
                factors = projector.factors().astype(wide(engine.dtype))

        found: Orthogonalized | None = None
        if n and fits and self.metric is not None and (self.inner_basis is not None or not k):
            images = self.inner_basis if k else self.basis
            step = InnerProductStep(call, self.basis, images, self.metric, step_limits(engine.dtype, n))
            found, rounds = step.run(self.block), step.count
        if found is None:
            repair = rounds_for(call, self.metric, arrays)
            found = repair.run(self.block, self.basis) if fits else repair.complete(self.block, self.basis)
            rounds += repair.count
        q, r, c, inner_q = found
        if factors is not None:
            c, r = call.shards.once(lambda: (factors[:k] + c @ factors[k:], r @ factors[k:]))
        both = np.vstack([c, r])
        # Deflation may turn all of a column's norm into one entry.
        sizes = column_maxima(both) if rtol is None else equilibrate(both)[1]
        call.names.refuse_overflow(~(sizes <= np.finfo(engine.dtype).max), engine.dtype)
        report = Report("bcgs", None, None, rounds, partial(_condition_of, both, k))
        report.kernels = engine.backend.kernels
        if rtol is not None:
            return self._deflate(q, inner_q, both, rtol, report)
        self._store(q, r, c)
        return Stepped(Result(None, None, report), None, inner_q)

    def _deflate(self, q: Operand, inner_q: Operand | None, factors: Array, rtol: float, report: Report) -> Stepped:
        arrays = self.call.arrays
        c, r = np.split(factors.astype(wide(factors.dtype)), [self.c.shape[0]])
        rotation, r, order = self.call.shards.once(lambda: deflate(c, r, rtol, epsilon(self.q.dtype)))
        if rotation is not None and rotation.size:
            q, inner_q = (None if x is None else arrays.matmul(x, arrays.upload(rotation)) for x in (q, inner_q))
        elif rotation is not None:
            q = q[:, :0]
        report.rank = len(r)
        self._store(q, r, c)
        return Stepped(Result(None, None, report), order, inner_q)

    def _store(self, q: Operand, r: Array, c: Array) -> None:
        arrays = self.call.arrays
        if q is not self.q:
            arrays.assign(self.q[:, : len(r)], q)
        arrays.assign(self.r[: len(r)], arrays.upload(r))
        arrays.assign(self.c, arrays.upload(c))


def _condition(read: Callable[[], Progress]) -> float:
    return math.sqrt(1 + read().first_excess)


def _condition_of(factors: Array, k: int) -> float:
    """As `_condition`, from c over r."""
    r = equilibrate(factors)[0][k:]
    if len(r) != r.shape[1] or not r.diagonal().all():
        return math.inf
    with np.errstate(all="ignore"):
        return math.sqrt(max(float(np.linalg.norm(invert_triangle(r))) ** 2 - len(r), 0) + 1) if len(r) else 1.0
