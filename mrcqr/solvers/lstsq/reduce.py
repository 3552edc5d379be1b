"""One least-squares problem, from its tall operands to x.

The R factor of [A b] holds R, Q^H b and the residual norms, so Q is never formed. Where rounding has swamped lightly
weighted rows, x is refined: the residual is computed row by row, and solved for in turn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backend import Array, DType, Operand
from ...base.dense import column_maxima, equilibrate, wide
from ...base.refusals import ColumnNames
from ...engine.call import Call
from ...errors import InputError
from ...methods.limits import safe_size
from ..rank import Rule
from .many_rhs import Projection, of_few_rows, of_rows
from .ridge import solve_with_ridge
from .solve import MOST_REFINEMENTS, REFINED_CONDITION, Judged, Solved, has_moved, is_fitted, solve

Reduced = tuple[Array, DType, float]  # the R of [A b] or its like, the type that it was made in, and its noise


@dataclass(slots=True)
class Problem:
    call: Call
    a: Operand
    b: Operand
    dtype: DType
    rule: Rule
    weights: Operand | None = None
    roots: Array | None = None  # of the ridge

    def weighted(self, operand: Operand) -> Operand:
        return operand if self.weights is None else self.call.arrays.weighted(operand, self.weights)

    def is_rounded_to(self, dtype: DType) -> bool:
        """Whether weighted rows may leave the range of this type, since a weight may be any double."""
        return self.weights is not None and dtype != wide(dtype)

    def fit(self) -> Solved:
        """By the call's route; by its engine if a direct route gives up; and if single precision does, in double."""
        call = self.call
        fit = _Direct(self).fit_all() if call.route.is_direct else None
        if fit is None:
            fit = _Projected(self).fit(self.b) if call.route.sides == "projected" else _InGroups(self, call).fit_all()
        if fit is None:
            with call.nested(dtype=wide(self.dtype)) as in_double:
                fit = _InGroups(replace(self, a=call.arrays.read(self.a, "a")), in_double).fit_all()
        assert fit is not None
        return fit


def _is_in_range(matrix: Array, dtype: DType) -> bool:
    """Whether no column has come near underflow."""
    return bool((column_maxima(matrix) > 1 / safe_size(dtype)).all())


class _Way:
    """A way to reduce [A b] to a triangle, and the fit that follows from it. A fit of None means that it gives up."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def reduced(self, b: Operand) -> Reduced | None:
        raise NotImplementedError

    def residual(self, b: Operand, x: Array) -> Operand:
        arrays = self.problem.call.arrays
        residual = arrays.copy(b)
        arrays.accumulate(residual, self.problem.a, -x)
        return residual

    def may_gain_by_refinement(self) -> bool:
        return True

    def fit(self, b: Operand, judged: Judged | None = None) -> Solved | None:
        """`judged` is what an earlier group of right-hand sides has found out about A."""
        fit, _ = self._solved(b, judged)
        if fit is None or not (fit.gains_by_refinement and self.may_gain_by_refinement()):
            return fit
        judged, x, misfits, _ = fit
        dtype, n = self.problem.dtype, len(x)
        # One step is enough unless the weights are extreme: each leaves the square of the relative error.
        for _ in range(MOST_REFINEMENTS):
            x = x.astype(dtype).astype(x.dtype)
            step, r = self._solved(self.residual(b, x), judged)
            if step is None or r is None:
                return None
            x, misfits = x + step.x, step.misfits
            if not self.problem.call.shards.once(partial(is_fitted, r[:, n:][:, has_moved(step.x, x, dtype)], n)):
                break
        return Solved(judged, x, misfits)

    def _solved(self, b: Operand, judged: Judged | None) -> tuple[Solved | None, Array | None]:
        if (reduced := self.reduced(b)) is None:
            return None, None
        (r, worked_in, noise), problem = reduced, self.problem
        if problem.roots is None:
            small_end = partial(solve, r, problem.a.shape[1], problem.rule, problem.dtype, worked_in, noise, judged)
        else:
            small_end = partial(solve_with_ridge, r, problem.roots, problem.rule, problem.dtype, worked_in, noise)
        return problem.call.shards.once(small_end), r


class _Direct(_Way):
    """On the host and in double precision. It gives up on NaN, Inf and extreme entries."""

    def fit_all(self) -> Solved | None:
        problem, gather = self.problem, self.problem.call.arrays.gather
        self._a, b = gather(problem.weighted(problem.a)), gather(problem.weighted(problem.b))
        if problem.is_rounded_to(b.dtype) and not (_is_in_range(self._a, b.dtype) and _is_in_range(b, b.dtype)):
            return None
        return self.fit(b)

    def reduced(self, b: Array) -> Reduced | None:
        r = of_few_rows(self._a, b, self.problem.call.route)
        return None if r is None else (r, r.dtype, 0.0)

    @np.errstate(all="ignore")
    def residual(self, b: Array, x: Array) -> Array:
        return np.asarray(b - self._a @ x)

    def may_gain_by_refinement(self) -> bool:
        """With no light rows, rounding cannot swamp any. Beside many right-hand sides it costs little to look."""
        if self.problem.call.route.sides == "together":
            return True
        sizes = np.abs(equilibrate(self._a)[0]).max(axis=1, initial=0)
        return bool(((sizes > 0) & (sizes < sizes.max(initial=0) / REFINED_CONDITION)).any())


class _Projected(_Way):
    """In double precision, and with one read of the rows however many right-hand sides there are."""

    def reduced(self, b: Operand) -> Reduced:
        problem, call = self.problem, self.problem.call
        names = ColumnNames("a", problem.a.shape[1], 0, problem.weights is not None)
        project = partial(of_rows, dtype=wide(problem.dtype), names=names)
        parts = [problem.weighted(problem.a), problem.weighted(b)]
        whole: Projection = call.shards.add_up(partial(call.arrays.over_rows, project, parts))
        return whole.r, whole.r.dtype, whole.noise


class _InGroups(_Way):
    """By an engine, with as many right-hand sides at a time as its route has room for. Often that is all of them.

    It gives up if its precision is too low to tell the rank, or its range too small for the weights.
    """

    def __init__(self, problem: Problem, call: Call) -> None:
        self.problem, self._engine = problem, call.engine
        self._may_leave_range = problem.is_rounded_to(self._engine.dtype)

    def fit_all(self) -> Solved | None:
        problem = self.problem
        n, count = problem.a.shape[1], problem.b.shape[1]
        width = self._engine.shape[1] - n
        if width == count:
            return self._fit_from(0, problem.b, None)
        x, misfits = np.zeros((n, count), wide(problem.dtype)), np.zeros(count)
        judged = None
        for first in range(0, count, width):
            start = min(first, count - width)  # the last group overlaps, so that one engine serves all
            columns = slice(start, start + width)
            if (fit := self._fit_from(start, problem.b[:, columns], judged)) is None:
                return None
            judged = fit.judged
            x[:, columns], misfits[columns] = fit.x, fit.misfits
        return None if judged is None else Solved(judged, x, misfits)

    def _fit_from(self, first: int, b: Operand, judged: Judged | None) -> Solved | None:
        problem = self.problem
        self._engine.names = ColumnNames("a", problem.a.shape[1], first, problem.weights is not None)
        self._is_a_residual = False
        return self.fit(b, judged)

    def reduced(self, b: Operand) -> Reduced | None:
        problem = self.problem
        try:
            r, noise = self._engine.triangle([problem.weighted(problem.a), problem.weighted(b)])
        except InputError as error:
            if self._may_leave_range and error._refusal is not None:
                return None
            raise
        may_be_tiny, self._is_a_residual = self._is_a_residual, True
        if self._may_leave_range and not (may_be_tiny or _is_in_range(r, problem.dtype)):
            return None
        return np.asarray(r, wide(problem.dtype)), self._engine.dtype, noise
