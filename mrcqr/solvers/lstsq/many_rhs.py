"""Least squares with many right-hand sides, in time and memory that are linear in their number.

The R of [A b] would hold a k x k triangle of which only the columns' norms matter. In its place stands one row of those
norms. That too is a least-squares problem, with the same x and residuals, so such results can be stacked and
reduced again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Array, DType, Route
from ...base.dense import column_maxima, column_norms, equilibrate, largest_entry, wide
from ...base.interrupts import guarded
from ...base.pairwise import PairwiseSum
from ...base.refusals import ColumnNames
from ...base.strided import spans
from ...engine import small
from ...engine.call import Call
from ...inputs.inspection import is_row_major
from ...methods.limits import safe_size
from ...options import Keywords

_BLOCK_ENTRIES = 2**20


def block_rows(n: int, rhs_count: int) -> int:
    """As many as fit in a few megabytes, but enough to repay a factorization."""
    return max(min(_BLOCK_ENTRIES // (n + rhs_count), 16384), min(16 * n, 4096), 4 * n)


@dataclass(slots=True)
class Projection:
    """R and Q^H b, over the row of residual norms if there are more rows than n."""

    r: Array
    names: ColumnNames
    noise: float = 0.0

    def __add__(self, other: Projection) -> Projection:
        """Their sums are short, so Householder QR serves; and it needs no perturbation."""
        rows, n = np.vstack([self.r, other.r]), int(self.names.columns)
        merged = of_a_block(rows[:, :n], rows[:, n:], rows.dtype, self.names, {"method": "householder"})
        return Projection(merged.r, self.names, max(self.noise, other.noise))


def of_rows(parts: Sequence[Any], dtype: DType, names: ColumnNames, options: Keywords | None = None) -> Projection:
    """Of A and b on the host, which are read once, a block of rows at a time."""
    a, b = parts
    total: PairwiseSum[Projection] = PairwiseSum()
    for start, stop in spans(len(a), block_rows(a.shape[1], b.shape[1])) or [(0, 0)]:
        total.add(of_a_block(a[start:stop], b[start:stop], dtype, names, options or {}))
    return total.total()


@guarded
def of_a_block(a: Any, b: Any, dtype: DType, names: ColumnNames, options: Keywords) -> Projection:
    """Of arrays in memory, on the host or a GPU."""
    with Call("RunningQR", options) as call, np.errstate(all="ignore"):
        call.names = names
        m, n = call.find_route(a, tuple(a.shape), dtype).shape
        arrays = call.arrays
        q = arrays.empty((m, min(m, n)), row_major=False)
        rest = arrays.copy(arrays.read(b, "b"))
        triangle, noise = call.engine.triangle([arrays.read(a, "a")], q)
        projected = arrays.inner(q, rest)
        arrays.accumulate(rest, q, -projected)
        _, residual_norms = equilibrate(arrays.download(rest))
        r = np.zeros((min(m, n + 1), n + projected.shape[1]), dtype)
        r[:n, :n], r[:n, n:] = triangle, projected
        r[n:, n:] = residual_norms
        if not np.isfinite(r).all():
            names.refuse_nonfinite(np.append(np.zeros(n), column_maxima(arrays.gather(arrays.read(b, "b")))))
            names.refuse_overflow(~np.isfinite(column_maxima(r)), dtype)
        return Projection(r, names, noise)


def of_few_rows(a: Array, b: Array, route: Route) -> Array | None:
    """The R of [A b] or its like in double precision, with no engine. None if an entry is extreme or not finite."""
    (m, n), count, dtype, limit = a.shape, b.shape[1], wide(route.job.dtype), safe_size(route.job.dtype)
    if m >= n and route.sides == "together":
        return small.factor((a, b), (m, n + count), dtype, None, route.compiled and route.compiled.in_double, limit)
    if m < n:
        r: Array | None = np.concatenate([a, b], axis=1, out=np.empty((m, n + count), dtype, "F"), casting="unsafe")
    else:
        r = _by_forming_q(a, b, dtype, limit)
    return r if r is not None and largest_entry(r) <= limit else None


@np.errstate(all="ignore")
def _by_forming_q(a: Array, b: Array, dtype: DType, limit: float) -> Array | None:
    m, n = a.shape
    q, r = np.empty((m, n), dtype), np.zeros((n + 1, n + b.shape[1]), dtype)
    if (triangle := small.factor((a,), (m, n), dtype, q, small.kernels_of(m, n, dtype), limit)) is None:
        return None
    r[:n, :n], adjoint = triangle, q.conj().T
    for start, stop in spans(b.shape[1], 2**15 // (m + 1) + 32):
        some = b[:, start:stop]
        r[:n, n + start : n + stop] = projected = adjoint @ some
        rest = q @ projected if is_row_major(some) else (projected.T @ q.T).T
        r[n, n + start : n + stop] = column_norms(np.subtract(some, rest, out=rest))
    return r
