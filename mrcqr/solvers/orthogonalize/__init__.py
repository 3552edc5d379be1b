"""`orthogonalize`: its arguments and its result. step.py takes it from there."""

from __future__ import annotations

from typing import Any, Self, Unpack

import numpy as np

from ...backend import DType
from ...base.interrupts import guarded
from ...base.refusals import ColumnNames
from ...engine.call import Call
from ...errors import InputError
from ...inputs.inspection import is_row_major, require_fit, require_matrix, working_dtype
from ...inputs.outputs import take_outputs
from ...options import Keywords
from ...plan import Plan, engine_of
from ...result import Report, Result
from ..arguments import as_columns, require_tolerance
from ..operators import Operator
from .step import Step

_BLOCK = ColumnNames("block")
_NOT_CAPTURED = "only orthogonalize(..., plan=plan, out=(q, r, c), check=False) can be captured, at the plan's width"


class OrthogonalizeResult(tuple[Any, Any, Any]):
    """What `orthogonalize` returns: the tuple `q, r, c`, which pickles.

    Attributes
    ----------
    Q : array
        The new orthonormal columns.
    R : array
        The block's coefficients on those columns.
    C : array
        The block's coefficients on the basis.
    inner_q : array or None
        With `inner`, M times q. It is what the next call's `inner_basis` needs for these columns.
    P : array or None
        With `rtol`, the order of the block's columns in which r is upper trapezoidal, as a NumPy array.
    report
        A `Report` of what ran. Its `passes` counts the rounds of projection. Its `condition` estimates the condition
        number of the basis and the block together, with columns scaled to unit norm. With `rtol`, its `rank` is the
        number of columns in q.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> mrcqr.orthogonalize(np.eye(3)[:, 1:], np.eye(3)[:, :2], rtol=1e-8).report.rank
    1
    """

    Q, R, C = (property(lambda self, index=index: self[index]) for index in range(3))  # type: ignore[misc]
    P: Any
    inner_q: Any = None  # as in an older pickle
    _checked: Result

    @classmethod
    def _of(cls, items: tuple[Any, Any, Any], order: Any, inner_q: Any, checked: Result) -> Self:
        result = cls(items)
        result.P, result.inner_q, result._checked = order, inner_q, checked
        return result

    @property
    def report(self) -> Report:
        return self._checked.report

    def verify(self) -> Self:
        """Wait for a `check=False` call, or for the latest replay of a captured call.

        Returns this result, or raises `AccuracyError` if q is not to be trusted.
        """
        self._checked.verify()
        return self


@guarded
def orthogonalize(
    block: Any,
    basis: Any = None,
    inner: Any = None,
    *,
    inner_basis: Any = None,
    rtol: float | None = None,
    plan: Plan | None = None,
    out: Any = None,
    stream: Any = None,
    check: bool = True,
    status: Any = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> OrthogonalizeResult:
    """Orthogonalize a block against a basis, and within itself.

    Parameters
    ----------
    block : array_like
        A matrix (m, k), or a vector (m,).
    basis : array_like, optional
        A matrix with orthonormal columns, a unit vector, or None.
    inner : matrix, operator or callable, optional
        A positive definite matrix, operator or function M. Orthogonality is then meant in the inner product x^H M y.
    inner_basis : array_like, optional
        M times the basis. M is then applied only once to a block that is well conditioned after its projection.
    rtol
        Drop the directions that add no more than `rtol` times its own norm to any column, so that q and r may have
        fewer columns and rows. By default q is filled up at random instead.
    plan
        A `Plan` for the shape of `block` or for a wider one, to reuse in a loop. A vector has the shape (m, 1).
    out : tuple of arrays, optional
        Buffers (q, r, c), of which any may be None. q may be the block itself, or the next columns of the array that
        holds the basis. With `rtol`, their leading columns and rows are written and returned.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`.
    check
        False runs three sweeps with no repair, and on a GPU only enqueues them. Call `verify()` on the result.
    status : array, optional
        It is used with check=False, as in `Plan.factor`.
    comm : mpi4py communicator or torch.distributed process group, optional
        If a communicator is given, `block`, `basis`, `inner_basis` and q are this rank's rows.
    **options
        As for `qr`.

    Returns
    -------
    OrthogonalizeResult
        `q, r, c` with block = basis @ c + q @ r, and q orthonormal and orthogonal to the basis. For a vector, q and c
        are vectors and r is a number; with `rtol`, q has one column or none, and r as many entries.

    Raises
    ------
    InputError
        For NaN or Inf, more columns than rows in all, an indefinite M, or a wrong shape, type or option.
    AccuracyError
        If the basis is not orthonormal, or M is singular.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> q, r, c = mrcqr.orthogonalize(np.array([2.0, 3.0, 4.0]), np.eye(3, 1))
    >>> q.round(6) + 0, float(r.round(6)), c
    (array([0. , 0.6, 0.8]), 5.0, array([2.]))
    """
    with Call("orthogonalize", options, comm, stream, engine_of(plan)) as call:
        require_tolerance("rtol", rtol)
        if not check and (rtol is not None or inner is not None):
            raise InputError("rtol and inner need the host's judgement at each call; drop check=False")
        block, (m, n), dtype, is_vector = _columns_argument(call, block, "block")
        k = 0
        if basis is not None:
            basis, (rows, k), basis_dtype, _ = _columns_argument(call, basis, "basis")
            dtype = np.promote_types(dtype, basis_dtype)
            if rows != m:
                raise InputError(f"basis has {rows} rows and block has {m}; they must agree")
        if inner_basis is not None:
            if inner is None or basis is None:
                raise InputError("inner_basis is inner times basis; pass both of those too, or drop it")
            inner_basis, shape, its_dtype, _ = _columns_argument(call, inner_basis, "inner_basis")
            dtype = np.promote_types(dtype, its_dtype)
            if shape != (m, k):
                raise InputError(f"inner_basis has shape {shape} and basis has {(m, k)}; pass inner @ basis")
        if hasattr(inner, "dtype"):
            dtype = np.promote_types(dtype, working_dtype(inner.dtype, "inner"))
        call.shards.require_same({"the number of columns in the basis": k, "rtol": rtol, "check": bool(check)})
        call.shards.require_same({"whether inner_basis is given": inner_basis is not None})
        may_be_captured = not check and plan is not None and plan.shape[-1] <= n  # a narrower block's engine may go
        call.names, call.no_capture = _BLOCK, None if may_be_captured else _NOT_CAPTURED
        route = call.find_route(block, (m, n), dtype, may_be_lazy=False)

        arrays, dtype, room = call.arrays, route.job.dtype, route.whole[0] - k
        source = arrays.read(block, "block")
        require_fit(as_columns(source), (m, n) if plan is None else (*plan.shape[:-2], *route.shape), dtype, "block")
        known = as_columns(source)[:, :0] if basis is None else as_columns(arrays.read(basis, "basis"))
        require_fit(known, known.shape, dtype, "basis")
        inputs = {"block": source, "basis": known}
        if inner_basis is not None:
            inputs["inner_basis"] = as_columns(arrays.read(inner_basis, "inner_basis"))
            require_fit(inputs["inner_basis"], known.shape, dtype, "inner_basis")
        if room < (n if rtol is None else 0):
            raise InputError(
                f"{k} + {n} orthonormal columns do not fit in {k + room} rows; pass fewer columns, or rtol"
            )
        shapes: dict[str, Any] = (
            {"q": (m,), "r": (), "c": (k,)} if is_vector else {"q": (m, n), "r": (n, n), "c": (k, n)}
        )
        given = [None] * 3 if out is None else take_outputs(arrays, out, shapes, dtype, inputs)
        if not is_vector:  # a wide block has more columns than r can have rows
            shapes["r"] = (min(n, room), n)
        results = [
            arrays.empty(shape, name != "q" or is_row_major(as_columns(source))) if buffer is None else buffer
            for (name, shape), buffer in zip(shapes.items(), given, strict=True)
        ]
        metric = None if inner is None else Operator(inner, "inner", arrays, dtype, (m, m))
        call.report_to(status, check, (source, known, *results))
        call.written = (*(out or ()), status)

        q, r, c = [x[..., None] if len(x.shape) else x[None, None] for x in results] if is_vector else results
        with np.errstate(all="ignore"):
            step = Step(call, as_columns(source), known, metric, q, r, c, inputs.get("inner_basis"))
            checked, order, inner_q = step.run(check, rtol)
        checked._verify = call.verifying(checked._verify)
        q, r, c = map(arrays.export, results)
        inner_q = None if inner_q is None else arrays.export(inner_q)
    if rtol is not None:
        rank = checked.report.rank
        q, r = (q[:, None][:, :rank], r[None][:rank]) if is_vector else (q[:, :rank], r[:rank])
    elif is_vector and given[1] is None:
        r = r[()]
    if inner_q is not None:
        inner_q = inner_q[:, 0] if len(q.shape) == 1 else inner_q[:, : q.shape[1]]
    return OrthogonalizeResult._of((q, r, c), order, inner_q, checked)


def _columns_argument(call: Call, array: Any, name: str) -> tuple[Any, tuple[int, int], DType, bool]:
    """A matrix, or a vector that counts as one column. The last result says which."""
    array, shape, dtype = call.describe(array, name)
    is_vector = len(shape) == 1
    if not is_vector:
        require_matrix(shape, name, stacks=False)
    return array, (shape[0], 1 if is_vector else shape[1]), dtype, is_vector
