"""`randomized_svd`, by subspace iteration (Halko, Martinsson and Tropp).

A times a random block lies mostly in the span of the leading left singular vectors, and each product with A A^H
sharpens that. A QR after every product keeps rounding from losing the weaker directions. With Q the last basis of the
range, A is close to Q Q^H A, whose SVD comes from that of the tall A^H Q.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np

from ..backend import Array, DType, Operand
from ..base.interrupts import Finally, guarded
from ..distributed.agreement import together
from ..engine.engine import follow_device
from ..errors import InputError, InputTypeError
from ..inputs.inspection import is_row_major, require_matrix, working_dtype
from ..options import Keywords, parse_seed, require_count
from .arguments import Call, matrix_argument, naming, new_engine, planned
from .operators import Operator, is_dense
from .svd import SVDResult, decompose, fix_signs, result_of

# Stands for a CuPy array, so that a GPU operator is given, and returns, those.
_ON_GPU = SimpleNamespace(__cuda_array_interface__=None)


def _described(a: Any, options: Keywords) -> tuple[Any, tuple[int, int], DType, object]:
    """The last is an array of the kind that the results take."""
    if is_dense(a):
        a, shape, dtype, _ = matrix_argument(a, "a", options)
        return a, shape, dtype, a
    if not (hasattr(a, "shape") and hasattr(a, "dtype")):
        raise InputTypeError("a needs a shape and a dtype; wrap it in scipy.sparse.linalg.LinearOperator")
    require_matrix(a.shape, "a", stacks=False)
    from_cupy = any(kind.__module__.startswith("cupyx") for kind in type(a).__mro__)
    if from_cupy:  # a sparse matrix lies where its entries do, and an operator does not say
        follow_device(options, getattr(a, "data", _ON_GPU))
    return a, a.shape, working_dtype(a.dtype, "a"), _ON_GPU if from_cupy else None


@guarded
def randomized_svd(
    a: Any,
    rank: int,
    *,
    oversamples: int = 10,
    power_iterations: int = 4,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> SVDResult:
    """The leading `rank` singular triplets, by subspace iteration (Halko, Martinsson and Tropp).

    Parameters
    ----------
    a : array_like
        A dense or sparse matrix, or a linear operator with `shape`, `dtype`, `@` and an adjoint. Products in a wider
        type are rounded to its `dtype`.
    rank
        How many triplets.
    oversamples
        Further columns in the subspace.
    power_iterations
        Each costs two more products with `a`, and helps where the singular values fall slowly.
    comm : mpi4py communicator, optional
        With one, `a` and U are this rank's rows.
    **options
        As for `qr`.

    Returns
    -------
    SVDResult
        `U, S, Vh`, with the largest entry in each row of `Vh` positive.

    Raises
    ------
    InputError
        For NaN or Inf, a rank above min(m, n), or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np, scipy.sparse
    >>> a = scipy.sparse.diags_array(0.5 ** np.arange(300.0))
    >>> mrcqr.randomized_svd(a, 3).S.round(6)
    array([1.  , 0.5 , 0.25])
    """
    with together(comm, "randomized_svd"):
        a, (m, n), dtype, like = _described(a, options)
        rank = require_count("rank", rank, 1)
        wanted = rank + require_count("oversamples", oversamples, 0)
        iterations = require_count("power_iterations", power_iterations, 0)
        options["seed"] = parse_seed(options.get("seed", 0))
    all_rows = m
    if comm is not None:
        rows, seeds, given = zip(*comm.allgather((m, options["seed"], (n, rank, wanted, iterations))), strict=True)
        if len(set(given)) > 1:
            raise InputError(
                "the ranks differ in their columns, rank, oversamples or power_iterations; make them agree"
            )
        all_rows, options["seed"] = sum(rows), seeds[0]
    if rank > min(all_rows, n):
        raise InputError(f"rank is {rank} but a is {all_rows} x {n}; ask for at most {min(all_rows, n)}")
    width = min(wanted, all_rows, n)

    with together(comm):
        corange_plan = new_engine((n, width), dtype, options)
    with (
        Finally(corange_plan.discard),
        planned((m, width), dtype, options, comm, like) as (range_plan, arrays),
        naming("a times a block"),
    ):
        with together(comm):
            operator = Operator(a, "a", arrays, dtype, (m, n), rounds=True)
            right = arrays.upload(np.random.default_rng(options["seed"]).standard_normal((n, width)))

        left: Operand = None

        def factor_corange(image: Operand, is_last: bool) -> tuple[Array, Array] | None:
            with Call(corange_plan, like, owned=False):
                if is_last:  # A^H Q = V S W^H, so A is close to (Q W) S V^H
                    return decompose(corange_plan, image, right)
                corange_plan.factor([image], right)
                return None

        def step(is_last: bool) -> tuple[Array, Array] | None:
            """One product with A and one with its adjoint, each made orthonormal."""
            nonlocal left, right
            with together(comm):
                image = operator.apply(right)
                left = arrays.empty((m, width), is_row_major(image)) if left is None else left
            range_plan.factor([image], left)
            if comm is None:
                return factor_corange(operator.apply(left, adjoint=True), is_last)
            total = range_plan.add_up(lambda: arrays.download(arrays.copy(operator.apply(left, adjoint=True))))
            found, shared = range_plan.once(
                lambda: (factor_corange(arrays.upload(total), is_last), arrays.download(right))
            )
            right = arrays.upload(shared)
            return found

        for _ in range(iterations):
            step(is_last=False)
        last = step(is_last=True)
        assert last is not None
        values, wh = last
        v = arrays.download(right)[:, :rank]
        w, vh = fix_signs(wh[:rank].conj().T, np.ascontiguousarray(v.conj().T))
        return result_of(arrays, arrays.matmul(left, arrays.upload(w)), values[:rank], vh)
