"""Iterated Cholesky-QR of a middle-sized matrix in memory, in one call of the compiled code in simd/iteration.h.

At these sizes a further sweep costs less than a sample of rows does, or than Python's part in the usual method.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..backend import Array, SketchSpec, Tall
from ..base.dense import condition_number, wide
from ..methods.limits import cholesky_shift, epsilon, limits_for
from ..methods.outcome import Outcome
from ..methods.perturbation import PERTURBATION_SIZE
from ..methods.sample import sampled_rows
from ..result import Report
from .runtime.blas_threads import SingleThreadedBlas, allowed_threads
from .runtime.compiled import CompiledKernels
from .sweeps.panels import Panels
from .sweeps.simd_stripes import panel_rows
from .sweeps.sweeper import Sweeper
from .transport import file_map

_METHODS = ("", "cholqr", "cholqr2", "iterated_cholqr", "iterated_cholqr")  # by the number of passes
_MOST_PASSES = 4  # as in simd/iteration.h


class CompiledIteration:
    """For one shape and type. It holds no memory, so that any number of threads may share it."""

    def __init__(self, kernels: CompiledKernels, shape: tuple[int, int], sample: SketchSpec) -> None:
        """The sample shows which columns repeat their values."""
        dtype, n = kernels.dtype, shape[1]
        self._kernels, self._shape, self._wide = kernels, shape, wide(dtype)
        self._stripes = Panels(shape, dtype).compiled_stripes
        limits = limits_for(dtype, preconditioned=False), limits_for(dtype, preconditioned=True)
        shift = cholesky_shift(dtype, n)
        self._settings = sampled_rows(sample), panel_rows(kernels, n), self._stripes, *limits, shift
        # Only a third pass can follow a shift, and so a dependent column.
        self._noises = [(PERTURBATION_SIZE if passes > 2 else 2) * epsilon(dtype) for passes in range(_MOST_PASSES + 1)]

    def factor(
        self,
        parts: Sequence[Array],
        q: Array | None,
        rotate: Callable[[Array], Array] | None = None,
        workers: int = 0,
    ) -> Outcome[Array] | None:
        """None if the matrix needs more care. A is then intact, and so is Q if A holds NaN, Inf or extreme entries.

        `rotate` is as for `Run`. By default there are as many workers as are allowed.
        """
        kernels, n = self._kernels, self._shape[1]
        if q is not None and not kernels.takes(q):
            return None
        if not (kernels.takes(parts[0]) and kernels.takes(parts[-1])):
            parts = [part if kernels.takes(part) else part.astype(kernels.dtype) for part in parts]
        keeps_x = q is not None and _may_hold_x(q, parts[0])
        r = np.empty((n, n), self._wide)
        factors = None if rotate is None else np.empty((_MOST_PASSES, n, n), self._wide)
        workers = workers or (allowed_threads() if self._stripes > 1 else 1)
        passes = kernels.iterate(tuple(parts), q, keeps_x, r, factors, *self._settings, workers)
        if not passes:
            return None
        if rotate is not None and q is not None and factors is not None:
            *solves, inverse = factors[:passes]
            with SingleThreadedBlas():  # whose own threads would go on spinning through the sweep
                rotated = inverse @ rotate(r)
            panels = Panels(self._shape, kernels.dtype)
            panels.workers, panels.kernels = workers, kernels  # others would not repeat the bits of X
            parts, x = ([q], Tall[Array]()) if keeps_x and solves else (parts, Tall(solves=tuple(solves)))
            Sweeper(panels, parts, q, keeps=False).multiply(x, rotated, triangular=False)
        report = Report(_METHODS[passes], None, None, passes, partial(condition_number, r))
        return Outcome(r, report, None, self._noises[passes])


def _may_hold_x(q: Array, a: Array) -> bool:
    """A must stay intact, and solving twice is cheaper than writing a file twice."""
    if q.base is None:
        return q is not a and (a.base is None or not np.may_share_memory(q, a))
    return not np.may_share_memory(q, a) and file_map(q) is None
