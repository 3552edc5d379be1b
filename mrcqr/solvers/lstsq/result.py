"""What `lstsq` and `RunningQR` share at their two ends: the rank rule that was asked for, and the result."""

from __future__ import annotations

import inspect
import math
import traceback
import warnings
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from ...backend import Array, DType, Transport
from ...base.dense import equilibrate, real_type, wide
from ...base.interrupts import guarded
from ...engine.stacks import stacked
from ...errors import InputError, InputTypeError, RankWarning
from ...methods.limits import epsilon
from ..arguments import exported, require_tolerance
from ..rank import Rule
from .solve import Solved, Suspects


class LstsqResult(tuple[Any, Any, Any, Any]):
    """What `lstsq` returns: the tuple `x, residuals, rank, s`, which pickles.

    Its statistics are NumPy arrays, computed when first read. They take the errors in b to be independent, with one
    variance (or with variances in proportion to 1 / weights) that the residual estimates. Reading one raises
    `InputError` with a ridge, a deficient rank, or no more rows than columns; in a stack, the last two give NaN.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> mrcqr.lstsq(np.ones((4, 1)), [1.0, 1.0, 1.0, 5.0]).standard_errors.round(6)
    array([1.])
    """

    # Plain arrays and numbers, so that a pickle names no class but this one.
    _triangles: list[Array | None]  # None where there are no statistics
    _misfits: list[Array]
    _rows: Any  # of positive weight; for a stack, perhaps an array
    _has_ridge: bool
    _dtype: str

    @classmethod
    def _of(
        cls, items: tuple[Any, ...], triangles: list[Any], misfits: list[Array], rows: Any, dtype: str, has_ridge: bool
    ) -> Self:
        result = cls(items)
        result._triangles, result._misfits, result._rows = triangles, misfits, rows
        result._dtype, result._has_ridge = dtype, has_ridge
        return result

    def _inverses(self) -> tuple[Array, Array]:
        """Each R^-1 with unit rows, and the standard errors as (..., k, n)."""
        stack, shape = tuple(self[3].shape[:-1]), tuple(self[0].shape)
        n, count = shape[len(stack)], math.prod(shape[len(stack) + 1 :])
        spare = np.broadcast_to(np.asarray(self._rows) - n, stack).ravel()
        if self._has_ridge:
            raise InputError("a ridge biases x, so its standard errors would mislead; fit without one to get them")
        if not stack and self._triangles[0] is None:
            raise InputError(f"the rank is {self[2]} of {n}, so x has no covariance; drop the dependent columns")
        if not stack and spare[0] <= 0:
            raise InputError(f"{n} rows leave no residual to estimate the errors from; fit more rows, or fewer columns")
        dtype = wide(np.dtype(self._dtype))
        missing = np.zeros((n, n))
        triangles = np.array([missing if r is None else r for r in self._triangles], dtype).reshape(len(spare), n, n)
        with np.errstate(all="ignore"):
            scaled, scales = equilibrate(triangles)  # their inverses may be out of range where the errors are not
            scaled[(spare <= 0) | ~scaled.diagonal(0, 1, 2).all(axis=1)] = np.nan
            units, norms = equilibrate(np.linalg.inv(scaled).mT)
            deviations = np.reshape(self._misfits, (len(spare), count, 1)) / np.sqrt(spare)[:, None, None]
            errors = deviations / scales[:, None] * norms[:, None]
        return units.mT.reshape(*stack, n, n), errors.reshape(*stack, count, n)

    @cached_property
    @guarded
    def standard_errors(self) -> Array:
        """The standard errors of x, in an array of the same shape as x."""
        with np.errstate(over="ignore"):
            return self._inverses()[1].mT.reshape(self[0].shape).astype(real_type(np.dtype(self._dtype)))

    @cached_property
    @guarded
    def covariance(self) -> Array:
        """The covariance of x, of shape (n, n). With k right-hand sides, its shape is (k, n, n)."""
        units, errors = self._inverses()
        with np.errstate(all="ignore"):
            found: Array = errors[..., None] * (units @ units.conj().mT)[..., None, :, :] * errors[..., None, :]
            is_vector = len(self[0].shape) == len(self[3].shape)
            return (found[..., 0, :, :] if is_vector else found).astype(np.dtype(self._dtype))


def require_rule(rcond: float | None, scale: bool | None) -> None:
    require_tolerance("rcond", rcond, may_be_negative=True)
    if scale is not None and not isinstance(scale, bool | np.bool_):
        raise InputTypeError(f"scale must be True, False or None, not {scale!r}")


@lru_cache(maxsize=64)
def rule_for(rcond: float | None, scale: bool | None, dtype: DType, m: int, n: int) -> Rule:
    scaled = scale is None or bool(scale)
    eps = epsilon(dtype if scaled else wide(dtype))  # NumPy works in double precision whatever the type
    if rcond is None:
        return Rule.default(dtype) if scaled else Rule(eps * max(m, n), scaled=False)
    return Rule(eps if rcond < 0 else float(rcond), scaled)


def results(
    arrays: Transport,
    fits: list[Solved],
    dtype: DType,
    shape: tuple[int, ...],
    rhs_shape: tuple[int, ...],
    scale: bool | None,
    has_ridge: bool = False,
    weighted_rows: Array | None = None,
    lifts: Array | None = None,
) -> LstsqResult:
    """As NumPy has them, for an `a` of this shape. `rhs_shape` is b's shape after its rows.

    Each matrix's weights were multiplied by 2^lift. The statistics do not depend on that, and might underflow without.
    """
    stack, (m, n) = shape[:-2], shape[-2:]
    triangles, each_misfits, suspects = [], [], None
    for (rank, values, its_suspects, triangle), x, misfits, _ in fits:  # noqa: B007 - a single matrix's are used below
        triangles.append(None if has_ridge or rank < n else triangle)
        each_misfits.append(misfits)
        suspects = suspects or its_suspects
    if suspects and scale is None:
        _warn_of_noise(suspects)

    found_rank: Any
    if stack:
        x = stacked([fit.x for fit in fits], stack, (n, *rhs_shape))
        values = stacked([fit.judged.values for fit in fits], stack, (min(m, n),))
        ranks = stacked([fit.judged.rank for fit in fits], stack, ())
        is_known = has_ridge | ((ranks == n) & (n < m))  # one matrix's residuals cannot be empty
        misfits = np.where(is_known[..., None], stacked(each_misfits, stack, (math.prod(rhs_shape),)), np.nan)
        found_rank = exported(arrays, ranks, np.dtype(int))
    else:
        x, found_rank = x if rhs_shape else x[:, 0], rank
        misfits = misfits if has_ridge or rank == n < m else misfits[:0]
    real = real_type(dtype)
    squares, values = (
        exported(arrays, squared(_unlifted(misfits, lifts)), real),
        exported(arrays, _unlifted(values, lifts), real),
    )
    items = exported(arrays, x), squares, found_rank, values
    rows = m if weighted_rows is None else weighted_rows
    return LstsqResult._of(items, triangles, each_misfits, rows, dtype.char, has_ridge)


@np.errstate(all="ignore")
def squared(misfits: Array) -> Array:
    return np.square(misfits)


def _unlifted(sizes: Array, lifts: Array | None) -> Array:
    if lifts is None:
        return sizes
    with np.errstate(all="ignore"):
        return np.asarray(np.ldexp(sizes, -lifts[..., None] // 2))


def _warn_of_noise(suspects: Suspects) -> None:
    numbers = suspects.listed(str)
    subject = f"column {numbers} of a" if len(suspects.columns) == 1 else f"columns {numbers} of a"
    advice = "Pass scale=True if that is only a small unit, or scale=False to drop it as NumPy does"
    warning = RankWarning(f"{suspects.in_words(subject)}, which would spoil x. {advice}")
    warning._suspects = suspects
    warnings.warn(warning, stacklevel=_level_of_the_caller())


def _level_of_the_caller() -> int:
    """As `warnings.warn` counts it, from the function that asks: that of the first frame outside this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    is_ours = (frame.f_globals.get("__name__", "").startswith("mrcqr.") for frame in frames)
    return next((level for level, ours in enumerate(is_ours) if not ours), 1)
