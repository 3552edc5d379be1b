"""`lstsq`: its arguments. reduce.py takes one problem to a triangle, and solve.py from there to x."""

from __future__ import annotations

import math
from typing import Any, Unpack

import numpy as np

from ...backend import Array, Operand
from ...base.interrupts import guarded
from ...base.shards import Shards
from ...engine.batches import Batch, Batched, over_stack
from ...engine.call import Call
from ...errors import InputError
from ...inputs.inspection import describe
from ...inputs.weights import lift_for
from ...options import Keywords
from ...plan import Plan, engine_of
from ..arguments import as_columns
from .easy import if_easy
from .reduce import Problem
from .result import LstsqResult, require_rule, results, rule_for
from .ridge import roots_of
from .solve import Solved
from .stack import of_matrices, of_triangles
from .wide import of_least_norm


@guarded
def lstsq(
    a: Any,
    b: Any,
    rcond: float | None = None,
    *,
    weights: Any = None,
    ridge: Any = None,
    scale: bool | None = None,
    plan: Plan | None = None,
    stream: Any = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> LstsqResult:
    """Solve min |a x - b|, returning `x, residuals, rank, s` as `numpy.linalg.lstsq` does.

    Parameters
    ----------
    a : array_like
        A matrix (m, n), or a stack of them.
    b : array_like
        A vector (m,), or right-hand sides (m, k); for a stack, with the same leading axes.
    rcond
        Singular values below `rcond` times the largest count as zero, and x is then the solution of least norm.
    weights : array_like, optional
        Non-negative weights w of shape (m,), or one such vector for each matrix. The fit minimises the sum of w[i]
        |a[i] x - b[i]|^2. The residuals, rank and s are then those of the weighted problem.
    ridge : float or array_like, optional
        A penalty on x. The fit minimises |a x - b|^2 plus the sum of ridge[j] |x[j]|^2. It is one number, or one for
        each column. The residuals leave the penalty out, and the rank and s stay those of `a`.
    scale
        This says which singular values decide the rank. True scales the columns of `a` to unit norm first, so that
        their units do not matter. False does not scale them, and uses NumPy's default `rcond`. None acts as True, and
        also gives a `RankWarning` for a column that may be noise.
    plan
        A `Plan` for the shape of `a`, to reuse in a loop. It carries the options.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`.
    comm : mpi4py communicator or torch.distributed process group, optional
        If a communicator is given, `a` and `b` are this rank's rows.
    **options
        As for `qr`.

    Returns
    -------
    LstsqResult
        It unpacks as `x, residuals, rank, s`, and has x's `covariance` and `standard_errors`. x is (n,) or (n, k). The
        residuals are each right-hand side's sum of squares; they are empty (NaN in a stack) unless there is a ridge,
        or the rank is n and m > n. The rank is an int, or for a stack an array; s holds the singular values of `a`.

    Raises
    ------
    InputError
        For NaN or Inf, or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> t = np.linspace(0, 1, 1000)
    >>> x, residuals, rank, s = mrcqr.lstsq(np.vander(t, 2), 3 * t + 1)
    >>> x.round(6), rank
    (array([3., 1.]), 2)
    """
    with Call("lstsq", options, comm, stream, engine_of(plan)) as call:
        if rcond is not None or scale is not None:
            require_rule(rcond, scale)
        a, shape, dtype = call.matrix(a, "a", stacks=True)
        b, b_shape, b_dtype = call.describe(b, "b")
        rows = shape[:-1]
        rhs_shape = () if b_shape == rows else _after_its_rows(b_shape, rows)
        if b_dtype is not dtype:
            dtype = np.promote_types(dtype, b_dtype)
        if weights is not None:
            weights = _weights_argument(weights, rows)
        if (roots := roots_of(ridge, shape[-1])) is not None:
            call.shards.require_same({"the root of the ridge": roots.tolist()})
        route = call.find_route(a, shape, dtype, rhs=math.prod(rhs_shape), has_ridge=roots is not None)

        m, n, dtype = route.whole[0], shape[-1], route.job.dtype
        rule = rule_for(rcond, scale, dtype, m, n)
        if route.is_lone_fit and weights is None and (result := if_easy(route, a, b, rule)) is not None:
            return result

        arrays = call.arrays
        lift, a, b = _Lift(call.shards), arrays.source(a, "a"), arrays.read(b, "b")
        if weights is not None:
            weights = arrays.weights(weights, lift)
        if call.stack:
            fits = _of_a_stack(Problem(call, a, b, dtype, rule, weights, roots), lift)
        else:
            b = as_columns(b)
            is_transposed = route.is_transposed and weights is None
            fit = of_least_norm(call, a, b, rule) if is_transposed else None
            fits = [fit or Problem(call, a, b, dtype, rule, weights, lift.applied(roots, ())).fit()]
        shape = (*call.stack, m, n)
        return results(arrays, fits, dtype, shape, rhs_shape, scale, roots is not None, lift.rows, lift.powers)


def _of_a_stack(stack: Problem, lift: _Lift) -> list[Solved]:
    call, weights, roots = stack.call, stack.weights, stack.roots

    def fit_matrix(a: Operand, b: Operand, own_weights: Operand | None, own_roots: Array | None) -> Solved:
        its_weights = weights if own_weights is None else own_weights
        return Problem(call, a, as_columns(b), stack.dtype, stack.rule, its_weights, own_roots).fit()

    def fit_batch(matrices: Array) -> Batch[Solved]:
        small_end = of_triangles if call.route.backend == "cuda" else of_matrices
        return Batch(small_end(matrices, stack.a.shape[-1], stack.rule, stack.dtype, roots))

    has_one_ridge = roots is None or lift.powers is None
    batched = Batched((stack.a, stack.b), fit_batch, weights, needs_triangles=False) if has_one_ridge else None
    stacked_weights = weights if weights is not None and len(weights.shape) > 1 else None
    return over_stack(call, fit_matrix, batched, (stack.a, stack.b, stacked_weights, lift.applied(roots, call.stack)))


def _after_its_rows(shape: tuple[int, ...], rows: tuple[int, ...]) -> tuple[int, ...]:
    """Of b's shape. `rows` is a's shape before its columns."""
    if shape[: len(rows)] != rows or len(shape) > len(rows) + 1:
        wanted = ", ".join(map(str, rows))
        raise InputError(f"b has shape {shape} and a has {rows[-1]} rows; b must have shape {rows} or ({wanted}, k)")
    return shape[len(rows) :]


def _weights_argument(weights: Any, rows: tuple[int, ...]) -> Any:
    weights, shape, dtype = describe(weights, "weights")
    if shape not in (rows, rows[-1:]) or dtype.kind == "c":
        raise InputError(f"weights is {dtype} of shape {shape}; it must be real, of shape {rows}")
    return weights


class _Lift:
    """The power of two that keeps each matrix's weights from underflowing its rows."""

    powers: Array | None = None  # unless all are zero
    rows: Array | None = None  # of positive weight

    def __init__(self, shards: Shards) -> None:
        self._shards = shards

    def __call__(self, largest: Array, counts: Array) -> Array:
        largest, self.rows = self._shards.add_up(lambda: np.stack([largest, counts]))
        powers = lift_for(largest)
        self.powers = powers if powers.any() else None
        return powers

    def applied(self, roots: Array | None, stack: tuple[int, ...]) -> Array | None:
        """A ridge's, for each matrix."""
        if roots is None:
            return None
        if self.powers is not None:
            with np.errstate(over="ignore"):
                roots = np.minimum(np.ldexp(roots, self.powers[..., None] // 2), 2.0**1000)
        return np.broadcast_to(roots, (*stack, roots.shape[-1]))
