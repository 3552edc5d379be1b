"""`randomized_svd`, by subspace iteration (Halko, Martinsson and Tropp).

A times a random block lies mostly in the span of the leading left singular vectors, and each product with A A^H
sharpens that. A QR after every product keeps rounding from losing the weaker directions. With Q the last basis of the
range, A is close to Q Q^H A, whose SVD comes from that of the tall A^H Q.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np

from ..backend import Array, Arrays, DType, Operand, T
from ..base.interrupts import Finally, guarded
from ..distributed.agreement import together
from ..engine.engine import Engine, follow_device
from ..errors import InputError, InputTypeError
from ..inputs.chunked import Chunked
from ..inputs.inspection import is_row_major, require_matrix, working_dtype
from ..methods.limits import GUARANTEE, epsilon, in_range
from ..options import Keywords, parse_seed, require_count
from .arguments import Call, matrix_argument, naming, new_engine, planned, require_tolerance
from .operators import Operator, is_dense
from .range_finder import grow, is_told_by_difference, rank_for
from .svd import SVDResult, decompose, fix_signs, result_of

_LEAST_BLOCK = 16  # columns, from which a random block's estimate of the error is close enough
_SPARE = 2  # times a cap on the rank: random blocks need more columns to keep a tolerance than singular vectors do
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
    rank: int | None = None,
    *,
    tol: float | None = None,
    oversamples: int = 10,
    power_iterations: int = 4,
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
        How many triplets; with `tol`, how many at most, and how many if fewer do not keep it.
    tol
        Find the rank: the least for which the Frobenius norm of the error is within `tol` times that of `a`.
    oversamples
        Further columns in the subspace. With `tol`, it grows by blocks of so many, and at least 16.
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
    >>> len(mrcqr.randomized_svd(a, tol=1e-3).S)
    10
    """
    with together(comm, "randomized_svd"):
        a, (m, n), dtype, like = _described(a, options)
        rank = _require_goal(rank, tol)
        if tol is not None and isinstance(like, Chunked):  # the basis grows in memory, so A is streamed past it
            like = None
        oversamples = require_count("oversamples", oversamples, 0)
        iterations = require_count("power_iterations", power_iterations, 0)
        seed = parse_seed(options.get("seed", 0))
    all_rows = m
    if comm is not None:
        rows, seeds, given = zip(*comm.allgather((m, seed, (n, rank, tol, oversamples, iterations))), strict=True)
        if len(set(given)) > 1:
            raise InputError(
                "the ranks differ in their columns, rank, tol, oversamples or power_iterations; make them agree"
            )
        all_rows, seed = sum(rows), seeds[0]
    options["seed"], most = seed, min(all_rows, n)
    if rank is not None and rank > most:
        raise InputError(f"rank is {rank} but a is {all_rows} x {n}; ask for at most {most}")
    width = most if rank is None else min(rank + oversamples, most)
    block = width if tol is None else min(max(oversamples, _LEAST_BLOCK), most)

    with planned((m, block), dtype, options, comm, like) as (range_plan, arrays), naming("a times a block"):
        with together(comm):
            operator = Operator(a, "a", arrays, dtype, (m, n), rounds=True)
        products = _Products(operator, range_plan, arrays, n, options, like)
        if tol is None:
            left = products.subspace(width, iterations)
            values, wh, right = products.svd_of_adjoint(left)
        else:
            tol = max(tol, GUARANTEE * epsilon(dtype))
            left, error = _to_tolerance(products, iterations, tol, _SPARE * width + block, most)
            values, wh, right = products.svd_of_adjoint(left)
            rank = min(range_plan.once(lambda: rank_for(values, error, tol)), rank or most)
        v = arrays.download(right)[:, :rank]
        w, vh = fix_signs(wh[:rank].conj().T, np.ascontiguousarray(v.conj().T))
        u = arrays.matmul(left, arrays.upload(w)) if rank else arrays.empty((m, 0))
        return result_of(arrays, u, values[:rank], vh)


def _require_goal(rank: int | None, tol: float | None) -> int | None:
    require_tolerance("tol", tol)
    if tol is not None and tol < 0:
        raise InputError(f"tol must not be negative, not {tol}")
    return None if rank is None and tol is not None else require_count("rank", rank, 1)


class _Products:
    """A's and its adjoint's, made orthonormal. A's rows may be spread over ranks, each of which gets all of A^H's."""

    def __init__(
        self, operator: Operator, plan: Engine, arrays: Arrays, n: int, options: Keywords, like: object
    ) -> None:
        self.operator, self.plan, self.arrays = operator, plan, arrays
        self.n, self._options, self._like = n, options, like
        self._rng = np.random.default_rng(plan.options.seed)

    def random(self, width: int) -> Operand:
        with together(self.plan.comm):
            return self.arrays.upload(self._rng.standard_normal((self.n, width)))

    def image(self, right: Operand) -> Operand:
        with together(self.plan.comm):
            return self.operator.apply(right)

    @contextmanager
    def corange(self, width: int) -> Iterator[Engine]:
        with together(self.plan.comm):
            engine = new_engine((self.n, width), self.plan.dtype, self._options)
        with Finally(engine.discard):
            yield engine

    def of_adjoint(self, engine: Engine, left: Operand, job: Callable[[Operand, Operand], T]) -> tuple[T, Operand]:
        """job(A^H left, an array of that shape to write to), and that array."""
        arrays, plan = self.arrays, self.plan

        def run(image: Operand) -> tuple[T, Operand]:
            # Under Dask the image is a NumPy array, and `empty` would give a lazy one with A's rows.
            right = np.empty(image.shape, plan.dtype) if isinstance(image, np.ndarray) else arrays.empty(image.shape)
            with Call(engine, self._like, owned=False):
                return job(image, right), right

        if plan.comm is None:
            return run(self.operator.apply(left, adjoint=True))
        total = plan.add_up(lambda: arrays.download(arrays.copy(self.operator.apply(left, adjoint=True))))

        def on_one_rank() -> tuple[T, Array]:
            found, right = run(arrays.upload(total))
            return found, arrays.download(right)

        found, shared = plan.once(on_one_rank)
        return found, arrays.upload(shared)

    def sharpened(self, corange: Engine, left: Operand) -> Operand:
        """A times a basis of A^H left."""

        def factor(image: Operand, right: Operand) -> None:
            corange.factor([image], right)

        return self.image(self.of_adjoint(corange, left, factor)[1])

    def subspace(self, width: int, iterations: int) -> Operand:
        plan = self.plan
        shape = (plan.local_shape[0], width)
        with ExitStack() as engines:
            if shape != plan.local_shape:
                plan, _ = engines.enter_context(planned(shape, plan.dtype, self._options, plan.comm, self._like))
            corange, image = engines.enter_context(self.corange(width)), self.image(self.random(width))
            with together(plan.comm):
                left = self.arrays.empty(shape, is_row_major(image))
            plan.factor([image], left)
            for _ in range(iterations):
                plan.factor([self.sharpened(corange, left)], left)
        return left

    def svd_of_adjoint(self, left: Operand) -> tuple[Array, Array, Operand]:
        """A^H left = V S W^H, so that A is close to (left W) S V^H. Returns S, W^H and V."""
        with self.corange(left.shape[1]) as corange:
            (values, wh), right = self.of_adjoint(corange, left, partial(decompose, corange))
        return values, wh, right


def _to_tolerance(products: _Products, iterations: int, tol: float, enough: int, room: int) -> tuple[Operand, float]:
    """A basis and its error. It spans A's whole range, of `room` columns, if blocks come too close to that."""
    plan, norm, block = products.plan, None, products.plan.shape[1]
    # One iteration then only undoes the random block's conditioning.
    whole = partial(products.subspace, room, int(room == products.n))
    if block == room:
        return whole(), 0.0
    if is_told_by_difference(tol, epsilon(plan.dtype)):
        squares = float(plan.add_up(products.operator.squared_norm))
        norm = (
            math.sqrt(squares) if in_range(math.sqrt(squares), math.sqrt(squares), plan.dtype, squared=True) else None
        )
    with products.corange(block) as corange:
        basis, columns, error = grow(
            plan,
            products.arrays,
            lambda: products.image(products.random(block)),
            partial(products.sharpened, corange),
            lambda q: products.of_adjoint(corange, q, lambda image, right: corange.triangle([image], right)[0])[0],
            iterations,
            tol,
            norm,
            enough,
            room,
        )
    return (whole(), 0.0) if math.isnan(error) else (basis[:, :columns], error)
