"""One block against a basis: by the Pythagorean sweeps where they serve, else by repeated rounds; then deflation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array, Arrays, DType, Operand, Progress
from ..base.dense import column_maxima, equilibrate, invert_triangle, wide
from ..engine.engine import Engine
from ..errors import InputError
from ..methods.limits import epsilon, step_limits
from ..result import Report, Result
from . import pythagorean
from .deflation import deflate
from .gram_schmidt import rounds_for
from .operators import Operator


class Step(NamedTuple):
    """The operands of one call, as matrices."""

    engine: Engine
    arrays: Arrays
    block: Operand
    basis: Operand
    metric: Operator | None
    q: Operand
    r: Operand
    c: Operand

    def run(
        self, check: bool = True, rtol: float | None = None, like: object = None, stream: object = None
    ) -> tuple[Result, Array | None]:
        """Writes q, r and c. Returns the report with its check, and the order that deflation chose."""
        engine, arrays = self.engine, self.arrays
        k, n = self.c.shape
        fits = k + n <= engine.shape[0]
        rounds, factors = 0, None
        if n and fits and self.metric is None and (not check or (k and engine.options.method == "auto")):
            limits = step_limits(engine.dtype, n)
            projector = engine.projector(arrays, self.basis, limits)
            rounds, read = pythagorean.sweeps(projector, self.block, self.q, limits, check)
            if not check or (rounds and pythagorean.is_kept(read(), limits)):
                report = Report("bcgs_pip", None, None, rounds, partial(_condition, read), kernels=projector.kernels)
                if rtol is not None:
                    return Result(None, None, report), self._deflate(self.q, projector.factors(), rtol, report)
                projector.store(self.c, self.r)
                return Result(None, None, report, None if check else partial(pythagorean.verify, read, limits)), None
            if rounds and arrays.same(self.q, self.block):  # the block is gone, but q is as good a start
                factors = projector.factors().astype(wide(engine.dtype))

        repair = rounds_for(engine, arrays, self.metric)
        q, r, c = repair.run(self.block, self.basis) if fits else repair.complete(self.block, self.basis, like, stream)
        if factors is not None:
            c, r = engine.once(lambda: (factors[:k] + c @ factors[k:], r @ factors[k:]))
        both = np.vstack([c, r])
        _refuse_overflow(column_maxima(both) if rtol is None else equilibrate(both)[1], engine.dtype)
        report = Report("bcgs", None, None, rounds + repair.count, partial(_condition_of, both, k))
        report.kernels = engine.backend.kernels
        if rtol is not None:
            return Result(None, None, report), self._deflate(q, both, rtol, report)
        self._store(q, r, c)
        return Result(None, None, report), None

    def _deflate(self, q: Operand, factors: Array, rtol: float, report: Report) -> Array:
        c, r = np.split(factors.astype(wide(factors.dtype)), [self.c.shape[0]])
        rotation, r, order = self.engine.once(lambda: deflate(c, r, rtol, epsilon(self.engine.dtype)))
        if rotation is not None:
            q = self.arrays.matmul(q, self.arrays.upload(rotation)) if rotation.size else q[:, :0]
        report.rank = len(r)
        self._store(q, r, c)
        return order

    def _store(self, q: Operand, r: Array, c: Array) -> None:
        arrays = self.arrays
        if q is not self.q:
            arrays.assign(self.q[:, : len(r)], q)
        arrays.assign(self.r[: len(r)], arrays.upload(r))
        arrays.assign(self.c, arrays.upload(c))


def _refuse_overflow(sizes: Array, dtype: DType) -> None:
    """Of the columns of c over r. Deflation may turn all of a column's norm into one entry."""
    is_beyond = ~(sizes <= np.finfo(dtype).max)
    if is_beyond.any():
        raise InputError(f"column {is_beyond.argmax()} of R overflows {dtype}; scale the matrix down")


def _condition(read: Callable[[], Progress]) -> float:
    return math.sqrt(1 + read().first_excess)


def _condition_of(factors: Array, k: int) -> float:
    """As `_condition`, from c over r."""
    r = equilibrate(factors)[0][k:]
    if len(r) != r.shape[1] or not r.diagonal().all():
        return math.inf
    with np.errstate(all="ignore"):
        return math.sqrt(max(float(np.linalg.norm(invert_triangle(r))) ** 2 - len(r), 0) + 1) if len(r) else 1.0
