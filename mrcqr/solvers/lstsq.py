"""`lstsq`: its arguments, and which way each problem goes. lstsq_problem.py has the method."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..backend import Array, DType, Operand
from ..base.dense import routine
from ..base.interrupts import guarded
from ..cpu.direct import kernels_of
from ..cpu.products import HostArrays
from ..cpu.transport import file_map
from ..distributed.agreement import together
from ..engine.engine import Engine, follow_device
from ..errors import InputError
from ..inputs.chunked import Chunked
from ..inputs.inspection import describe
from ..inputs.streamed import Streamed
from ..inputs.weights import lift_for
from ..methods.limits import RANK_BY_LAPACK_ROWS
from ..options import Keywords
from .arguments import as_columns, matrix_argument, planned
from .batches import Batch, Batched, is_batchable, over_stack
from .lstsq_batches import of_matrices, of_triangles
from .lstsq_problem import Problem
from .lstsq_results import LstsqResult, require_rule, results, rule_for
from .numerical_rank import in_double
from .projection import LEAST_GROUP
from .ridge import roots_of
from .small_lstsq import REFINED_CONDITION, Solved

_SHORT_ROWS = 2048
_TINY_ENTRIES = 2**13
_DOUBLE = np.dtype(float)
_LARGEST, _SINGULAR_VALUES, _SUBSTITUTE = (routine(name, _DOUBLE) for name in ("lange", "gesdd", "trtrs"))
_BATCHED_ENTRIES = 2**13


@guarded
def lstsq(
    a: Any,
    b: Any,
    rcond: float | None = None,
    *,
    weights: Any = None,
    ridge: Any = None,
    scale: bool | None = None,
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
        Non-negative w of shape (m,), or one for each matrix: minimises the sum of w[i] |a[i] x - b[i]|^2. The
        residuals, rank and s are then those of the weighted problem.
    ridge : float or array_like, optional
        A penalty for x: minimises |a x - b|^2 plus the sum of ridge[j] |x[j]|^2. It is one number, or one for each
        column. The residuals leave the penalty out, and the rank and s stay those of `a`.
    scale
        True takes those of `a` with unit columns, so that units do not matter. False takes those of `a` itself, with
        NumPy's default `rcond`. None is as True, with a `RankWarning` for a column that may be noise.
    stream : stream or int, optional
        The CUDA stream to work on, as for `qr`.
    comm : mpi4py communicator, optional
        With one, `a` and `b` are this rank's rows.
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
    is_plain = comm is None and stream is None and weights is None and not options
    if is_plain and rcond is None and scale is None and ridge is None and (result := _at_once(a, b)) is not None:
        return result
    with together(comm, "lstsq"):
        require_rule(rcond, scale)
        a, (m, n), dtype, stack = matrix_argument(a, "a", options, stacks=comm is None)
        b, rhs_shape, b_dtype = _rhs_argument(b, (*stack, m), options)
        weights = None if weights is None else _weights_argument(weights, (*stack, m))
        roots = roots_of(ridge, n)
    dtype, count = np.promote_types(dtype, b_dtype), math.prod(rhs_shape)
    is_stored = any(isinstance(x, Chunked | Streamed) or file_map(x) is not None for x in (a, b))
    if comm is not None:
        penalty = None if roots is None else roots.tobytes()
        shapes, penalties, stored = zip(*comm.allgather(((n, *rhs_shape), penalty, is_stored)), strict=True)
        if len(set(shapes)) > 1:
            raise InputError(f"the ranks' column counts of a and b differ: {list(shapes)}; make them agree")
        if len(set(penalties)) > 1:
            raise InputError("the ranks differ in their ridge; make them agree")
        is_stored = any(stored)

    is_in_memory = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    if is_plain and is_in_memory and not stack and _is_tiny(m, n + count):  # an engine would be most of the time
        host, rule = HostArrays(dtype), rule_for(rcond, scale, dtype, m, n)
        if fit := Problem(host, a, as_columns(b), dtype, rule, roots=roots).fit_directly():
            return results(host, [fit], dtype, (m, n), rhs_shape, scale, roots is not None)

    groups = max(1, -(-count // max(n, LEAST_GROUP)))
    width = -(-count // groups)
    size = options.get("sketch_size")
    if isinstance(size, int) and size >= n:
        options["sketch_size"] = size * (n + width) // max(n, 1)  # the same margin for the wider matrix
    suits_batches = groups == 1 and is_batchable(stack, m, n) and (m >= n or roots is None)
    hints = {"judges_rank": True, "rhs_count": width, "stacked": suits_batches}
    with planned((m, n + width), dtype, options, comm, a, stream, **hints) as (engine, arrays):
        all_rows = engine.shape[0]
        lift = _Lift(engine)
        if weights is not None:
            weights = arrays.weights(weights, lift)
        rule = rule_for(rcond, scale, dtype, all_rows, n)
        by_rows = groups > 1 and is_stored and n > 0 and isinstance(arrays, HostArrays)
        is_wide = n > max(m, LEAST_GROUP) and engine.options.method == "auto"
        suits_lapack = (groups > 1 or is_wide) and m <= _SHORT_ROWS and not (engine.options.sharded or by_rows)

        def fit_matrix(its_a: Operand, its_b: Operand, own_weights: Operand | None, its_roots: Array | None) -> Solved:
            its_weights = weights if own_weights is None else own_weights
            problem = Problem(arrays, its_a, as_columns(its_b), dtype, rule, its_weights, its_roots, by_rows)
            fit = (suits_lapack and problem.fit_directly()) or problem.fit(engine)
            if fit is None:
                with in_double(engine, a, stream) as (twin, _):
                    fit = replace(problem, a=arrays.read(its_a, "a")).fit(twin)
            assert fit is not None
            return fit

        def fit_batch(matrices: Array) -> Batch[Solved]:
            return Batch((of_matrices if engine.gpu is None else of_triangles)(matrices, n, rule, dtype, roots))

        are_weights_stacked = weights is not None and len(weights.shape) > 1 and bool(stack)
        parts = arrays.source(a, "a"), arrays.read(b, "b")
        is_small = engine.gpu is not None or m * (n + count) <= _BATCHED_ENTRIES
        is_batched = suits_batches and is_small and (roots is None or not lift.powers.any())
        batched = Batched(parts, fit_batch, weights, needs_triangles=False) if is_batched else None
        inputs = (*parts, weights if are_weights_stacked else None, lift.applied(roots, stack))
        fits, shape = over_stack(engine, arrays, fit_matrix, batched, stack, inputs), (*stack, all_rows, n)
        return results(arrays, fits, dtype, shape, rhs_shape, scale, roots is not None, lift.rows, lift.powers)


def _is_tiny(m: int, columns: int) -> bool:
    return 0 < m * columns <= _TINY_ENTRIES and m <= RANK_BY_LAPACK_ROWS


def _at_once(a: Any, b: Any) -> LstsqResult | None:
    """For one small, well-conditioned problem in doubles, where there is nothing to judge or to refine."""
    if not (type(a) is type(b) is np.ndarray and a.ndim == 2 and b.shape == a.shape[:1]):
        return None
    m, n = a.shape
    kernels = kernels_of(m, n + 1, _DOUBLE) if m > n > 0 and _is_tiny(m, n + 1) else None
    if kernels is None or not (kernels.takes(a) and kernels.takes(b)):
        return None
    r = np.empty((n + 1, n + 1), order="F")
    kernels.reflect((a, b[:, None]), r)
    if not _LARGEST("M", r) < 2.0**450:
        return None
    triangle, misfit = r[:n, :n], r.item(-1)
    _, values, _, failed = _SINGULAR_VALUES(triangle, compute_uv=False)
    if failed or not 2.0**-450 < values.item(0) < REFINED_CONDITION * values.item(-1):
        return None
    items = _SUBSTITUTE(triangle, r[:n, n])[0], np.array([misfit * misfit]), n, values
    return LstsqResult._of(items, [triangle], [r[n:, n]], m, "d", has_ridge=False)


def _rhs_argument(b: Any, rows: tuple[int, ...], options: Keywords) -> tuple[Any, tuple[int, ...], DType]:
    """The array, its shape after its rows, and its working type. `rows` is a's shape before its columns."""
    b, shape, dtype = describe(b, "b")
    follow_device(options, b)
    if shape[: len(rows)] != rows or len(shape) > len(rows) + 1:
        wanted = ", ".join(map(str, rows))
        raise InputError(f"b has shape {shape} and a has {rows[-1]} rows; b must have shape {rows} or ({wanted}, k)")
    return b, shape[len(rows) :], dtype


def _weights_argument(weights: Any, rows: tuple[int, ...]) -> Any:
    weights, shape, dtype = describe(weights, "weights")
    if shape not in (rows, rows[-1:]) or dtype.kind == "c":
        raise InputError(f"weights is {dtype} of shape {shape}; it must be real, of shape {rows}")
    return weights


class _Lift:
    """The power of two that keeps each matrix's weights from underflowing its rows. It is the same on all ranks."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.powers: Array = np.zeros((), int)
        self.rows: Array | None = None  # of positive weight

    def __call__(self, largest: Array, counts: Array) -> Array:
        largest, self.rows = self._engine.add_up(lambda: np.stack([largest, counts]))
        self.powers = lift_for(largest)
        return self.powers

    def applied(self, roots: Array | None, stack: tuple[int, ...]) -> Array | None:
        """A ridge's, for each matrix."""
        if roots is None:
            return None
        with np.errstate(over="ignore"):
            lifted = np.minimum(np.ldexp(roots, self.powers[..., None] // 2), 2.0**1000)
        return np.broadcast_to(lifted, (*stack, len(roots)))
