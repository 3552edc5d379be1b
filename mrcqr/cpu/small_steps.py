"""The CPU's n x n steps: on LAPACK, or on the compiled kernels where NumPy's calls would be most of the time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..backend import Array, T, Verdict
from ..base.dense import HostSteps, condition_number
from .runtime.blas_threads import SingleThreadedBlas
from .runtime.compiled import Kernels


class LapackSteps(HostSteps):
    """Each on one thread: BLAS's own would go on spinning through the next sweep, and make the bits depend on them."""

    def once(self, compute: Callable[[], T]) -> T:
        with SingleThreadedBlas():
            return compute()

    def invert(self, triangle: Array) -> Array:
        return self.once(partial(super().invert, triangle))


class CompiledSteps(HostSteps):
    """For small real matrices. The kernels are those for double precision."""

    def __init__(self, kernels: Kernels) -> None:
        self._reflect, self._small = kernels.reflect, kernels.small

    def triangle(self, sketch: Array) -> Array:
        r = np.empty((sketch.shape[1], sketch.shape[1]))
        self._reflect((np.asarray(sketch, float),), r)
        return r

    def cholesky(self, gram: Array, shift: float) -> Array:
        self._small.cholesky(gram, shift, gram)
        return gram

    def invert(self, triangle: Array) -> Array:
        inverse = np.empty(triangle.shape)
        self._small.invert(triangle, inverse)
        return inverse

    def product(self, left: Array, right: Array) -> Array:
        r = np.empty(left.shape)
        self._small.product(left, right, r)
        return r

    def judge(self, r2: Array | None, r: Array, sum_error: Array | None = None) -> Callable[[], Verdict]:
        verdict = Verdict._make((*self._small.judge(r2, r, sum_error), partial(condition_number, r)))
        return lambda: verdict
