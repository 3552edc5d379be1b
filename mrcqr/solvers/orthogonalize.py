"""`orthogonalize`: block Gram-Schmidt, repeated until a round cancels nothing."""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..backend import Array, Arrays, Operand
from ..dense import cholesky_factor, condition_number, equilibrate, multiply_triangles, wide
from ..distributed.agreement import together
from ..engine import Engine
from ..errors import AccuracyError, InputError, InputTypeError
from ..interrupts import guarded
from ..methods.limits import PROMISE, epsilon
from ..operands import is_row_major, require_fit, working_dtype
from ..options import Keywords
from ..plan import Plan
from .arguments import matrix_argument, naming, planned, session
from .operators import Operator

_MOST_ROUNDS = 6
_SETTLED = 0.25  # a round that removes less than this share of what it leaves cannot amplify the basis's errors
_FILL = 4  # in eps: the weight of the random directions that replace those lost in the span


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
    with ExitStack() as stack:
        engine = stack.enter_context(planned(shape, dtype, options, comm)) if plan is None else plan._engine
        arrays = stack.enter_context(session(engine, block))
        dtype = engine.backend.dtype
        source = arrays.read(block, "block")
        require_fit(source, shape if plan is None else plan.shape, dtype, "block")
        known = arrays.empty((shape[0], 0), True) if basis is None else arrays.read(basis, "basis")
        require_fit(known, known.shape, dtype, "basis")
        metric = None if inner is None else Operator(inner, "inner", arrays, dtype, (shape[0], shape[0]))
        with naming("block" if basis is None else "block or basis"):
            q, r, c = _Orthogonalizer(engine, arrays, metric).run(source, known)
        return arrays.export(q), arrays.export(arrays.upload(r)), arrays.export(arrays.upload(c))


class _Orthogonalizer:
    def __init__(self, engine: Engine, arrays: Arrays, metric: Operator | None) -> None:
        self._engine, self._arrays, self._metric = engine, arrays, metric
        self._once = engine.backend.once
        self._eps = epsilon(engine.backend.dtype)

    def _inner(self, left: Operand, right: Operand) -> Array:
        def local() -> Array:
            product = self._arrays.inner(left, right if self._metric is None else self._metric.apply(right))
            return product.astype(wide(product.dtype), copy=False)

        return self._engine.add_up(local)

    def _normalize(self, source: Operand, q: Operand) -> Array:
        """source = q r. A Euclidean QR first leaves the Gram matrix in M no worse conditioned than M."""
        r = self._engine.triangle([source], q)
        if self._metric is None or not r.size:
            return r
        for _ in range(_MOST_ROUNDS):
            gram = self._inner(q, q)
            r, factor, settled = self._once(partial(_metric_step, gram, r, self._eps))
            self._arrays.substitute(q, factor)
            if settled:
                return r
        raise AccuracyError("inner is too ill conditioned to orthogonalize in; scale it or use double precision")

    def run(self, block: Operand, basis: Operand) -> tuple[Operand, Array, Array]:
        arrays = self._arrays
        m, n = self._engine.backend.shape
        k = self._agreed_width(basis)
        if k + n > m:
            raise InputError(f"{k} + {n} orthonormal columns do not fit in {m} rows; pass fewer columns")
        q = arrays.empty(block.shape, is_row_major(block))
        c = np.zeros((k, n), wide(q.dtype))
        if not k or not n:
            return q, self._normalize(block, q), c
        rest, r = arrays.copy(block), np.eye(n)
        for round_ in range(_MOST_ROUNDS):
            overlap = self._inner(basis, rest)
            arrays.accumulate(rest, basis, -overlap)
            step = self._normalize(rest, q)
            removed, left = self._once(partial(_shares, overlap, step))
            if round_ and left < PROMISE * self._eps:
                # Even the rounding errors lay in the span. `rest` had unit columns, so this moves it by a few eps.
                self._normalize(self._random(block.shape, round_), q)
                arrays.accumulate(rest, q, _FILL * self._eps * np.eye(n))
                step = self._normalize(rest, q)
            c, r = self._once(partial(_combine, c, r, overlap, step))
            if removed <= _SETTLED * left and left >= PROMISE * self._eps:
                return q, r, c
            rest, q = q, rest
        raise AccuracyError("the block cannot be made orthogonal to the basis; check that the basis is orthonormal")

    def _agreed_width(self, basis: Operand) -> int:
        """A reduction of that length, so that ranks whose bases differ in width are refused, not left waiting."""
        return len(self._engine.add_up(lambda: np.zeros(basis.shape[1])))

    def _random(self, shape: tuple[int, ...], round_: int) -> Operand:
        engine = self._engine
        rank = 0 if engine.comm is None else engine.comm.Get_rank()
        return self._arrays.upload(np.random.default_rng([engine.options.seed, rank, round_]).standard_normal(shape))


def _shares(overlap: Array, step: Array) -> tuple[float, float]:
    """For columns of unit norm: the norm of what a round removed, and the least singular value of what it left."""
    unit = equilibrate(np.vstack([overlap, step]))[0]
    return float(np.linalg.norm(unit[: len(overlap)], 2)), float(np.linalg.norm(unit[len(overlap) :], -2))


def _combine(c: Array, r: Array, overlap: Array, step: Array) -> tuple[Array, Array]:
    return c + overlap @ r, multiply_triangles(step, r)


def _metric_step(gram: Array, r: Array, eps: float) -> tuple[Array, Array, bool]:
    factor = cholesky_factor(gram, 0.0)
    symmetric = np.isfinite(gram).all() and np.abs(gram - gram.conj().T).max() <= math.sqrt(eps) * np.abs(gram).max()
    if not symmetric or not np.isfinite(factor).all():
        raise InputError("inner is not Hermitian positive definite to working precision; pass one that is")
    return multiply_triangles(factor, r), factor, condition_number(factor, equilibrated=True) <= 2
