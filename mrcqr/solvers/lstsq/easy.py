"""The commonest case of the direct route, with none of the general steps, which would be most of its time."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ...backend import Array, DType, Route
from ...base.dense import column_norms, real_type, routine, wide
from ...engine import small
from ...methods.limits import safe_size
from ..rank import Rule
from .result import LstsqResult, squared
from .solve import easy_share


def if_easy(route: Route, a: Any, b: Any, rule: Rule) -> LstsqResult | None:
    """None unless the problem is in memory and well conditioned. It gives the bits that reduce.py would."""
    if not (type(a) is type(b) is np.ndarray):
        return None
    (m, n), dtype, kernels = route.job.shape, route.job.dtype, route.compiled
    worked_in, limit, least_share, find_values, substitute = _means(dtype, n, rule)
    is_vector = b.ndim == 1
    r = small.factor(
        (a, b[:, None] if is_vector else b), route.shape, worked_in, None, kernels and kernels.in_double, limit
    )
    if r is None:
        return None
    triangle = r[:n, :n]
    _, values, _, failed = find_values(triangle, 0)
    if failed or not values.item(-1) > least_share * values.item(0):
        return None
    if route.job.rhs == 1:
        size = abs(r.item(-1))
        misfits, squares = r[n:, n].real, np.array([size * size])
    else:
        misfits = column_norms(r[n:, n:])
        squares = squared(misfits)
    items = (substitute(triangle, r[:n, n] if is_vector else r[:n, n:])[0], squares, n, values)
    if dtype is not worked_in:
        items = _rounded(*items, dtype)
    return LstsqResult._of(items, [triangle], [misfits], m, dtype.char, has_ridge=False)


@lru_cache(maxsize=64)
def _means(dtype: DType, n: int, rule: Rule) -> tuple[DType, float, float, Any, Any]:
    double = wide(dtype)
    return double, safe_size(dtype), easy_share(n, rule, double), routine("gesdd", double), routine("trtrs", double)


@np.errstate(all="ignore")
def _rounded(x: Array, squares: Array, rank: int, values: Array, dtype: DType) -> tuple[Array, Array, int, Array]:
    real = real_type(dtype)
    return x.astype(dtype), squares.astype(real), rank, values.astype(real)
