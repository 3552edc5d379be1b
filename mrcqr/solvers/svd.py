"""`svd` and `randomized_svd`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, Unpack, overload

import numpy as np

from ..backend import Array, Arrays, Operand
from ..dense import largest_entry, real_type, singular_values, thin_svd, wide
from ..engine import Engine
from ..errors import InputError, InputTypeError
from ..inputs.arrays import is_row_major, require_matrix, working_dtype
from ..interrupts import Finally, guarded
from ..methods.limits import safe_size
from ..options import Keywords, follow_device, parse_seed, require_count
from .arguments import Call, matrix_argument, naming, new_engine, planned
from .operators import Operator, is_dense

_TINY_ENTRIES = 512
_NEAR_TIE = 0.99
# Stands for a CuPy array, so that a GPU operator is given, and returns, those.
_ON_GPU = SimpleNamespace(__cuda_array_interface__=None)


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


def _fix_signs(u: Array, vh: Array) -> tuple[Array, Array]:
    """Make the largest entry in each row of V^H positive. Near ties go to the first, or rounding would decide them."""
    if not vh.size:
        return u, vh
    sizes = np.abs(vh)
    leading = (sizes >= _NEAR_TIE * sizes.max(axis=-1, keepdims=True)).argmax(axis=-1, keepdims=True)
    phases = np.sign(np.take_along_axis(vh, leading, axis=-1))
    return u * phases.swapaxes(-1, -2), vh * phases.conj()


def _left_vectors(engine: Engine, source: Operand, u: Operand) -> tuple[Array, Array]:
    """Write U = Q U_R in the sweep that would have written Q. Returns S and V^H."""
    found: list[Array] = []

    def rotate(r: Array) -> Array:
        left, values, vh = thin_svd(np.asarray(r, wide(r.dtype)))
        left, vh = _fix_signs(left, vh)
        found[:] = values, vh
        return left

    engine.rotated([source], u, rotate)
    return found[0], found[1]


def _result(arrays: Arrays, u: Operand, values: Array, vh: Array) -> SVDResult:
    return SVDResult(*map(arrays.export, (u, arrays.upload(values, real_type(u.dtype)), arrays.upload(vh))))


@overload
def svd(
    a: Any,
    full_matrices: bool = ...,
    compute_uv: Literal[True] = ...,
    *,
    overwrite_a: bool = ...,
    **options: Unpack[Keywords],
) -> SVDResult: ...


@overload
def svd(
    a: Any,
    full_matrices: bool = ...,
    *,
    compute_uv: Literal[False],
    overwrite_a: bool = ...,
    **options: Unpack[Keywords],
) -> Any: ...


@guarded
def svd(
    a: Any,
    full_matrices: bool = False,
    compute_uv: bool = True,
    *,
    overwrite_a: bool = False,
    **options: Unpack[Keywords],
) -> Any:
    """The thin SVD, as `numpy.linalg.svd(a, full_matrices=False)`. Fast for tall matrices.

    Parameters
    ----------
    a : a matrix.
    full_matrices : must be False, unless it makes no difference; `mrcqr.linalg.svd` takes True.
    compute_uv : if False, only the singular values are found, and U is never formed.
    overwrite_a : accepted as SciPy spells it; `a` is left as it is.
    **options : as for `qr`.

    Returns
    -------
    SVDResult : `U, S, Vh`, with the largest entry in each row of `Vh` positive. With compute_uv=False, `S` alone.

    Raises
    ------
    InputError : for NaN or Inf, or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> a = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> u, s, vh = mrcqr.svd(a)
    >>> np.allclose(u * s @ vh, a) and np.allclose(mrcqr.svd(a, compute_uv=False), s)
    True
    """
    a, shape, dtype = matrix_argument(a, "a", options)
    if full_matrices and compute_uv and shape[0] != shape[1]:
        raise InputError("mrcqr.svd is the thin SVD; pass full_matrices=False, or use mrcqr.linalg.svd")
    if (
        not options
        and 0 < shape[0] * shape[1] <= _TINY_ENTRIES
        and largest_entry(whole := np.asarray(a, dtype)) < safe_size(dtype)
    ):  # an engine would be most of the time
        if not compute_uv:
            return singular_values(whole)
        u, values, vh = thin_svd(whole)
        u, vh = _fix_signs(u, vh)
        return SVDResult(np.asarray(u, order="C" if is_row_major(a) else "F"), values, vh)
    with planned(shape, dtype, options, None, a, mode="reduced" if compute_uv else "r") as (engine, arrays):
        source = arrays.read(a, "a")
        if not compute_uv:
            values = singular_values(np.asarray(engine.triangle([source], None), wide(dtype)))
            return arrays.export(arrays.upload(values, real_type(dtype)))
        u = arrays.empty((shape[0], min(shape)), is_row_major(source))
        return _result(arrays, u, *_left_vectors(engine, source, u))


@guarded
def randomized_svd(
    a: Any, rank: int, *, oversamples: int = 10, power_iterations: int = 4, **options: Unpack[Keywords]
) -> SVDResult:
    """The leading `rank` singular triplets, by subspace iteration (Halko, Martinsson and Tropp).

    Parameters
    ----------
    a : a dense or sparse matrix, or a linear operator with `shape`, `dtype`, `@` and an adjoint.
    rank : how many triplets.
    oversamples : further columns in the subspace.
    power_iterations : each costs two more products with `a`, and helps where the singular values fall slowly.
    **options : as for `qr`.

    Returns
    -------
    SVDResult : `U, S, Vh`, with the largest entry in each row of `Vh` positive.

    Raises
    ------
    InputError : for NaN or Inf, a rank above min(m, n), or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np, scipy.sparse
    >>> a = scipy.sparse.diags_array(0.5 ** np.arange(300.0))
    >>> mrcqr.randomized_svd(a, 3).S.round(6)
    array([1.  , 0.5 , 0.25])
    """
    if is_dense(a):
        a, (m, n), dtype = matrix_argument(a, "a", options)
        like = a
    else:
        if not (hasattr(a, "shape") and hasattr(a, "dtype")):
            raise InputTypeError("a needs a shape and a dtype; wrap it in scipy.sparse.linalg.LinearOperator")
        require_matrix(a.shape, "a", stacks=False)
        (m, n), dtype = a.shape, working_dtype(a.dtype, "a")
        from_cupy = any(kind.__module__.startswith("cupyx") for kind in type(a).__mro__)
        like = _ON_GPU if from_cupy else None
        follow_device(options, "cuda" if from_cupy else "cpu")
    rank = require_count("rank", rank, 1)
    if rank > min(m, n):
        raise InputError(f"rank is {rank} but a is {m} x {n}; ask for at most {min(m, n)}")
    width = min(rank + require_count("oversamples", oversamples, 0), m, n)
    iterations = require_count("power_iterations", power_iterations, 0)
    options["seed"] = seed = parse_seed(options.get("seed", 0))

    corange_plan = new_engine((n, width), dtype, options)
    with (
        Finally(corange_plan.discard),
        planned((m, width), dtype, options, None, like) as (range_plan, arrays),
        naming("a times a block"),
    ):
        operator = Operator(a, "a", arrays, dtype, (m, n))
        right = arrays.upload(np.random.default_rng(seed).standard_normal((n, width)))
        left = None
        for remaining in reversed(range(iterations + 1)):
            image = operator.apply(right)
            left = arrays.empty((m, width), is_row_major(image)) if left is None else left
            range_plan.factor([image], left)
            image = operator.apply(left, adjoint=True)
            with Call(corange_plan, like, owned=False):
                if remaining:
                    corange_plan.factor([image], right)
                else:  # A^H Q = V S W^H, so A is close to (Q W) S V^H
                    values, wh = _left_vectors(corange_plan, image, right)
        w, vh = _fix_signs(wh[:rank].conj().T, np.ascontiguousarray(arrays.download(right)[:, :rank].conj().T))
        return _result(arrays, arrays.matmul(left, arrays.upload(w), False), values[:rank], vh)
