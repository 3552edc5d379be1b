"""`orthogonalize`: its arguments and its result. gram_schmidt_step.py chooses the method."""

from __future__ import annotations

from typing import Any, Self, Unpack

import numpy as np

from ..base.interrupts import guarded
from ..distributed.agreement import together
from ..engine.status import Status
from ..errors import InputError, InputTypeError
from ..inputs.frameworks import note_writes
from ..inputs.inspection import is_row_major, require_fit, working_dtype
from ..inputs.outputs import take_step_outputs
from ..options import Keywords
from ..plan import Plan
from ..result import Report, Result
from .arguments import Call, as_columns, columns_argument, naming, new_engine, require_tolerance
from .gram_schmidt_step import Step
from .operators import Operator

_NOT_CAPTURED = "only orthogonalize(..., plan=plan, out=(q, r, c), check=False) can be captured"


class OrthogonalizeResult(tuple[Any, Any, Any]):
    """What `orthogonalize` returns: the tuple `q, r, c`, which pickles.

    Attributes
    ----------
    Q : array
        The new orthonormal columns.
    R : array
        The block's coefficients on them.
    C : array
        Its coefficients on the basis.
    P : array or None
        With `rtol`, the order of the block's columns in which r is upper trapezoidal, as a NumPy array.
    report
        A `Report` of what ran. Its `passes` are the rounds of projection, its `condition` estimates that of the basis
        and the block together with unit columns, and with `rtol` its `rank` is the number of columns in q.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> mrcqr.orthogonalize(np.eye(3)[:, 1:], np.eye(3)[:, :2], rtol=1e-8).report.rank
    1
    """

    Q, R, C = (property(lambda self, index=index: self[index]) for index in range(3))  # type: ignore[misc]
    P: Any
    _checked: Result

    @classmethod
    def _of(cls, items: tuple[Any, Any, Any], order: Any, checked: Result) -> Self:
        result = cls(items)
        result.P, result._checked = order, checked
        return result

    @property
    def report(self) -> Report:
        return self._checked.report

    def verify(self) -> Self:
        """Wait for a `check=False` call, or a captured one's latest replay.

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
        A positive definite matrix, operator or function M; all then holds in the inner product x^H M y.
    rtol
        Drop the directions that add no more than `rtol` times its own norm to any column, so that q and r may have
        fewer columns and rows. By default q is filled up at random instead.
    plan
        A `Plan` for the shape of `block`, (m, 1) for a vector, to reuse in a loop.
    out : tuple of arrays, optional
        Buffers (q, r, c), of which any may be None. q may be the block itself, or the next columns of the array that
        holds the basis. With `rtol`, their leading columns and rows are written and returned.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`.
    check
        False runs three sweeps with no repair, and on a GPU only enqueues them. Call `verify()` on the result.
    status : array, optional
        With check=False, as for `Plan.factor`.
    comm : mpi4py communicator, optional
        With one, `block`, `basis` and q are this rank's rows.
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
    if plan is not None and not isinstance(plan, Plan):
        raise InputTypeError(f"plan is a {type(plan).__name__}; pass Plan.like(block)")
    planned_comm = comm if plan is None else plan._engine.comm
    with together(planned_comm, "orthogonalize"):
        if plan is not None and (options or (comm is not None and comm != planned_comm)):
            raise InputError("the plan carries the options and the communicator; give them to Plan instead")
        _require_options(rtol, inner, check)
        block, shape, dtype, is_vector = columns_argument(block, "block", options)
        if basis is not None:
            basis, basis_shape, basis_dtype, _ = columns_argument(basis, "basis", options)
            dtype = np.promote_types(dtype, basis_dtype)
            if basis_shape[0] != shape[0]:
                raise InputError(f"basis has {basis_shape[0]} rows and block has {shape[0]}; they must agree")
        if hasattr(inner, "dtype"):
            dtype = np.promote_types(dtype, working_dtype(inner.dtype, "inner"))
    engine = new_engine(shape, dtype, options, comm, judges_rank=True) if plan is None else plan._engine
    no_capture = _NOT_CAPTURED if check or plan is None else None
    with Call(engine, block, plan is None, stream, no_capture) as (_, arrays), np.errstate(all="ignore"):
        dtype, (m, n) = engine.dtype, shape
        source = arrays.read(block, "block")
        require_fit(as_columns(source), shape if plan is None else plan.shape, dtype, "block")
        known = as_columns(source)[:, :0] if basis is None else as_columns(arrays.read(basis, "basis"))
        require_fit(known, known.shape, dtype, "basis")
        k = known.shape[1]
        if k + (n if rtol is None else 0) > engine.shape[0]:
            raise InputError(
                f"{k} + {n} orthonormal columns do not fit in {engine.shape[0]} rows; pass fewer columns, or rtol"
            )
        shapes = ((m,), (), (k,)) if is_vector else ((m, n), (n, n), (k, n))
        given = take_step_outputs(arrays, source, known, out, shapes, dtype)
        if not is_vector:  # a wide block has more columns than r can have rows
            shapes = ((m, n), (min(n, engine.shape[0] - k), n), (k, n))
        results = [
            arrays.empty(x, index > 0 or is_row_major(as_columns(source))) if y is None else y
            for index, (x, y) in enumerate(zip(shapes, given, strict=True))
        ]
        metric = None if inner is None else Operator(inner, "inner", arrays, dtype, (m, m))
        flag = Status(engine, arrays, status, check, (source, known, *results))
        q, r, c = [x[..., None] if len(x.shape) else x[None, None] for x in results] if is_vector else results
        step = Step(engine, arrays, as_columns(source), known, metric, q, r, c)
        try:
            with naming("block" if basis is None else "block or basis"):
                checked, order = step.run(check, rtol, block, stream)
        finally:
            note_writes([*(out or ()), status])
        if engine.gpu is not None:
            checked._verify = engine.gpu.releasing(checked._verify)
        q, r, c = map(arrays.export, results)
    flag.finish(checked)
    if rtol is not None:
        rank = checked.report.rank
        q, r = (q[:, None][:, :rank], r[None][:rank]) if is_vector else (q[:, :rank], r[:rank])
    elif is_vector and given[1] is None:
        r = r[()]
    return OrthogonalizeResult._of((q, r, c), order, checked)


def _require_options(rtol: float | None, inner: Any, check: bool) -> None:
    require_tolerance("rtol", rtol)
    if rtol is not None and rtol < 0:
        raise InputError(f"rtol must not be negative, not {rtol}")
    if not check and (rtol is not None or inner is not None):
        raise InputError("rtol and inner need the host's judgement at each call; drop check=False")
