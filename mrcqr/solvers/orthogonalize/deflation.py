"""Dropping the directions of an orthogonalized block that are dependent at a tolerance, by c and r alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...base.dense import equilibrate, pivoted_factors

_NOISE = 32  # in eps: what rounding and the random fill may leave of a column that lies in the span


class Deflated(NamedTuple):
    rotation: Array | None  # the kept columns are q times this; None if all are kept as they are
    r: Array
    order: Array  # of the block's columns, in which r is upper trapezoidal


def deflate(c: Array, r: Array, rtol: float, eps: float) -> Deflated:
    """No column of the block loses more than `rtol` times its own norm."""
    unit, norms = equilibrate(np.vstack([c, r]))
    rows, n = r.shape
    if not r.size:
        return Deflated(None, r, np.arange(n))
    rotation, triangle, order = pivoted_factors(unit[len(c) :])
    # Each pivot is the largest norm that is left of any column.
    rank = int(np.count_nonzero(np.minimum.accumulate(triangle.diagonal().real) > max(rtol, _NOISE * eps)))
    if rank == rows == n:
        return Deflated(None, r, np.arange(n))
    return Deflated(rotation[:, :rank], triangle[:rank, np.argsort(order)] * norms, order)
