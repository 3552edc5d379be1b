"""The CPU's n x n steps: on LAPACK, or on the compiled kernels where NumPy's calls would be most of the time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..backend import Accuracy, Array, DType, T
from ..base.dense import condition_number
from ..base.host_steps import HostSteps
from .runtime.blas_threads import SingleThreadedBlas
from .runtime.compiled import CompiledKernels


class CpuSteps(HostSteps):
    is_between_sweeps = False  # our own threads have worked in this call, and will again


class LapackSteps(CpuSteps):
    """Each on one thread: BLAS's own would go on spinning through the next sweep, and make the bits depend on them."""

    def _factoring(self, compute: Callable[[], T]) -> T:
        with SingleThreadedBlas():
            return compute()

    def invert(self, triangle: Array) -> Array:
        return self._factoring(partial(super().invert, triangle))

    def once(self, compute: Callable[[], T]) -> T:
        return self._factoring(compute) if self.is_between_sweeps else compute()


class CompiledSteps(CpuSteps):
    """For small real matrices."""

    def __init__(self, dtype: DType, kernels: CompiledKernels) -> None:
        self.dtype, self._kernels = dtype, kernels.in_double

    def triangle(self, sketch: Array) -> Array:
        r = np.empty((sketch.shape[1], sketch.shape[1]))
        self._kernels.reflect((np.asarray(sketch, float),), r)
        return r

    def cholesky(self, gram: Array, shift: float = 0.0) -> Array:
        self._kernels.small.cholesky(gram, shift, gram)
        return gram

    def invert(self, triangle: Array) -> Array:
        inverse = np.empty(triangle.shape)
        self._kernels.small.invert(triangle, inverse)
        return inverse

    def product(self, left: Array, right: Array) -> Array:
        r = np.empty(left.shape)
        self._kernels.small.product(left, right, r)
        return r

    def judge(self, r2: Array | None, r: Array, sum_error: Array | None = None) -> Callable[[], Accuracy]:
        if r2 is None:
            return super().judge(r2, r)
        measures = self._kernels.small.judge(r2, r, sum_error)
        accuracy = Accuracy._make((*measures, partial(condition_number, r)))
        return lambda: accuracy
