"""`svd` and `randomized_svd`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..backend import Array, Arrays, Operand
from ..dense import largest_entry, real_type, thin_svd, wide
from ..engine import Engine
from ..errors import InputError, InputTypeError
from ..inputs.arrays import is_row_major, require_matrix, working_dtype
from ..interrupts import Finally, guarded
from ..methods.limits import safe_size
from ..options import Keywords, follow_device, parse_seed, require_count
from .arguments import Call, matrix_argument, naming, new_engine, planned
from .operators import Operator, is_dense

_TINY_ENTRIES = 512
# Stands for a CuPy array, so that a GPU operator is given, and returns, those.
_ON_GPU = SimpleNamespace(__cuda_array_interface__=None)


class SVDResult(NamedTuple):
    U: Any
    S: Any
    Vh: Any


def _left_vectors(engine: Engine, source: Operand, u: Operand) -> tuple[Array, Array]:
    """Write U = Q U_R in the sweep that would have written Q. Returns S and V^H."""
    found: list[Array] = []

    def rotate(r: Array) -> Array:
        left, *found[:] = thin_svd(np.asarray(r, wide(r.dtype)))
        return left

    engine.factor([source], u, rotate=rotate)
    return found[0], found[1]


def _result(arrays: Arrays, u: Operand, values: Array, vh: Array) -> SVDResult:
    return SVDResult(*map(arrays.export, (u, arrays.upload(values, real_type(u.dtype)), arrays.upload(vh))))


@guarded
def svd(a: Any, **options: Unpack[Keywords]) -> SVDResult:
    """The thin SVD, as `numpy.linalg.svd(a, full_matrices=False)`. Fast for tall matrices."""
    a, shape, dtype = matrix_argument(a, "a", options)
    if (
        not options
        and 0 < shape[0] * shape[1] <= _TINY_ENTRIES
        and largest_entry(whole := np.asarray(a, dtype)) < safe_size(dtype)
    ):
        u, values, vh = thin_svd(whole)  # an engine would be most of the time
        return SVDResult(np.asarray(u, order="C" if is_row_major(a) else "F"), values, vh)
    with planned(shape, dtype, options, None, a) as (engine, arrays):
        source = arrays.read(a, "a")
        u = arrays.empty((shape[0], min(shape)), is_row_major(source))
        return _result(arrays, u, *_left_vectors(engine, source, u))


@guarded
def randomized_svd(
    a: Any, rank: int, *, oversamples: int = 10, power_iterations: int = 4, **options: Unpack[Keywords]
) -> SVDResult:
    """The leading `rank` singular triplets, by subspace iteration (Halko, Martinsson and Tropp).

    `a` is a dense or sparse matrix, or a linear operator with `shape`, `dtype`, `@` and an adjoint.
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
        u = arrays.matmul(left, arrays.upload(wh[:rank].conj().T), False)
        return _result(arrays, u, values[:rank], np.ascontiguousarray(arrays.download(right)[:, :rank].conj().T))
