"""`svd`.

With A = Q R and R = U_R S V^H, A = (Q U_R) S V^H. R is known before Q is written, so U_R is folded into the sweep
that would have written Q, and the SVD costs the sweeps of a QR. A wide matrix goes by its transpose.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, Unpack, overload

import numpy as np
from numpy.linalg import svd as stacked_svd

from ..backend import Array, DType, Operand, Transport
from ..base.dense import column_maxima, largest_entry, leading_phases, real_type, singular_values, thin_svd
from ..base.interrupts import guarded
from ..engine.batches import Batch, Batched, over_stack
from ..engine.call import Call
from ..engine.engine import Engine
from ..engine.long_rows import make_leading_positive
from ..engine.stacks import each_matrix, is_ordinary, stacked
from ..errors import InputError
from ..inputs.inspection import is_row_major
from ..methods.limits import safe_size
from ..options import Keywords
from ..plan import Plan, engine_of
from .arguments import exported

Amendment = Callable[[Array, Array], Array]  # from R and its singular values, those to return


class SVDResult(NamedTuple):
    """What `svd` and `randomized_svd` return: `a` is, or is close to, `U * S @ Vh`.

    Examples
    --------
    >>> import mrcqr
    >>> u, s, vh = mrcqr.svd([[0.0, 2.0], [3.0, 0.0], [0.0, 0.0]])
    >>> s
    array([3., 2.])
    """

    U: Any
    S: Any
    Vh: Any


def with_fixed_signs(u: Array, vh: Array, order: Any = "K") -> tuple[Array, Array]:
    """Make the largest entry in each row of V^H positive."""
    if not vh.size:
        return u, vh
    phases = leading_phases(vh if vh.ndim == 2 else vh.reshape(-1, vh.shape[-1]))
    if vh.ndim > 2:
        phases = phases.reshape(*vh.shape[:-2], 1, -1)
    inverses = phases.conj() if vh.dtype.kind == "c" else phases
    return np.multiply(u, phases, order=order), (vh.mT * inverses).mT


def _of_small(a: Array, compute_uv: bool, order: Any = "K") -> tuple[Array, Array, Array]:
    """By LAPACK, of a matrix or a stack on the host. Without `compute_uv`, U and V^H are left empty."""
    if not compute_uv:
        values = singular_values(a) if a.ndim == 2 else stacked_svd(a, compute_uv=False)
        return a[..., :0], values, a[..., :0, :]
    u, values, vh = thin_svd(a) if a.ndim == 2 else stacked_svd(a, full_matrices=False)
    u, vh = with_fixed_signs(u, vh, order)
    return u, values, vh


def decompose(
    engine: Engine, source: Operand, u: Operand | None, amend: Amendment | None = None
) -> tuple[Array, Array]:
    """S and V^H. U is written if there is one."""

    def of_r(r: Array) -> tuple[Array, tuple[Array, Array]]:
        left, values, vh = _of_small(r, compute_uv=u is not None)
        return left, (values if amend is None else amend(r, values), vh)

    found = engine.rotated([source], u, of_r)
    assert found is not None
    return found[1]


def _of_triangles(compute_uv: bool, r: Array) -> Batch[tuple[Array, Array]]:
    left, values, vh = _of_small(r, compute_uv)
    return Batch(list(zip(values, vh, strict=True)), left)


def result_of(arrays: Transport, u: Operand, values: Array, vh: Array) -> SVDResult:
    return SVDResult(arrays.export(u), exported(arrays, values, real_type(u.dtype)), exported(arrays, vh))


@overload
def svd(
    a: Any,
    full_matrices: bool = ...,
    compute_uv: Literal[True] = ...,
    *,
    overwrite_a: bool = ...,
    plan: Plan | None = ...,
    stream: Any = ...,
    comm: Any = ...,
    **options: Unpack[Keywords],
) -> SVDResult: ...


@overload
def svd(
    a: Any,
    full_matrices: bool = ...,
    *,
    compute_uv: Literal[False],
    overwrite_a: bool = ...,
    plan: Plan | None = ...,
    stream: Any = ...,
    comm: Any = ...,
    **options: Unpack[Keywords],
) -> Any: ...


@guarded
def svd(
    a: Any,
    full_matrices: bool = False,
    compute_uv: bool = True,
    *,
    overwrite_a: bool = False,
    plan: Plan | None = None,
    stream: Any = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> Any:
    """The thin SVD, as `numpy.linalg.svd(a, full_matrices=False)`. Fast for tall matrices, and wide ones on the CPU.

    Parameters
    ----------
    a : array_like
        A matrix, or a stack of them.
    full_matrices
        It must be False, unless that makes no difference. `mrcqr.linalg.svd` accepts True.
    compute_uv
        If False, only the singular values are found, and U is never formed.
    overwrite_a
        It is accepted for compatibility with SciPy, but `a` is never overwritten.
    plan
        A `Plan` for the shape of `a`, to reuse in a loop. It carries the options.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`.
    comm : mpi4py communicator or torch.distributed process group, optional
        If a communicator is given, `a` and U are this rank's rows.
    **options
        As for `qr`.

    Returns
    -------
    SVDResult
        `U, S, Vh`, with the largest entry in each row of `Vh` positive. With compute_uv=False, `S` alone.

    Raises
    ------
    InputError
        For NaN or Inf, or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> a = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> u, s, vh = mrcqr.svd(a)
    >>> np.allclose(u * s @ vh, a) and np.allclose(mrcqr.svd(a, compute_uv=False), s)
    True
    """
    with Call("svd", options, comm, stream, engine_of(plan)) as call:
        a, shape, dtype = call.matrix(a, "a", stacks=True)
        if full_matrices and compute_uv and (shape[-2] != shape[-1] or comm is not None):
            raise InputError("mrcqr.svd is the thin SVD; pass full_matrices=False, or use mrcqr.linalg.svd")
        return thin_svd_in(call, a, shape, dtype, compute_uv)


def thin_svd_in(
    call: Call, a: Any, shape: tuple[int, ...], dtype: DType, compute_uv: bool, amend: Amendment | None = None
) -> Any:
    """`svd` of a matrix that the call has described."""
    route = call.find_route(a, shape, dtype, "reduced" if compute_uv else "r")
    dtype, (m, n) = route.job.dtype, route.job.shape
    if route.is_direct and (found := _directly(a, dtype, compute_uv)) is not None:
        return found if compute_uv else found.S

    arrays, stack, k = call.arrays, call.stack, min(route.whole)
    source, u = arrays.source(a, "a"), None
    if route.is_transposed:
        source, u = source.mT, arrays.empty((*stack, k, m)).mT if compute_uv else None
    elif compute_uv:
        u = arrays.empty((*stack, m, k), is_row_major(source))
    batched = Batched([source], partial(_of_triangles, compute_uv))
    try:
        each = over_stack(call, partial(decompose, call.engine, amend=amend), batched, [source], u)
    except InputError:
        if route.is_transposed:
            each_matrix(partial(_refuse_by_columns, call), stack, [source.mT])
        raise
    values = stacked([values for values, _ in each], stack, (k,))
    if u is None:
        return exported(arrays, values, real_type(dtype))
    vh = stacked([vh for _, vh in each], stack, (k, n))
    if not route.is_transposed:
        return result_of(arrays, u, values, vh)
    phases = make_leading_positive(u.mT.reshape(-1, m)).reshape(*stack, 1, k)
    return result_of(arrays, arrays.upload(vh.mT * phases), values, u.mT)


def _refuse_by_columns(call: Call, a: Array) -> None:
    """The engine has seen the transpose, and so has named a row."""
    call.names.refuse_nonfinite(column_maxima(a.astype(call.route.job.dtype, copy=False)))


def _directly(a: Array, dtype: DType, compute_uv: bool) -> SVDResult | None:
    """None if it holds NaN, Inf or extreme entries."""
    a = np.asarray(a, dtype)
    if not (largest_entry(a) < safe_size(a.dtype) if a.ndim == 2 else is_ordinary(a, a.dtype)):
        return None
    return SVDResult._make(_of_small(a, compute_uv, "C" if is_row_major(a) else "F"))
