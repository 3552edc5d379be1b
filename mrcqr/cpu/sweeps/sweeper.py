"""The sweeps over one A and Q, and whether the preconditioned matrix X is kept between them or solved again.

Solving again gives the same bits, so either way Q comes from the X that the accuracy check saw. Keeping it in Q saves
the flops, but may only begin once the call can no longer be refused.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import Array, Gram, Summation, Tall
from ...base.dense import wide
from ...inputs.inspection import is_row_major
from ...methods.limits import epsilon, safe_size
from ..host_sums import GramSum
from .blas_stripes import BlasStripes
from .panels import Panels, Span
from .scan import magnitudes
from .simd_stripes import SimdStripes

_HOPELESS = 1e-4  # over eps: a column of X with so large a square leaves its Gram matrix next to singular


class _Hopeless(Exception):
    pass


def repays_keeping(panels: Panels) -> bool:
    """Whether a trip through memory costs less than solving again."""
    if panels.kernels is None:
        return not panels.is_narrow
    return panels.n * panels.kernels.reals > panels.kernels.bits * 3 // 16


class Sweeper:
    def __init__(self, panels: Panels, parts: Sequence[Array], q: Array | None, keeps: bool) -> None:
        """With `keeps`, X waits in Q."""
        self._panels, self._parts, self._q, self._keeps = panels, parts, q, keeps
        self._in_q: Tall[Array] | None = None
        self.may_write: bool | None = None  # whether the call can no longer be refused, or Q is not yet the caller's

    def _stripes(self, x: Tall[Array], q: Array | None, ceiling: float = 0) -> SimdStripes | BlasStripes:
        parts, panels, kernels = self._parts, self._panels, self._panels.kernels
        if self._in_q is not None and self._q is not None and (remaining := x.steps_after(self._in_q)) is not None:
            parts, x = [self._q], Tall(solves=remaining)
        if kernels is None:
            return BlasStripes(panels, parts, x, is_row_major(self._parts[0]))
        return SimdStripes(kernels, panels, parts, x, q, ceiling)

    def _home(self, x: Tall[Array], summation: Summation) -> Array | None:
        if not self._keeps or not x.solves or summation == "exact" or not np.isfinite(x.solves[0]).all():
            return None
        if x.scales is not None:  # R may yet overflow, which is refused
            return None
        if self.may_write is None:  # a sample has not seen every entry, and reading them costs less than a solve
            self.may_write = bool(magnitudes(self._panels, self._parts).max() <= safe_size(self._panels.dtype))
        return self._q if self.may_write else None

    def gram(self, x: Tall[Array], summation: Summation, from_sample: bool) -> Gram[Array]:
        """A sweep ends early, with NaN, once it meets rows that dwarf all that a sample saw."""
        home, n = self._home(x, summation), self._panels.n
        ceiling = _HOPELESS / epsilon(self._panels.dtype) if from_sample and self._panels.is_long else 0
        stripes = self._stripes(x, home, ceiling)

        def of_stripe(stripe: Span) -> GramSum:
            total = stripes.gram(stripe, None if home is None else home[stripe[0] : stripe[1]], summation)
            if ceiling and not total.total.high.diagonal().real.max() < ceiling:
                raise _Hopeless
            return total

        try:
            total = self._panels.sum("solve and Gram" if x.solves else "Gram", of_stripe, stripes.spans)
        except _Hopeless:
            self._in_q = None
            return Gram(np.full((n, n), np.nan, wide(self._panels.dtype)), None)
        if home is not None:
            self._in_q = x
        return Gram(total.total.rounded(), total.sum_error)

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool) -> None:
        q = self._q
        stripes = self._stripes(x, q)
        assert q is not None
        prepared = None if factor is None else stripes.prepare(factor)
        self._panels.sweep(
            "form Q", lambda span: stripes.multiply(span, prepared, triangular, q[slice(*span)]), None, stripes.spans
        )

    def forget(self) -> None:
        """Q is about to be used for something else."""
        self._in_q = None
