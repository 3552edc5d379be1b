"""`pivoted_qr`.

CQRRPT (Melnichenko, Balabanov, Murray, Demmel, Mahoney and Luszczek) pivots on a sketch, whose distortion leaves
R's diagonal out of order. R itself is an n x n sketch with no distortion, and it is known before Q is written.
So we pivot on that, and fold the rotation into the last sweep: the same sweeps, with the pivots of LAPACK.
"""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import scipy.linalg

from ..backend import Array
from ..dense import equilibrate, signed_triangle, wide
from ..errors import InputError
from ..interrupts import guarded
from ..operands import is_row_major
from ..options import Keywords
from ..result import Report, Result
from .arguments import matrix_argument, planned, require_tolerance, session
from .rank import rank_of


class PivotedResult(Result):
    """Unpacks as `q, r, p`, with `a[:, p] = q @ r`."""

    __slots__ = ("P",)

    def __init__(self, q: Any, r: Any, p: Any, report: Report) -> None:
        super().__init__(q, r, report)
        self.P = p

    def _items(self) -> tuple[Any, ...]:
        return self.Q, self.R, self.P


@guarded
def pivoted_qr(a: Any, rtol: float | None = None, **options: Unpack[Keywords]) -> PivotedResult:
    """QR with column pivoting, as `scipy.linalg.qr(a, mode="economic", pivoting=True)`.

    `report.rank` counts the diagonal entries of R above `rtol` times the first. With no `rtol` it is the rank that
    `lstsq` finds, which the columns' units do not affect.
    """
    require_tolerance("rtol", rtol)
    if rtol is not None and rtol < 0:
        raise InputError(f"rtol must not be negative, not {rtol}")
    a, shape, dtype = matrix_argument(a, "a", options)
    pivoted: list[Array] = []

    def pivot(r: Array) -> Array:
        rotation, triangle, order = scipy.linalg.qr(r.astype(wide(dtype)), mode="economic", pivoting=True)
        triangle, signs = signed_triangle(triangle)
        pivoted[:] = triangle, order
        return np.asarray(rotation * signs)

    with planned(shape, dtype, options, judges_rank=True) as engine, session(engine, a) as arrays:
        source = arrays.read(a, "a")
        q = arrays.empty((shape[0], min(shape)), is_row_major(source))
        report = engine.factor([source], q, rotate=pivot).report
        r, order = pivoted
        if rtol is None:
            report.rank = rank_of(np.linalg.svd(equilibrate(r)[0], compute_uv=False), dtype)
        else:
            report.rank = rank_of(r.diagonal().real, dtype, rtol)
        q, r, order = map(arrays.export, (q, arrays.upload(r), arrays.upload(order, np.dtype(np.int32))))
        return PivotedResult(q, r, order, report)
