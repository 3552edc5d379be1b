"""The solution of least norm for a wide matrix in memory, from the QR of its transpose.

With A^T = Q R, it is x = conj(Q R^-H conj(b)). Q need not be formed for that, as Q = A^T R^-1. These seminormal
equations give an x that is as accurate as the problem allows (Paige, Math. Comp. 27, 1973), and one refinement makes
its residual small too. Only beyond a condition number of eps^(-1/2) is that not enough.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ...backend import Array, DType
from ...base.dense import column_norms, largest_entry, singular_values, thin_svd, wide
from ...engine.call import Call
from ...errors import InputError
from ...methods.limits import GUARANTEE, epsilon
from ..rank import Rule, count_above, is_close_call
from .solve import REFINED_CONDITION, Judged, Solved, easy_share

_UNREFINED_CONDITION = 8


def of_least_norm(call: Call, a: Array, b: Array, rule: Rule) -> Solved | None:
    """None for a doubtful rank, for columns whose units could matter, and for NaN, Inf or extreme entries."""
    (m, n), dtype, arrays = a.shape, call.route.job.dtype, call.arrays
    eps, reach = epsilon(dtype), float(np.finfo(dtype).max) ** 0.25  # the seminormal equations square A's scale
    with call.nested((n, m), is_whole=True) as transposed, np.errstate(all="ignore"):
        try:
            r = transposed.engine.triangle([a.T])[0].astype(wide(dtype), copy=False)
        except InputError:
            return None
        values, target = singular_values(r), b.astype(r.dtype).conj()
        sizes = [values[0], *(size for size in np.abs(target).max(axis=0) if size != 0)]
        if not all(1 / reach < size < reach for size in sizes) or not (rank := _rank(a, values, rule, dtype)):
            return None
        inverse_of_adjoint, inverse = _inverses(r, rank)
        condition, conjugate = values[0] / values[rank - 1], np.zeros((n, b.shape[1]), dtype, "F")
        if condition**2 * eps > 0.01:
            q = arrays.empty((n, m), row_major=False)
            r = transposed.engine.triangle([a.T], q)[0].astype(r.dtype, copy=False)
            arrays.accumulate(conjugate, q, _inverses(r, rank)[0](target))
        else:
            arrays.accumulate(conjugate, a.T, inverse(inverse_of_adjoint(target)))
            if condition > _UNREFINED_CONDITION:
                arrays.accumulate(conjugate, a.T, inverse(inverse_of_adjoint(target - arrays.inner(a.T, conjugate))))
    if not np.isfinite(largest_entry(conjugate)):
        return None
    return Solved(Judged(rank, values, None, r), conjugate.conj(), np.zeros(b.shape[1]))


def _rank(a: Array, values: Array, rule: Rule, dtype: DType) -> int | None:
    if values[-1] > easy_share(a.shape[1], rule, dtype) * values[0]:
        return len(values)
    if not rule.scaled:
        return None if is_close_call(values, rule.tolerance, dtype) else count_above(values, rule.tolerance)
    norms, rounding = column_norms(a), GUARANTEE * epsilon(dtype)
    norms = norms[norms > 0]
    if norms.max() > REFINED_CONDITION * np.median(norms):  # a few heavy columns may be all that is ill conditioned
        return None
    # With unit columns, a singular value's share of the largest changes by no more than the columns' norms differ.
    # Short columns can lower it only by raising the largest, which is then at most sqrt(n).
    spread = norms.max() / norms.min()
    lowering = min(spread, len(norms) ** 0.5 * norms.max() / values[0])
    rank = count_above(values, lowering * (rule.tolerance + rounding))
    return rank if rank == count_above(values, min(rule.tolerance, rounding) / spread) else None


def _inverses(r: Array, rank: int) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Those of R^H and of R. Below full rank they are pseudo-inverses."""
    if rank == len(r):
        return partial(solve_triangular, r, trans="C"), partial(solve_triangular, r)
    u, values, vh = thin_svd(r)
    of_adjoint = u[:, :rank] / values[:rank] @ vh[:rank]
    return partial(np.matmul, of_adjoint), partial(np.matmul, of_adjoint.conj().T)
