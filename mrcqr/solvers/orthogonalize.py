"""`orthogonalize`."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from ..distributed.agreement import together
from ..errors import InputError, InputTypeError
from ..inputs.arrays import require_fit, working_dtype
from ..interrupts import guarded
from ..options import Keywords
from ..plan import Plan
from .arguments import Call, matrix_argument, naming, new_engine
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
    """Return `q, r, c` with block = basis @ c + q @ r, and q orthonormal and orthogonal to the basis.

    `basis` has orthonormal columns. `inner` is a positive definite matrix, operator or function M, and makes all of
    this hold in the inner product x^H M y. `plan` is a `Plan` for the shape of `block`, to reuse in a loop.
    """
    if plan is not None and not isinstance(plan, Plan):
        raise InputTypeError(f"plan is a {type(plan).__name__}; pass Plan.like(block)")
    planned_comm = comm if plan is None else plan._engine.comm
    with together(planned_comm):
        if plan is not None and (options or (comm is not None and comm != planned_comm)):
            raise InputError("the plan carries the options and the communicator; give them to Plan instead")
        block, shape, dtype = matrix_argument(block, "block", options)
        if basis is not None:
            basis, basis_shape, basis_dtype = matrix_argument(basis, "basis", options)
            dtype = np.promote_types(dtype, basis_dtype)
            if basis_shape[0] != shape[0]:
                raise InputError(f"basis has {basis_shape[0]} rows and block has {shape[0]}; they must agree")
        if hasattr(inner, "dtype"):
            dtype = np.promote_types(dtype, working_dtype(inner.dtype, "inner"))
    engine = new_engine(shape, dtype, options, comm, judges_rank=True) if plan is None else plan._engine
    with Call(engine, block, owned=plan is None) as (_, arrays):
        dtype = engine.backend.dtype
        source = arrays.read(block, "block")
        require_fit(source, shape if plan is None else plan.shape, dtype, "block")
        known = arrays.empty((shape[0], 0), True) if basis is None else arrays.read(basis, "basis")
        require_fit(known, known.shape, dtype, "basis")
        metric = None if inner is None else Operator(inner, "inner", arrays, dtype, (shape[0], shape[0]))
        with naming("block" if basis is None else "block or basis"):
            q, r, c = (Euclidean(engine, arrays) if metric is None else Weighted(engine, arrays, metric)).run(
                source, known
            )
        return arrays.export(q), arrays.export(arrays.upload(r)), arrays.export(arrays.upload(c))
