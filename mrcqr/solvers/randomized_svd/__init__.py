"""`randomized_svd`, by subspace iteration (Halko, Martinsson and Tropp).

A times a random block lies mostly in the span of the leading left singular vectors, and each product with A A^H
sharpens that. A QR after every product keeps rounding from losing the weaker directions. With Q the last basis of the
range, A is close to Q Q^H A, whose SVD comes from that of the tall A^H Q.
"""

from __future__ import annotations

import math
from functools import partial
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np

from ...backend import DType, Operand
from ...base.interrupts import guarded
from ...base.refusals import ColumnNames
from ...engine.call import Call
from ...errors import InputError, InputTypeError
from ...inputs.inspection import require_matrix, working_dtype
from ...methods.limits import GUARANTEE, epsilon, in_range
from ...options import Keywords, require_count
from ..arguments import require_tolerance
from ..operators import Operator, is_dense
from ..svd import SVDResult, result_of, with_fixed_signs
from .products import Multiplier
from .range_finder import grow, is_told_by_difference, rank_for

_LEAST_BLOCK = 16  # columns, from which a random block's estimate of the error is close enough
_SPARE = 2  # times a cap on the rank: random blocks need more columns to keep a tolerance than singular vectors do
# Stands for a CuPy array, so that a GPU operator is given, and returns, those.
_ON_GPU = SimpleNamespace(__cuda_array_interface__=None)


def _described(call: Call, a: Any) -> tuple[Any, tuple[int, ...], DType, object]:
    """The last is an array of the kind that the results take."""
    if is_dense(a):
        a, shape, dtype = call.matrix(a, "a")
        return a, shape, dtype, a
    if not (hasattr(a, "shape") and hasattr(a, "dtype")):
        raise InputTypeError("a needs a shape and a dtype; wrap it in scipy.sparse.linalg.LinearOperator")
    require_matrix(a.shape, "a", stacks=False)
    from_cupy = any(kind.__module__.startswith("cupyx") for kind in type(a).__mro__)
    if from_cupy:  # a sparse matrix lies where its entries do, and an operator does not say
        call.follow(getattr(a, "data", _ON_GPU))
    return a, a.shape, working_dtype(a.dtype, "a"), _ON_GPU if from_cupy else None


@guarded
def randomized_svd(
    a: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    oversamples: int = 10,
    power_iterations: int = 4,
    stream: Any = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> SVDResult:
    """The leading singular triplets, by subspace iteration (Halko, Martinsson and Tropp).

    Parameters
    ----------
    a : array_like
        A dense or sparse matrix, or a linear operator with `shape`, `dtype`, `@` and an adjoint. Products in a wider
        type are rounded to its `dtype`.
    rank
        The number of triplets. With `tol` it is an upper limit, and that many are returned if fewer do not meet `tol`.
    tol
        If it is given, the rank is the smallest for which the Frobenius norm of the error is within `tol` times that of
        `a`.
    oversamples
        The number of extra columns in the subspace. With `tol`, the subspace grows by blocks of this many columns, and
        of at least 16.
    power_iterations
        Each iteration costs two more products with `a`, and helps where the singular values fall slowly.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`. It is the current one while an operator is applied.
    comm : mpi4py communicator or torch.distributed process group, optional
        If a communicator is given, `a` and U are this rank's rows.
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
    >>> len(mrcqr.randomized_svd(a, tol=1e-3).S)
    10
    """
    with Call("randomized_svd", options, comm, stream) as call:
        a, (m, n), dtype, like = _described(call, a)
        require_tolerance("tol", tol)
        rank = None if rank is None and tol is not None else require_count("rank", rank, 1)
        oversamples = require_count("oversamples", oversamples, 0)
        iterations = require_count("power_iterations", power_iterations, 0)
        call.shards.require_same(
            {
                "the number of columns": n,
                "rank": rank,
                "tol": tol,
                "oversamples": oversamples,
                "power_iterations": iterations,
            }
        )
        all_rows = call.count_rows(m)
        most = min(all_rows, n)
        if rank is not None and rank > most:
            raise InputError(f"rank is {rank} but a is {all_rows} x {n}; ask for at most {most}")
        width = most if rank is None else min(rank + oversamples, most)
        block = width if tol is None else min(max(oversamples, _LEAST_BLOCK), most)
        call.names, call.may_be_unchecked = ColumnNames("a times a block"), tol is None
        call.find_route(like, (m, block), dtype, may_be_lazy=tol is None)  # a growing basis stays in memory

        arrays = call.arrays
        products = Multiplier(call, Operator(a, "a", arrays, dtype, (m, n), rounds=True), n)
        if tol is None and (found := products.with_one_wait(iterations)) is not None:
            left, values, wh, right = found
        elif tol is None:
            left = products.subspace(width, iterations)
            values, wh, right = products.svd_of_adjoint(left)
        else:
            tol = max(tol, GUARANTEE * epsilon(dtype))
            left, error = _to_tolerance(products, iterations, tol, _SPARE * width + block, most)
            values, wh, right = products.svd_of_adjoint(left)
            rank = min(call.shards.once(partial(rank_for, values, error, tol)), rank or most)
        v = arrays.download(right)[:, :rank]
        w, vh = with_fixed_signs(wh[:rank].conj().T, np.ascontiguousarray(v.conj().T))
        u = arrays.matmul(left, arrays.upload(w)) if rank else arrays.empty((m, 0))
        return result_of(arrays, u, values[:rank], vh)


def _to_tolerance(products: Multiplier, iterations: int, tol: float, enough: int, room: int) -> tuple[Operand, float]:
    """A basis and its error. It spans A's whole range, of `room` columns, if blocks come too close to that."""
    call, norm = products.call, None
    block, dtype = call.route.shape[1], call.route.job.dtype
    # One iteration then only undoes the random block's conditioning.
    whole = partial(products.subspace, room, int(room == products.n))
    if block == room:
        return whole(), 0.0
    if is_told_by_difference(tol, epsilon(dtype)):
        size = math.sqrt(call.shards.add_up(products.operator.squared_norm))
        norm = size if in_range(size, size, dtype, squared=True) else None
    basis, columns, error = grow(products, iterations, tol, norm, enough, room)
    return (whole(), 0.0) if math.isnan(error) else (basis[:, :columns], error)
