"""The sums over rows that an accuracy check rests on, as blocks of rows contribute to them on the host."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backend import Array, Audit, Gram
from ..base.dense import equilibrate, wide
from ..base.exact import Exact, exact_inner


@dataclass(slots=True)
class GramSum:
    """Blocks are added with no error, so that `sum_error` samples all the error there is."""

    total: Exact
    sum_error: Array | None

    @staticmethod
    def of(gram: Gram[Array]) -> GramSum:
        return GramSum(Exact.of(gram.matrix), gram.sum_error)

    @staticmethod
    def measured(rounded: Array, band: Exact | None) -> GramSum:
        """From a block's ordinary sums and, if they were measured, its exact band, which also mends the diagonal."""
        total = Exact.of(rounded)
        if band is None:
            return GramSum(total, None)
        seen = np.zeros(band.high.shape)
        seen[0], seen[1, :-1] = rounded.diagonal().real, rounded.diagonal(1).real
        sum_error = band.minus(seen)
        np.fill_diagonal(total.low, sum_error[0])
        return GramSum(total, sum_error)

    def __add__(self, other: GramSum) -> GramSum:
        with np.errstate(all="ignore"):
            sum_errors = [sum_error for sum_error in (self.sum_error, other.sum_error) if sum_error is not None]
            return GramSum(self.total + other.total, sum(sum_errors[1:], sum_errors[0]) if sum_errors else None)

    def finish(self) -> Gram[Array]:
        with np.errstate(all="ignore"):
            return Gram(self.total.rounded(), self.sum_error)


@dataclass(slots=True)
class AuditSum:
    gram: Exact
    residuals: Array

    @staticmethod
    def of(audit: Audit[Array]) -> AuditSum:
        return AuditSum(Exact.of(audit.gram), audit.residuals)

    @staticmethod
    def of_rows(a: Array, q: Array, r: Array) -> AuditSum:
        """From the same rows of A and Q."""
        dtype = wide(q.dtype)
        unit, norms = equilibrate(r.astype(q.dtype))
        with np.errstate(all="ignore"):
            error = a / np.maximum(norms, np.finfo(float).tiny) - q.astype(dtype, copy=False) @ unit
            return AuditSum(exact_inner(q, q), (np.abs(error) ** 2).sum(axis=0, keepdims=True))

    def __add__(self, other: AuditSum) -> AuditSum:
        with np.errstate(all="ignore"):
            return AuditSum(self.gram + other.gram, self.residuals + other.residuals)

    def finish(self) -> Audit[Array]:
        with np.errstate(all="ignore"):
            return Audit(self.gram.rounded(), self.residuals)
