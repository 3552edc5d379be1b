"""`pivoted_qr`.

CQRRPT (Melnichenko, Balabanov, Murray, Demmel, Mahoney and Luszczek) pivots on a sketch, whose distortion leaves
R's diagonal out of order. R itself is an n x n sketch with no distortion, and it is known before Q is written.
So we pivot on that, and fold the rotation into the last sweep: the same sweeps, with the pivots of LAPACK.
"""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import scipy.linalg

from ..backend import Array, DType, Operand
from ..dense import Reflectors, equilibrate, signed_triangle, wide
from ..engine import Engine
from ..errors import InputError
from ..interrupts import guarded
from ..methods.limits import PROMISE, epsilon
from ..operands import is_row_major
from ..options import Keywords
from ..result import Report, Result
from .arguments import matrix_argument, planned, require_tolerance, session
from .rank import Rule, Spectrum, count_above, in_double, is_close_call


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
    with planned(shape, dtype, options, judges_rank=True) as engine, session(engine, a) as arrays:
        source = arrays.read(a, "a")
        q = arrays.empty((shape[0], min(shape)), is_row_major(source))
        try:
            r, order, report = _factor(engine, source, q, dtype, rtol)
        except _TooCloseToCall:
            with in_double(engine, a) as twin:
                r, order, report = _factor(twin, source, q, dtype, rtol)
        q, r, order = map(arrays.export, (q, arrays.upload(r), arrays.upload(order, np.dtype(np.int32))))
        return PivotedResult(q, r, order, report)


class _TooCloseToCall(Exception):
    """Ends a factorization in single precision before it writes Q."""


def _factor(engine: Engine, a: Operand, q: Operand, dtype: DType, rtol: float | None) -> tuple[Array, Array, Report]:
    worked_in, rule = engine.backend.dtype, Rule.default(dtype)
    found: list[Any] = []

    def pivot(r: Array) -> Array:
        r = r.astype(wide(dtype))
        rotation, triangle, order = _pivoted(r)
        if rtol is not None:
            diagonal = triangle.diagonal().real[: np.count_nonzero(r.any(axis=0))]
            if worked_in != wide(dtype) and is_close_call(diagonal, rtol, dtype):
                raise _TooCloseToCall
            rank = count_above(diagonal, rtol)
        else:
            spectrum = Spectrum(r)
            if spectrum.needs_double(rule, worked_in):
                raise _TooCloseToCall
            rank = spectrum.rank(rule)
            if (spanning := _spanning_columns(spectrum, order, rank, rule)) is not None:
                rotation, triangle, order = _pivoted_within(r, spanning, dtype)
        found[:] = triangle, order, rank
        return rotation

    report = engine.factor([a], q, rotate=pivot).report
    triangle, order, report.rank = found
    return triangle, order, report


def _pivoted(r: Array) -> tuple[Array, Array, Array]:
    rotation, triangle, order = scipy.linalg.qr(r, mode="economic", pivoting=True, check_finite=False)
    triangle, signs = signed_triangle(triangle)
    return rotation * signs, triangle, order


def _spanning_columns(spectrum: Spectrum, order: Array, rank: int, rule: Rule) -> Array | None:
    """None if the first `rank` pivots span the range.

    They may not: what rounding leaves of a large dependent column can outweigh a small real one.
    """
    if rank in (0, len(order)):
        return None
    least = np.linalg.svd(spectrum.unit[:, order[:rank]], compute_uv=False)[-1]
    if least > rule.tolerance * spectrum.of_unit[0]:
        return None
    directions = np.linalg.svd(spectrum.unit, full_matrices=False)[2][:rank]
    return np.asarray(np.sort(_pivoted(directions)[2][:rank]))


def _pivoted_within(r: Array, spanning: Array, dtype: DType) -> tuple[Array, Array, Array]:
    """These columns come first. What is left of the others is dropped, as far as the promise allows."""
    rank, others = len(spanning), np.setdiff1d(np.arange(r.shape[1]), spanning)
    order = np.concatenate([spanning[_pivoted(r[:, spanning])[2]], others])
    reflectors = Reflectors(np.asfortranarray(r[:, order]))
    rotation, triangle = reflectors.q(), reflectors.r
    left = np.linalg.norm(equilibrate(triangle)[0][rank:], axis=0)
    triangle[rank:, left <= PROMISE / 2 * epsilon(dtype)] = 0
    if triangle[rank:].any():
        turn, triangle[rank:, rank:], among = _pivoted(triangle[rank:, rank:])
        rotation[:, rank:] = rotation[:, rank:] @ turn
        triangle[:rank, rank:], order[rank:] = triangle[:rank, rank:][:, among], others[among]
    return rotation, triangle, order
