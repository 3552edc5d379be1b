"""`pivoted_qr`.

CQRRPT (Melnichenko, Balabanov, Murray, Demmel, Mahoney and Luszczek) pivots on a sketch, whose distortion leaves
R's diagonal out of order. R itself is an n x n sketch with no distortion, and it is known before Q is written.
So we pivot on that, and fold the rotation into the last sweep: the same sweeps, with the pivots of LAPACK.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.linalg import svd

from ..backend import Array, DType, Operand
from ..base.dense import (
    Reflectors,
    condition_number,
    equilibrate,
    largest_entry,
    pivoted_factors,
    routine,
    signed_triangle,
    singular_values,
    wide,
)
from ..base.interrupts import guarded
from ..engine.batches import Batch, Batched, over_stack
from ..engine.call import Call
from ..engine.stacks import stacked, summary
from ..inputs.inspection import is_row_major
from ..methods.limits import GUARANTEE, epsilon, safe_size
from ..options import Keywords, Mode
from ..plan import Plan, engine_of
from ..result import Report, Result
from .arguments import exported, require_tolerance
from .rank import Rule, Spectrum, clearly_regular, count_above, is_close_call


class PivotedResult(Result):
    """What `pivoted_qr` returns: a `Result` with the column order `P`, so that `a[:, P] = Q @ R`.

    It unpacks as `q, r, p`, or as `r, p` with mode="r".

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.pivoted_qr([[1.0, 0.0], [0.0, 2.0]]).P
    array([1, 0], dtype=int32)
    """

    __slots__ = ("P",)

    def __init__(self, q: Any, r: Any, p: Any, report: Report) -> None:
        super().__init__(q, r, report)
        self.P = p

    def _items(self) -> tuple[Any, ...]:
        return (self.R, self.P) if self.Q is None else (self.Q, self.R, self.P)


@guarded
def pivoted_qr(
    a: Any,
    rtol: float | None = None,
    *,
    mode: Mode = "reduced",
    overwrite_a: bool = False,
    plan: Plan | None = None,
    stream: Any = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> PivotedResult:
    """QR with column pivoting, as `scipy.linalg.qr(a, mode="economic", pivoting=True)`.

    Parameters
    ----------
    a : array_like
        A matrix, or a stack of them.
    rtol
        `report.rank` counts R's diagonal entries above `rtol` times the first. By default it is the rank that `lstsq`
        finds, which the columns' units do not affect.
    mode
        "reduced" (or "economic"), or "r" to form no Q.
    overwrite_a
        It is accepted for compatibility with SciPy, but `a` is never overwritten.
    plan
        A `Plan` for the shape of `a`, to reuse in a loop. It carries the options.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`.
    comm : mpi4py communicator or torch.distributed process group, optional
        If a communicator is given, `a` and Q are this rank's rows.
    **options
        As for `qr`.

    Returns
    -------
    PivotedResult
        Unpacks as `q, r, p` with `a[:, p] = q @ r`, or as `r, p` with mode="r".

    Raises
    ------
    InputError
        For NaN or Inf, or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> t = np.linspace(0, 1, 1000)
    >>> result = mrcqr.pivoted_qr(np.column_stack([t, 1 - t, 2 + 0 * t]))
    >>> result.report.rank, int(result.P[0])
    (2, 2)
    """
    with Call("pivoted_qr", options, comm, stream, engine_of(plan)) as call:
        require_tolerance("rtol", rtol)
        a, shape, dtype = call.matrix(a, "a", stacks=True)
        route = call.find_route(a, shape, dtype, mode)
        dtype = route.job.dtype
        arrays, stack, (m, n), k = call.arrays, call.stack, route.shape, min(route.whole)
        source = arrays.source(a, "a")
        q = None if mode == "r" else arrays.empty((*stack, m, k), is_row_major(source))
        batched = Batched([source], partial(_of_batch, dtype, rtol, q is not None), needs_triangles=not route.is_direct)
        found = over_stack(call, partial(_of_a_matrix, call, rtol), batched, [source], q)
        r = stacked([pivoted.r for _, pivoted in found], stack, (k, n))
        order = stacked([pivoted.order for _, pivoted in found], stack, (n,))
        ranks = stacked([pivoted.rank for _, pivoted in found], stack, ())
        report = summary([report for report, _ in found]) if stack else found[0][0]
        report.rank = ranks.astype(int) if stack else int(ranks)
        r, order = exported(arrays, r), exported(arrays, order, np.dtype(np.int32))
        return PivotedResult(None if q is None else arrays.export(q), r, order, report)


class _Pivoted(NamedTuple):
    r: Array
    order: Array
    rank: int


def _of_a_matrix(call: Call, rtol: float | None, a: Operand, q: Operand | None) -> tuple[Report, _Pivoted]:
    dtype = call.route.job.dtype
    if (found := _factor(call, a, q, dtype, rtol)) is None:
        with call.nested(dtype=wide(dtype)) as in_double:
            found = _factor(in_double, call.arrays.read(a, "a"), q, dtype, rtol)
    assert found is not None
    return found


def _factor(
    call: Call, a: Operand, q: Operand | None, dtype: DType, rtol: float | None
) -> tuple[Report, _Pivoted] | None:
    """None, with Q unwritten, if single precision cannot tell the rank."""
    worked_in = call.route.job.dtype
    if not (call.route.is_direct and largest_entry(whole := np.asarray(a, worked_in)) <= safe_size(dtype)):
        return call.engine.rotated([a], q, lambda r: _rank_revealing(r, dtype, worked_in, rtol))
    if (found := _rank_revealing(whole, dtype, worked_in, rtol)) is None:
        return None
    basis, pivoted = found
    if q is not None:
        q[...] = basis
    return Report("householder", None, None, 0, partial(condition_number, pivoted.r.copy())), pivoted


def _of_batch(dtype: DType, rtol: float | None, wants_q: bool, matrices: Array) -> Batch[tuple[Report, _Pivoted]]:
    count, _, n = matrices.shape
    r = np.empty((count, n, n), matrices.dtype)
    orders = np.empty((count, n), int)
    rotations = np.empty_like(matrices)
    pivot, expand = routine("geqp3", r.dtype), routine("orgqr", r.dtype)
    for k, matrix in enumerate(matrices):
        packed, orders[k], tau = pivot(matrix)[:3]
        r[k] = packed[:n]
        if wants_q:
            rotations[k] = expand(packed, tau)[0]
    r, signs = signed_triangle(r)
    values, is_easy = clearly_regular(r, 0, dtype)
    diagonals = r.diagonal(0, 1, 2).real
    ranks = np.count_nonzero(diagonals > (rtol or 0) * diagonals[:, :1], axis=1)
    worst = (values[is_easy, 0] / values[is_easy, -1]).max(initial=1)
    report = Report("householder", None, None, 0, partial(float, worst))
    found = map(_Pivoted, r, orders - 1, ranks.tolist())
    results = [(report, x) if easy else None for x, easy in zip(found, is_easy.tolist(), strict=True)]
    if not wants_q:
        return Batch(results)
    rotations *= signs[:, None]
    return Batch(results, rotations)


def _rank_revealing(matrix: Array, dtype: DType, worked_in: DType, rtol: float | None) -> tuple[Array, _Pivoted] | None:
    """Q and the rest, of a matrix on the host."""
    rotation, triangle, order = pivoted_factors(matrix)
    if rtol is not None:
        diagonal = triangle.diagonal().real[: np.count_nonzero(matrix.any(axis=0))]
        if worked_in != wide(dtype) and is_close_call(diagonal, rtol, dtype):
            return None
        return rotation, _Pivoted(triangle, order, count_above(diagonal, rtol))
    spectrum, rule = Spectrum(np.asarray(triangle, wide(dtype))), Rule.default(dtype)
    if (rank := spectrum.rank(rule, worked_in)) is None:
        return None
    if (spanning := _spanning_columns(spectrum, rank, rule)) is None:
        return rotation, _Pivoted(triangle, order, rank)
    turn, triangle, among = _pivoted_within(spectrum.r, spanning, dtype)
    return rotation @ turn, _Pivoted(triangle, order[among], rank)


def _spanning_columns(spectrum: Spectrum, rank: int, rule: Rule) -> Array | None:
    """None if the first `rank` pivots span the range.

    They may not: what rounding leaves of a large dependent column can outweigh a small real one.
    """
    if rank in (0, spectrum.r.shape[1]) or Spectrum(spectrum.r[:rank, :rank]).is_clearly_full(rule.tolerance):
        return None
    if singular_values(spectrum.unit[:rank, :rank])[-1] > rule.tolerance * spectrum.of_unit[0]:
        return None
    directions = svd(spectrum.unit, full_matrices=False)[2][:rank]
    return np.asarray(np.sort(pivoted_factors(directions)[2][:rank]))


def _pivoted_within(r: Array, spanning: Array, dtype: DType) -> tuple[Array, Array, Array]:
    """These columns come first. What is left of the others is dropped, as far as the accuracy guarantee allows."""
    rank, others = len(spanning), np.setdiff1d(np.arange(r.shape[1]), spanning)
    order = np.concatenate([spanning[pivoted_factors(r[:, spanning])[2]], others])
    reflectors = Reflectors(np.asfortranarray(r[:, order]))
    rotation, triangle = reflectors.q(), reflectors.r
    left = np.linalg.norm(equilibrate(triangle)[0][rank:], axis=0)
    triangle[rank:, left <= GUARANTEE / 2 * epsilon(dtype)] = 0
    if triangle[rank:].any():
        turn, triangle[rank:, rank:], among = pivoted_factors(triangle[rank:, rank:])
        rotation[:, rank:] = rotation[:, rank:] @ turn
        triangle[:rank, rank:], order[rank:] = triangle[:rank, rank:][:, among], others[among]
    return rotation, triangle, order
