"""The two errors that the accuracy guarantee bounds, measured a panel at a time."""

from __future__ import annotations

import math

import numpy as np

from ..backend import Array
from ..base.dense import column_maxima, wide
from ..base.interrupts import guarded
from ..cpu.products import HostArrays
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..cpu.sweeps.panels import Panels, Span


@guarded
def orthogonality(q: Array) -> float:
    """||I - Q^H Q|| in the 2-norm."""
    if not q.size:
        return 0.0
    with np.errstate(all="ignore"):
        loss = HostArrays(wide(q.dtype)).exact_inner(q, q).minus(np.eye(q.shape[1]))
    return float(np.linalg.norm(loss, 2)) if np.isfinite(loss).all() else math.nan


@guarded
def residual(a: Array, q: Array, r: Array) -> float:
    """The largest ||a_j - Q r_j|| / ||a_j||."""
    if not a.size:
        return 0.0
    dtype = wide(r.dtype)
    sizes = column_maxima(r).astype(float)
    sizes = np.where(sizes > 0, np.maximum(sizes, np.finfo(float).tiny), 1)
    panels = Panels(a.shape, dtype)

    def squares(stripe: Span) -> Array:
        total = np.zeros((2, a.shape[1]))
        for start, stop in panels.within(stripe):
            rows = a[start:stop] / sizes
            total += [np.linalg.norm(x, axis=0) ** 2 for x in (rows - q[start:stop] @ scaled, rows)]
        return total

    with np.errstate(all="ignore"), SingleThreadedBlas() as panels.workers:
        scaled = r / sizes
        errors, norms = panels.sum("residual", squares)
        return float(np.sqrt(errors / np.where(norms == 0, 1, norms)).max())
