"""`orthogonalize`: its arguments. gram_schmidt.py has the method."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from ..base.interrupts import guarded
from ..distributed.agreement import together
from ..errors import InputError, InputTypeError
from ..inputs.inspection import require_fit, working_dtype
from ..options import Keywords
from ..plan import Plan
from .arguments import Call, as_columns, columns_argument, exported, naming, new_engine
from .gram_schmidt import Euclidean, Weighted
from .operators import Operator


@guarded
def orthogonalize(
    block: Any,
    basis: Any = None,
    inner: Any = None,
    *,
    plan: Plan | None = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> tuple[Any, Any, Any]:
    """Orthogonalize a block against a basis, and within itself.

    Parameters
    ----------
    block : array_like
        A matrix (m, k), or a vector (m,).
    basis : array_like, optional
        A matrix with orthonormal columns, a unit vector, or None.
    inner : matrix, operator or callable, optional
        A positive definite matrix, operator or function M; all then holds in the inner product x^H M y.
    plan
        A `Plan` for the shape of `block`, (m, 1) for a vector, to reuse in a loop.
    comm : mpi4py communicator, optional
        With one, `block`, `basis` and q are this rank's rows.
    **options
        As for `qr`.

    Returns
    -------
    q, r, c : array
        Block = basis @ c + q @ r, with q orthonormal and orthogonal to the basis. For a vector, q and c are vectors and
        r is a number.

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
    >>> q.round(6) + 0, float(r), c
    (array([0. , 0.6, 0.8]), 5.0, array([2.]))
    """
    if plan is not None and not isinstance(plan, Plan):
        raise InputTypeError(f"plan is a {type(plan).__name__}; pass Plan.like(block)")
    planned_comm = comm if plan is None else plan._engine.comm
    with together(planned_comm, "orthogonalize"):
        if plan is not None and (options or (comm is not None and comm != planned_comm)):
            raise InputError("the plan carries the options and the communicator; give them to Plan instead")
        block, shape, dtype, is_vector = columns_argument(block, "block", options)
        if basis is not None:
            basis, basis_shape, basis_dtype, _ = columns_argument(basis, "basis", options)
            dtype = np.promote_types(dtype, basis_dtype)
            if basis_shape[0] != shape[0]:
                raise InputError(f"basis has {basis_shape[0]} rows and block has {shape[0]}; they must agree")
        if hasattr(inner, "dtype"):
            dtype = np.promote_types(dtype, working_dtype(inner.dtype, "inner"))
    engine = new_engine(shape, dtype, options, comm, judges_rank=True) if plan is None else plan._engine
    with Call(engine, block, owned=plan is None) as (_, arrays):
        dtype = engine.dtype
        source = as_columns(arrays.read(block, "block"))
        require_fit(source, shape if plan is None else plan.shape, dtype, "block")
        known = arrays.empty((shape[0], 0)) if basis is None else as_columns(arrays.read(basis, "basis"))
        require_fit(known, known.shape, dtype, "basis")
        rounds: Euclidean | Weighted
        if inner is None:
            rounds = Euclidean(engine, arrays)
        else:
            rounds = Weighted(engine, arrays, Operator(inner, "inner", arrays, dtype, (shape[0], shape[0])))
        with naming("block" if basis is None else "block or basis"):
            q, r, c = rounds.run(source, known)
        q, r, c = arrays.export(q), exported(arrays, r), exported(arrays, c)
        return (q[:, 0], r[0, 0], c[:, 0]) if is_vector else (q, r, c)
