"""The `Projector` of a call: a GPU's own, or this one for every backend whose small matrices are NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, cast

import numpy as np

from ..backend import Array, Operand, Progress, Projector, T
from ..base.dense import wide
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..cpu.sweeps.gram_schmidt import pythagoras_for
from ..methods.limits import StepLimits, probe_count
from .call import Call

if TYPE_CHECKING:
    from ..cuda.products import CudaArrays

_LEAST_PROBE_ROWS = 256
_UNTHREADED_WORK = 2**15  # multiplications, for which BLAS starts no threads


def projector_for(call: Call, basis: Operand, limits: StepLimits) -> Projector:
    """For blocks of the route's shape."""
    if call.engine.gpu is None:
        return HostProjector(call, basis, limits)
    return cast("CudaArrays", call.arrays).projector(basis, call.route.shape[1], limits, call.route.options.seed)


@lru_cache(maxsize=8)
def _probes(seed: int, rows: int, count: int, is_complex: bool) -> Array:
    """Of so many real columns, which make half as many complex ones. Single precision holds them exactly."""
    reals = np.random.default_rng([seed, 4]).standard_normal((rows, count), np.float32).astype(float)
    return reals.view(complex) if is_complex else reals


def probes_for(call: Call, rows: int) -> Array:
    """An audit's random combinations of so many columns. A GPU's kernels take a fixed number, and so real ones."""
    route = call.route
    is_complex = route.job.dtype.kind == "c" and route.backend == "cpu"
    length = max(2 ** rows.bit_length(), _LEAST_PROBE_ROWS)
    return _probes(route.options.seed, length, probe_count(route.shape[1]), is_complex)[:rows]


class HostProjector:
    """The small steps run in double precision, inside `once`. The caller silences warnings about NaN and overflow."""

    def __init__(self, call: Call, basis: Operand, limits: StepLimits) -> None:
        self._call, self._basis, self._limits = call, basis, limits
        self._backend, self._dtype, self._n = call.engine.backend, call.route.job.dtype, call.route.shape[1]
        self.kernels = self._backend.kernels
        self._pythagoras = pythagoras_for(self._dtype, self._n)
        self._update: Array | None = None
        self._excess = self._first_excess = self._loss = math.nan

    def _sweep(self, x: Operand, y: Operand | None, probes: Array | None = None) -> Array:
        project = self._call.arrays.project
        return self._call.shards.add_up(lambda: project(self._basis, x, self._update, y, probes))

    def _once(self, compute: Callable[[], T]) -> T:
        if (self._basis.shape[1] + self._n) * self._n**2 < _UNTHREADED_WORK:
            return self._backend.steps.once(compute)
        with SingleThreadedBlas():  # whose own threads would go on spinning through the next sweep
            return self._backend.steps.once(compute)

    def step(self, x: Operand, y: Operand | None) -> None:
        is_first = self._update is None
        sums = self._sweep(x, y)
        self._update, self._factors, self._excess = self._once(lambda: self._advance(sums, is_first))
        if is_first:
            self._first_excess = self._excess

    def _advance(self, sums: Array, is_first: bool) -> tuple[Array, Array, float]:
        """The next update, the factors so far, and the excess."""
        update = np.ascontiguousarray(sums, wide(self._dtype))
        n, excess = update.shape[1], self._pythagoras(update, self._limits.square)
        if excess <= self._limits.excess:
            if self._dtype != update.dtype:  # the factors must be those that the sweep applies
                update = update.astype(self._dtype).astype(update.dtype)
        else:
            update, excess = np.eye(len(update), n, n - len(update), update.dtype), math.nan
        if is_first:
            return update, update, excess
        factors = update @ self._factors[-n:]
        factors[:-n] += self._factors[:-n]
        return update, factors, excess

    def finish(self, x: Operand, y: Operand) -> None:
        rows, n = self._factors.shape
        probes, count = probes_for(self._call, rows), probe_count(n)
        errors = self._sweep(x, y, probes) - probes[-n:]
        self._loss = self._once(lambda: math.sqrt(np.vdot(errors, errors).real / count))

    def progress(self, waits: bool) -> Callable[[], Progress]:
        found = Progress(self._excess, self._loss, self._first_excess)
        return lambda: found

    def factors(self) -> Array:
        factors: Array = self._factors
        return factors

    def store(self, c: Operand, r: Operand) -> None:
        arrays, k = self._call.arrays, c.shape[0]
        arrays.assign(c, arrays.upload(self._factors[:k]))
        arrays.assign(r, arrays.upload(self._factors[k:]))
