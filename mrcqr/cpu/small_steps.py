"""The CPU's n x n steps: on the compiled kernels wherever the sweeps are, and otherwise on LAPACK."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..backend import Accuracy, Array, DType, Gram, T
from ..base.dense import condition_number, wide
from ..base.host_steps import HostSteps, measure
from ..methods.limits import Limits, limits_for, most_amplification
from .runtime.blas_threads import SingleThreadedBlas
from .runtime.compiled import MOST_REFLECTED_COLUMNS, CompiledKernels

Measures = tuple[float, float, float, float, float, float]


class CpuSteps(HostSteps):
    """LAPACK gets one thread: its own would go on spinning through the next sweep, and make the bits depend on them."""

    is_between_sweeps = False  # our own threads have worked in this call, and will again

    def _factoring(self, compute: Callable[[], T]) -> T:
        with SingleThreadedBlas():
            return compute()

    def invert(self, triangle: Array) -> Array:
        return self._factoring(partial(super().invert, triangle))

    def once(self, compute: Callable[[], T]) -> T:
        return self._factoring(compute) if self.is_between_sweeps else compute()

    def judge(
        self, r2: Array | None, r: Array, sum_error: Array | None = None, preconditioned: bool = False
    ) -> Callable[[], Accuracy]:
        """Within the limits of such a pass, the condition number and the amplification are only bounded."""
        if r2 is None:
            return super().judge(r2, r)
        measures = self._measure(r2, r, sum_error, limits_for(self.dtype, preconditioned))
        accuracy = Accuracy(*measures, partial(condition_number, r))
        return lambda: accuracy

    def _measure(self, r2: Array, r: Array, sum_error: Array | None, limits: Limits) -> Measures:
        enough = limits.condition, partial(most_amplification, limits)
        return self._factoring(partial(measure, r2, r, sum_error, enough))

    def conclude(self, gram: Gram[Array], solves: Sequence[Array]) -> tuple[Array, Array, Callable[[], Accuracy]]:
        r = r2 = self.cholesky(gram.matrix)
        for triangle in reversed(solves):
            r = self.product(r, triangle)
        return r2, r, self.judge(r2, r, gram.sum_error, bool(solves))


class CompiledSteps(CpuSteps):
    def __init__(self, dtype: DType, kernels: CompiledKernels) -> None:
        self.dtype, self._wide, self._kernels = dtype, wide(dtype), kernels.in_double

    def triangle(self, sketch: Array) -> Array:
        n = sketch.shape[1]
        if self.dtype.kind == "c" or n > MOST_REFLECTED_COLUMNS:
            return super().triangle(sketch)
        self._kernels.reflect((np.asarray(sketch, float),), r := np.empty((n, n)))
        return r

    def _by(self, step: Callable[..., None], first: Array, *others: object) -> Array:
        step(np.asarray(first, self._wide), *others, out := np.empty(first.shape, self._wide))
        return out

    def cholesky(self, gram: Array, shift: float = 0.0) -> Array:
        return self._by(self._kernels.small.cholesky, gram, shift)

    def invert(self, triangle: Array) -> Array:
        return self._by(self._kernels.small.invert, triangle)

    def product(self, left: Array, right: Array) -> Array:
        return self._by(self._kernels.small.product, left, np.asarray(right, self._wide))

    def _measure(self, r2: Array, r: Array, sum_error: Array | None, limits: Limits) -> Measures:
        errors = None if sum_error is None else np.ascontiguousarray(sum_error.real)
        found: Measures = self._kernels.small.judge(
            np.asarray(r2, self._wide), np.asarray(r, self._wide), errors, limits
        )
        return found
