"""`lstsq`: the R factor of [A b] holds R, Q^H b and the residual norms, so Q is never formed."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack, cast

import numpy as np

from ..backend import Array, Arrays, DType, Operand
from ..base.dense import Reflectors, column_maxima, largest_entry, real_type, wide
from ..base.interrupts import guarded
from ..base.strided import spans
from ..cpu.host_arrays import HostArrays, file_map
from ..distributed.agreement import together
from ..engine.engine import Engine, follow_device
from ..engine.stacks import stacked
from ..errors import InputError, InputTypeError, RankWarning
from ..inputs.chunked import Chunked
from ..inputs.inspection import describe
from ..inputs.streamed import Streamed
from ..inputs.weights import lift_for
from ..methods.limits import epsilon, safe_size
from ..options import Keywords
from .arguments import as_columns, matrix_argument, planned, require_tolerance
from .batches import Batch, factored, over_stack
from .numerical_rank import Rule, in_double
from .projection import LEAST_GROUP, Projection, of_rows
from .small_lstsq import Judged, Solved, is_fitted, solve, solve_batched

_SHORT_ROWS = 2048
_TINY_ENTRIES = 1024
_BATCHED_ENTRIES = 4096
_MOST_STEPS = 3


@guarded
def lstsq(
    a: Any,
    b: Any,
    rcond: float | None = None,
    *,
    weights: Any = None,
    scale: bool | None = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> tuple[Any, Any, Any, Any]:
    """Solve min |a x - b|, returning `x, residuals, rank, s` as `numpy.linalg.lstsq` does.

    Parameters
    ----------
    a : a matrix (m, n), or a stack of them.
    b : a vector (m,), or right-hand sides (m, k); for a stack, with the same leading axes.
    rcond : singular values below `rcond` times the largest count as zero, and x is then the solution of least norm.
    weights : non-negative w of shape (m,), or one for each matrix: minimises the sum of w[i] |a[i] x - b[i]|^2. The
        residuals, rank and s are then those of the weighted problem.
    scale : True takes those of `a` with unit columns, so that units do not matter. False takes those of `a` itself,
        with NumPy's default `rcond`. None is as True, with a `RankWarning` for a column that may be noise.
    comm : an mpi4py communicator; `a` and `b` are then this rank's rows.
    **options : as for `qr`.

    Returns
    -------
    x : (n,) or (n, k).
    residuals : each right-hand side's sum of squares; empty (NaN in a stack) unless the rank is n and m > n.
    rank : an integer; for a stack, an array.
    s : the singular values of `a`.

    Raises
    ------
    InputError : for NaN or Inf, or a wrong shape, type or option.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> t = np.linspace(0, 1, 1000)
    >>> x, residuals, rank, s = mrcqr.lstsq(np.vander(t, 2), 3 * t + 1)
    >>> x.round(6), rank
    (array([3., 1.]), 2)
    """
    with together(comm, "lstsq"):
        require_rule(rcond, scale)
        a, (m, n), dtype, stack = matrix_argument(a, "a", options, stacks=comm is None)
        b, b_shape, b_dtype = describe(b, "b")
        follow_device(options, b)
        rows, rhs_shape = (*stack, m), b_shape[len(stack) + 1 :]
        if b_shape[: len(rows)] != rows or len(rhs_shape) > 1:
            wanted = ", ".join(map(str, rows))
            raise InputError(f"b has shape {b_shape} and a has {m} rows; b must have shape {rows} or ({wanted}, k)")
        if weights is not None:
            weights, weights_shape, weights_dtype = describe(weights, "weights")
            if weights_shape not in (rows, (m,)) or weights_dtype.kind == "c":
                raise InputError(
                    f"weights is {weights_dtype} of shape {weights_shape}; it must be real, of shape {rows}"
                )
    dtype, count = np.promote_types(dtype, b_dtype), math.prod(rhs_shape)
    is_stored = any(isinstance(x, Chunked | Streamed) or file_map(x) is not None for x in (a, b))
    if comm is not None:
        shapes, stored = zip(*comm.allgather(((n, *rhs_shape), is_stored)), strict=True)
        if len(set(shapes)) > 1:
            raise InputError(f"the ranks' column counts of a and b differ: {list(shapes)}; make them agree")
        is_stored = any(stored)
    is_plain = comm is None and weights is None and isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    if (
        is_plain and not (options or stack) and 0 < m * (n + count) <= _TINY_ENTRIES
    ):  # an engine would be most of the time
        host = HostArrays(dtype)
        if fit := _Problem(host, a, as_columns(b), dtype, rule_for(rcond, scale, dtype, m, n)).fit_directly():
            return results(host, [fit], dtype, (m, n), rhs_shape, scale)

    groups = max(1, -(-count // max(n, LEAST_GROUP)))
    width = -(-count // groups)
    if (size := options.get("sketch_size")) is not None and isinstance(size, int) and size >= n:
        options["sketch_size"] = size * (n + width) // max(n, 1)  # the same margin for the wider matrix
    with planned((m, n + width), dtype, options, comm, a, judges_rank=True, rhs_count=width) as (engine, arrays):
        all_rows, lift = engine.backend.shape[0], _Lift(engine)
        roots = None if weights is None else arrays.weights(weights, lift)
        rule = rule_for(rcond, scale, dtype, all_rows, n)
        is_wide = n > max(m, LEAST_GROUP) and engine.options.method == "auto"
        is_short = (groups > 1 or is_wide) and m <= _SHORT_ROWS and not engine.options.sharded
        by_rows = groups > 1 and is_stored and n > 0 and isinstance(arrays, HostArrays)
        is_short = is_short and not by_rows

        def fit_matrix(left: Operand, right: Operand, own_roots: Operand | None) -> Solved:
            weighing = roots if own_roots is None else own_roots
            problem = _Problem(arrays, left, as_columns(right), dtype, rule, weighing, by_rows)
            if (fit := (is_short and problem.fit_directly()) or problem.fit(engine)) is None:
                with in_double(engine, a) as (twin, _):
                    fit = replace(problem, a=arrays.read(left, "a")).fit(twin)
            assert fit is not None
            return fit

        def fit_batch(left: Array, right: Array, own_roots: Array | None) -> Batch[Solved]:
            rows = np.concatenate([left, right.reshape(len(left), m, count)], axis=2, dtype=wide(dtype))
            if roots is not None:
                rows *= np.sqrt(roots[:] if own_roots is None else own_roots, dtype=float)[..., None]
            return Batch(solve_batched(factored(rows, False)[1], n, rule, dtype))

        own_roots = roots if roots is not None and len(roots.shape) > 1 and stack else None
        inputs = (arrays.source(a, "a"), arrays.read(b, "b"), own_roots)
        suits_batches = m >= n > 0 and groups == 1 and m * (n + count) <= _BATCHED_ENTRIES
        fits = over_stack(engine, fit_matrix, fit_batch if suits_batches else None, stack, inputs)
        return results(arrays, lift.undone(fits), dtype, (*stack, all_rows, n), rhs_shape, scale)


class _Lift:
    """The power of two that each matrix's weights are multiplied by, the same on all ranks."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._powers: Array | None = None

    def __call__(self, largest: Array) -> Array:
        self._powers = lift_for(self._engine.add_up(lambda: largest))
        return self._powers

    def undone(self, fits: list[Solved]) -> list[Solved]:
        if self._powers is None or not self._powers.any():
            return fits
        with np.errstate(under="ignore"):
            return [
                fit._replace(
                    judged=fit.judged._replace(values=np.ldexp(fit.judged.values, -power // 2)),
                    squares=np.ldexp(fit.squares, -power),
                )
                for fit, power in zip(fits, np.broadcast_to(self._powers.ravel(), len(fits)), strict=True)
            ]


def require_rule(rcond: float | None, scale: bool | None) -> None:
    require_tolerance("rcond", rcond)
    if scale is not None and not isinstance(scale, bool | np.bool_):
        raise InputTypeError(f"scale must be True, False or None, not {scale!r}")


def rule_for(rcond: float | None, scale: bool | None, dtype: DType, m: int, n: int) -> Rule:
    scaled = scale is None or bool(scale)
    eps = epsilon(dtype if scaled else wide(dtype))  # NumPy works in double precision whatever the type
    if rcond is None:
        return Rule.default(dtype) if scaled else Rule(eps * max(m, n), False)
    return Rule(eps if rcond < 0 else float(rcond), scaled)


def results(
    arrays: Arrays,
    fits: list[Solved],
    dtype: DType,
    shape: tuple[int, ...],
    rhs_shape: tuple[int, ...],
    scale: bool | None,
) -> tuple[Any, Any, Any, Any]:
    """As NumPy has them, for an `a` of this shape. `sides` is b's shape after its rows."""
    stack, (m, n), real = shape[:-2], shape[-2:], real_type(dtype)
    for fit in fits if scale is None else ():
        if fit.judged.suspects:
            advice = "Pass scale=True if that is only a small unit, or scale=False to drop it as NumPy does"
            message = f"{fit.judged.suspects}, and may be rounding noise, which would spoil x. {advice}"
            warnings.warn(message, RankWarning, 4)
            break
    x = stacked([fit.x if rhs_shape else fit.x[:, 0] for fit in fits], stack, (n, *rhs_shape))
    values = stacked([fit.judged.values for fit in fits], stack, (min(m, n),))
    rank: Any
    if stack:  # one matrix's residuals cannot be empty
        rank = arrays.export(arrays.upload(stacked([fit.judged.rank for fit in fits], stack, ()), np.dtype(int)))
        known = [fit.squares * (1 if fit.judged.rank == n < m else np.nan) for fit in fits]
        squares = stacked(known, stack, (math.prod(rhs_shape),))
    else:
        rank = fits[0].judged.rank
        squares = fits[0].squares[: None if rank == n < m else 0]
    x, squares, values = map(
        arrays.export, (arrays.upload(x), arrays.upload(squares, real), arrays.upload(values, real))
    )
    return x, squares, rank, values


def in_a_or_b(error: InputError, n: int, first: int, name_of_a: str = "a") -> InputError:
    """An error about a column of [A b], in the caller's terms. b's columns are counted from `first`."""
    if error._column is None:
        return error
    name, column = (name_of_a, error._column) if error._column < n else ("b", error._column - n + first)
    message = str(error).replace(f"column {error._column}", f"column {column}")
    return InputError(message.replace("the matrix", name).replace("of R", f"of {name} has a norm that"))


def _projected(a: Array, b: Array) -> Array:
    """R and Q^H b, over a row of residual norms. So many right-hand sides repay forming Q."""
    reflectors, (m, n) = Reflectors(a), a.shape
    q = reflectors.q()
    r = np.zeros((n + 1, n + b.shape[1]), a.dtype)
    r[:n, :n], r[:n, n:] = reflectors.r, q.conj().T @ b
    for start, stop in spans(b.shape[1], 2**15 // (m + 1) + 32):
        r[n, n + start : n + stop] = np.linalg.norm(b[:, start:stop] - q @ r[:n, n + start : n + stop], axis=0)
    return r


@dataclass(slots=True)
class _Problem:
    arrays: Arrays
    a: Operand
    b: Operand
    dtype: DType
    rule: Rule
    weights: Operand | None = None
    by_rows: bool = False  # and not by groups of right-hand sides, each of which would read all that is stored again

    def _weighted(self, *operands: Operand) -> list[Operand]:
        return [x if self.weights is None else self.arrays.weighted(x, self.weights) for x in operands]

    def _may_leave_range(self, engine: Engine) -> bool:
        """Weighted rows are rounded to the working type, and a weight may be any double."""
        return self.weights is not None and engine.backend.dtype != wide(self.dtype) and not self.by_rows

    def fit(self, engine: Engine) -> Solved | None:
        """None if the engine's precision is too low to tell the rank, or its range too small for the weights."""
        n, count = self.a.shape[1], self.b.shape[1]
        width = engine.backend.shape[1] - n
        if width == count or self.by_rows:
            return self._fit_group(engine, self.b, 0, None)
        x, squares, judged = np.zeros((n, count), wide(self.dtype)), np.zeros(count), None
        for first in range(0, count, width):
            start = min(first, count - width)  # the last group overlaps, so that one plan serves all
            columns = slice(start, start + width)
            if (fit := self._fit_group(engine, self.b[:, columns], start, judged)) is None:
                return None
            judged, x[:, columns], squares[columns], _ = fit
        return None if judged is None else Solved(judged, x, squares, False)

    def fit_directly(self) -> Solved | None:
        """On the host, for a problem with few rows. None if the problem needs more care."""
        arrays, dtype, (m, n) = self.arrays, wide(self.dtype), self.a.shape
        a, b = (
            x if isinstance(x, np.ndarray) else arrays.download(arrays.copy(x)) for x in self._weighted(self.a, self.b)
        )
        if m < n or b.shape[1] <= LEAST_GROUP:
            r = np.empty((m, n + b.shape[1]), dtype, order="F")
            r[:, :n], r[:, n:] = a, b
            if not largest_entry(r) < safe_size(self.dtype):
                return None
            r = r if m < n else Reflectors(r).r
        else:
            with np.errstate(all="ignore"):
                r = _projected(np.array(a, dtype, order="F"), b)
                if not largest_entry(r) < safe_size(self.dtype):
                    return None
        fit = solve(r, n, self.rule, self.dtype, dtype, 0.0, None)
        return None if fit is None or fit.gains_by_refinement else fit

    def _fit_group(self, engine: Engine, b: Operand, first: int, judged: Judged | None) -> Solved | None:
        fit, r = self._solve(engine, b, first, judged)
        if self._may_leave_range(engine) and not (column_maxima(r) > 1 / safe_size(self.dtype)).all():
            return None
        if fit is None or not fit.gains_by_refinement:
            return fit
        # One step is enough unless the weights are extreme: each leaves the square of the relative error.
        judged, x, squares, _ = fit
        for _ in range(_MOST_STEPS):
            with together(engine.comm):
                x = x.astype(self.dtype).astype(x.dtype)
                misfit = self.arrays.copy(b)
                self.arrays.accumulate(misfit, self.a, -x)
            step, r = self._solve(engine, misfit, first, judged)
            if step is None:
                return None
            x, squares = x + step.x, step.squares
            large = np.abs(step.x).max(axis=0) > epsilon(self.dtype) ** 0.5 * np.abs(x).max(axis=0)
            if not engine.backend.once(partial(is_fitted, r[:, len(x) :][:, large], len(x))):
                break
        return Solved(judged, x, squares, False)

    def _solve(self, engine: Engine, b: Operand, first: int, judged: Judged | None) -> tuple[Solved | None, Array]:
        backend, n = engine.backend, self.a.shape[1]
        try:
            r, noise, worked_in = self._triangle(engine, self._weighted(self.a, b))
        except InputError as error:
            if self.weights is None or error._column is None:
                raise in_a_or_b(error, n, first) from None
            if self._may_leave_range(engine):
                return None, np.zeros((0, 0))
            raise InputError(f"{in_a_or_b(error, n, first)}; or, if the weights overflow it, scale them down") from None
        return backend.once(partial(solve, r, n, self.rule, self.dtype, worked_in, noise, judged)), r

    def _triangle(self, engine: Engine, parts: list[Operand]) -> tuple[Array, float, DType]:
        """The R of [A b] or its like, its noise, and the type that it was made in."""
        dtype = wide(self.dtype)
        if not self.by_rows:
            outcome = engine.factor(parts, None)
            return np.asarray(engine.backend.fetch(outcome.r), dtype), outcome.noise, engine.backend.dtype
        of_all = partial(cast(HostArrays, self.arrays).over_rows, partial(of_rows, dtype=dtype), parts)
        whole: Projection = engine.add_up(of_all)
        return whole.r, whole.noise, dtype
