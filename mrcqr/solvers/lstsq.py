"""`lstsq`: the R factor of [A b] holds R, Q^H b and the residual norms, so Q is never formed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..backend import Array, Arrays, DType, Operand
from ..cpu.arrays import HostArrays
from ..dense import Reflectors, largest_entry, real_type, wide
from ..distributed.agreement import together
from ..engine import Engine
from ..errors import InputError, InputTypeError, RankWarning
from ..inputs.arrays import describe
from ..interrupts import guarded
from ..methods.limits import epsilon, safe_size
from ..options import Keywords, follow_device
from ..strided import spans
from .arguments import matrix_argument, planned, require_tolerance
from .rank import Rule, in_double
from .small_lstsq import Judged, Solved, is_fitted, solve

_LEAST_GROUP = 32  # right-hand sides factored with A at once; beyond n, their own triangle would be most of the work
_SHORT_ROWS = 2048
_TINY_ENTRIES = 1024
_MOST_STEPS = 3


@guarded
def lstsq(
    a: Any,
    b: Any,
    rcond: float | None = None,
    *,
    scale: bool | None = None,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> tuple[Any, Any, int, Any]:
    """Solve min |a x - b|, returning `x, residuals, rank, s` as `numpy.linalg.lstsq` does.

    Parameters
    ----------
    a : a matrix (m, n).
    b : a vector (m,), or right-hand sides (m, k).
    rcond : singular values below `rcond` times the largest count as zero, and x is then the solution of least norm.
    scale : True takes those of `a` with unit columns, so that units do not matter. False takes those of `a` itself,
        with NumPy's default `rcond`. None is as True, with a `RankWarning` for a column that may be noise.
    comm : an mpi4py communicator; `a` and `b` are then this rank's rows.
    **options : as for `qr`.

    Returns
    -------
    x : (n,) or (n, k).
    residuals : each right-hand side's sum of squares; empty unless the rank is n and m > n.
    rank : an integer.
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
    with together(comm):
        require_tolerance("rcond", rcond)
        if scale is not None and not isinstance(scale, bool | np.bool_):
            raise InputTypeError(f"scale must be True, False or None, not {scale!r}")
        a, (m, n), dtype = matrix_argument(a, "a", options)
        b, b_shape, b_dtype, b_device = describe(b, "b")
        follow_device(options, b_device)
        if len(b_shape) not in (1, 2) or b_shape[0] != m:
            raise InputError(f"b has shape {b_shape} and a has {m} rows; b must have shape ({m},) or ({m}, k)")
    dtype = np.promote_types(dtype, b_dtype)
    count = b_shape[1] if len(b_shape) == 2 else 1
    if comm is not None and len(set(shapes := comm.allgather((n, *b_shape[1:])))) > 1:
        raise InputError(f"the ranks' column counts of a and b differ: {shapes}; make them agree")
    if comm is None and not options and 0 < m * (n + count) <= _TINY_ENTRIES:  # an engine would be most of the time
        problem = _Problem(
            HostArrays(dtype), a, b if b.ndim == 2 else b[:, None], dtype, _rule(rcond, scale, dtype, m, n)
        )
        if (fit := problem.fit_directly()) is not None:
            return problem.results(fit, m, b.ndim, scale)

    groups = max(1, -(-count // max(n, _LEAST_GROUP)))
    width = -(-count // groups)
    if (size := options.get("sketch_size")) is not None and isinstance(size, int) and size >= n:
        options["sketch_size"] = size * (n + width) // max(n, 1)  # the same margin for the wider matrix
    with planned((m, n + width), dtype, options, comm, a, judges_rank=True, sides=width) as (engine, arrays):
        left, right, all_rows = arrays.read(a, "a"), arrays.read(b, "b"), engine.backend.shape[0]
        rule = _rule(rcond, scale, dtype, all_rows, n)
        problem = _Problem(arrays, left, right if len(b_shape) == 2 else right[:, None], dtype, rule)
        is_wide = n > max(m, _LEAST_GROUP) and engine.options.method == "auto"
        fit = problem.fit_directly() if (groups > 1 or is_wide) and m <= _SHORT_ROWS and comm is None else None
        if (fit := fit or problem.fit(engine)) is None:
            with in_double(engine, a) as (twin, _):
                fit = problem.fit(twin)
        assert fit is not None
        return problem.results(fit, all_rows, len(b_shape), scale)


def _rule(rcond: float | None, scale: bool | None, dtype: DType, m: int, n: int) -> Rule:
    scaled = scale is None or bool(scale)
    eps = epsilon(dtype if scaled else wide(dtype))  # NumPy works in double precision whatever the type
    if rcond is None:
        return Rule.default(dtype) if scaled else Rule(eps * max(m, n), False)
    return Rule(eps if rcond < 0 else float(rcond), scaled)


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

    def results(self, fit: Solved, m: int, axes_of_b: int, scale: bool | None) -> tuple[Any, Any, int, Any]:
        (rank, values, suspects), x, squares, _ = fit
        if suspects and scale is None:
            advice = "Pass scale=True if that is only a small unit, or scale=False to drop it as NumPy does"
            warnings.warn(f"{suspects}, and may be rounding noise, which would spoil x. {advice}", RankWarning, 4)
        upload, export, real = self.arrays.upload, self.arrays.export, real_type(self.dtype)
        residuals = upload(squares if rank == len(x) < m else squares[:0], real)
        return export(upload(x if axes_of_b == 2 else x[:, 0])), export(residuals), rank, export(upload(values, real))

    def fit(self, engine: Engine) -> Solved | None:
        """None if the engine's precision is too low to tell the rank."""
        n, count = self.a.shape[1], self.b.shape[1]
        width = engine.backend.shape[1] - n
        if width == count:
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
        a, b = (x if isinstance(x, np.ndarray) else arrays.download(arrays.copy(x)) for x in (self.a, self.b))
        if m < n or b.shape[1] <= _LEAST_GROUP:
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
        fit = self._solve(engine, b, first, judged)[0]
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
            assert step is not None
            x, squares = x + step.x, step.squares
            large = np.abs(step.x).max(axis=0) > epsilon(self.dtype) ** 0.5 * np.abs(x).max(axis=0)
            if not engine.backend.once(partial(is_fitted, r[:, len(x) :][:, large], len(x))):
                break
        return Solved(judged, x, squares, False)

    def _solve(self, engine: Engine, b: Operand, first: int, judged: Judged | None) -> tuple[Solved | None, Array]:
        backend, n = engine.backend, self.a.shape[1]
        try:
            outcome = engine.factor([self.a, b], None)
        except InputError as error:
            if error._column is None:
                raise
            name, column = ("a", error._column) if error._column < n else ("b", error._column - n + first)
            message = str(error).replace(f"column {error._column}", f"column {column}")
            raise InputError(
                message.replace("the matrix", name).replace("of R", f"of {name} has a norm that")
            ) from None
        r = np.asarray(backend.fetch(outcome.r), wide(self.dtype))
        return backend.once(partial(solve, r, n, self.rule, self.dtype, backend.dtype, outcome.noise, judged)), r
