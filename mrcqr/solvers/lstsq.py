"""`lstsq`: the R factor of [A b] holds R, Q^H b and the residual norms, so Q is never formed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..backend import Array, Arrays, DType, Operand
from ..dense import equilibrate, wide
from ..distributed.agreement import together
from ..engine import Engine
from ..errors import InputError, InputTypeError, RankWarning
from ..interrupts import guarded
from ..methods.limits import epsilon
from ..operands import describe
from ..options import Keywords, follow_device
from .arguments import matrix_argument, planned, require_tolerance, session
from .rank import Rule, Spectrum, count_above, in_double
from .small_lstsq import solve

_LEAST_GROUP = 32  # right-hand sides factored with A at once; beyond n, their own triangle would be most of the work
_REFINED_CONDITION = 100.0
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

    Singular values below `rcond` times the largest count as zero, and x is then the solution of least norm.
    `scale=True` takes those of `a` with unit columns, so that units do not matter; `scale=False` takes those of `a`
    itself, with NumPy's default `rcond`. The default is as True, with a `RankWarning` for a column that may be noise.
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
    groups = max(1, -(-count // max(n, _LEAST_GROUP)))
    width = -(-count // groups)
    if (size := options.get("sketch_size")) is not None and isinstance(size, int) and size >= n:
        options["sketch_size"] = size * (n + width) // max(n, 1)  # the same margin for the wider matrix

    with planned((m, n + width), dtype, options, comm, judges_rank=True) as engine, session(engine, a) as arrays:
        left, right = arrays.read(a, "a"), arrays.read(b, "b")
        rule = _rule(rcond, scale, dtype, max(engine.backend.shape[0], n))
        problem = _Problem(arrays, left, right if len(b_shape) == 2 else right[:, None], dtype, rule)
        if (fit := problem.fit(engine)) is None:
            with in_double(engine, a) as twin:
                fit = problem.fit(twin)
        assert fit is not None
        if scale is None:
            _warn_of_noise(fit, rule, dtype)
        residuals = fit.residuals[: 0 if fit.rank < n or engine.backend.shape[0] <= n else None]
        real = np.finfo(dtype).dtype
        with np.errstate(over="ignore"):
            results = [arrays.upload(fit.x if len(b_shape) == 2 else fit.x[:, 0]), arrays.upload(residuals, real)]
            x, residuals, values = map(arrays.export, [*results, arrays.upload(fit.spectrum.plain, real)])
        return x, residuals, fit.rank, values


def _rule(rcond: float | None, scale: bool | None, dtype: DType, longer_side: int) -> Rule:
    scaled = scale is None or bool(scale)
    eps = epsilon(dtype if scaled else wide(dtype))  # NumPy works in double precision whatever the type
    if rcond is None:
        return Rule.default(dtype) if scaled else Rule(eps * longer_side, False)
    return Rule(eps if rcond < 0 else float(rcond), scaled)


@dataclass
class _Fit:
    spectrum: Spectrum
    rank: int
    x: Array
    residuals: Array


@dataclass
class _Problem:
    arrays: Arrays
    a: Operand
    b: Operand
    dtype: DType
    rule: Rule

    def fit(self, engine: Engine) -> _Fit | None:
        """None if the engine's precision is too low to tell the rank."""
        n, count, once = self.a.shape[1], self.b.shape[1], engine.backend.once
        width, fit = engine.backend.shape[1] - n, None
        for first in range(0, max(count, 1), max(width, 1)):
            start = min(first, count - width)  # the last group overlaps, so that one plan serves all
            columns = slice(start, start + width)
            r, noise = self._triangle(engine, self.b[:, columns], start)
            if fit is None:
                spectrum = once(partial(Spectrum, r[:n, :n]))
                if spectrum.needs_double(self.rule, engine.backend.dtype):
                    return None
                fit = _Fit(spectrum, spectrum.rank(self.rule, noise), np.zeros((n, count), r.dtype), np.zeros(count))
            x, squares = once(partial(self._solve, r, fit))
            if engine.backend.dtype == self.dtype and once(partial(_gains_by_refinement, r, fit, x, self.dtype)):
                x, squares = self._refine(engine, fit, x, columns)
            fit.x[:, columns], fit.residuals[columns] = x, squares
        return fit

    def _refine(self, engine: Engine, fit: _Fit, x: Array, columns: slice) -> tuple[Array, Array]:
        """One step is enough unless the weights are extreme: each leaves the square of the relative error."""
        for _ in range(_MOST_STEPS):
            with together(engine.comm):
                x = x.astype(self.dtype).astype(x.dtype)
                misfit = self.arrays.copy(self.b[:, columns])
                self.arrays.accumulate(misfit, self.a, -x)
            r = self._triangle(engine, misfit, columns.start)[0]
            step, squares = engine.backend.once(partial(self._solve, r, fit))
            x = x + step
            large = np.abs(step).max(axis=0) > epsilon(self.dtype) ** 0.5 * np.abs(x).max(axis=0)
            if not engine.backend.once(partial(_is_fitted, r[:, len(x) :][:, large], len(x), 1 / _REFINED_CONDITION)):
                break
        return x, squares

    def _triangle(self, engine: Engine, b: Operand, first: int) -> tuple[Array, float]:
        try:
            outcome = engine.factor([self.a, b], None)
        except InputError as error:
            if error._column is None:
                raise
            n = self.a.shape[1]
            name, column = ("a", error._column) if error._column < n else ("b", error._column - n + first)
            message = str(error).replace(f"column {error._column}", f"column {column}")
            raise InputError(
                message.replace("the matrix", name).replace("of R", f"of {name} has a norm that")
            ) from None
        return engine.backend.fetch(outcome.r).astype(wide(self.dtype)), outcome.noise

    def _solve(self, r: Array, fit: _Fit) -> tuple[Array, Array]:
        """x and the squared residual norms."""
        n = self.a.shape[1]
        spectrum = fit.spectrum if fit.rank == n else Spectrum(r[:n, :n])
        x = solve(r[:n, :n], r[:n, n:], spectrum, fit.rank, self.rule.scaled, epsilon(self.dtype))
        with np.errstate(over="ignore"):
            squares = (np.abs(r[n:, n:]) ** 2).sum(axis=0)
        return x, squares


def _gains_by_refinement(r: Array, fit: _Fit, x: Array, dtype: DType) -> bool:
    """Heavily weighted rows show as a large condition number with a b that is fitted almost exactly.

    Rounding of the size of eps |b| then swamps the light rows. A residual computed row by row does not hold it.
    """
    values, n = fit.spectrum.of_unit, len(x)
    if not fit.rank or not values[0] > _REFINED_CONDITION * values[fit.rank - 1]:
        return False
    with np.errstate(all="ignore"):
        if not np.isfinite(x.astype(dtype)).all() or not (np.abs(x).T @ fit.spectrum.norms < np.finfo(dtype).max).all():
            return False
    return _is_fitted(r[:, n:], n, min(1 / _REFINED_CONDITION, _REFINED_CONDITION * values[fit.rank - 1] / values[0]))


def _is_fitted(columns: Array, n: int, share: float) -> bool:
    """Whether any of b's columns in R, other than a zero one, leaves less than this share of its norm unexplained."""
    unit, norms = equilibrate(columns)
    return bool(((np.linalg.norm(unit[n:], axis=0) < share) & (norms > 0)).any())


def _warn_of_noise(fit: _Fit, rule: Rule, dtype: DType) -> None:
    unit, norms = fit.spectrum.unit, fit.spectrum.norms
    small = (norms > 0) & (norms < epsilon(dtype) ** (2 / 3) * norms.max(initial=0))
    if not small.any() or count_above(np.linalg.svd(unit[:, ~small], compute_uv=False), rule.tolerance) >= fit.rank:
        return
    columns = np.flatnonzero(small)
    named = f"column {columns[0]} of a is" if len(columns) == 1 else f"columns {', '.join(map(str, columns))} of a are"
    warnings.warn(
        f"{named} at most {norms[small].max() / norms.max():.0e} of the largest, and may be rounding noise, which "
        "would spoil x. Pass scale=True if that is only a small unit, or scale=False to drop it as NumPy does",
        RankWarning,
        stacklevel=4,
    )
