"""What `lstsq` and `RunningQR` share at their two ends: the rank rule that was asked for, and the result."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..backend import Array, DType, Transport
from ..base.dense import equilibrate, real_type, wide
from ..base.interrupts import guarded
from ..engine.stacks import stacked
from ..errors import InputError, InputTypeError, RankWarning
from ..methods.limits import epsilon
from .arguments import exported, require_tolerance
from .numerical_rank import Rule
from .small_lstsq import Solved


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
        """Of x, and of its shape."""
        with np.errstate(over="ignore"):
            return self._inverses()[1].mT.reshape(self[0].shape).astype(real_type(np.dtype(self._dtype)))

    @cached_property
    @guarded
    def covariance(self) -> Array:
        """That of x, (n, n); with k right-hand sides, (k, n, n)."""
        units, errors = self._inverses()
        with np.errstate(all="ignore"):
            found: Array = errors[..., None] * (units @ units.conj().mT)[..., None, :, :] * errors[..., None, :]
            is_vector = len(self[0].shape) == len(self[3].shape)
            return (found[..., 0, :, :] if is_vector else found).astype(np.dtype(self._dtype))


def require_rule(rcond: float | None, scale: bool | None) -> None:
    require_tolerance("rcond", rcond)
    if scale is not None and not isinstance(scale, bool | np.bool_):
        raise InputTypeError(f"scale must be True, False or None, not {scale!r}")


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
    stack = shape[:-2]
    m, n = shape[-2:]
    if scale is None:
        _warn_of_noise(fits)
    x = stacked([fit.x if rhs_shape else fit.x[:, 0] for fit in fits], stack, (n, *rhs_shape))
    values = stacked([fit.judged.values for fit in fits], stack, (min(m, n),))
    misfits = stacked([fit.misfits for fit in fits], stack, (math.prod(rhs_shape),))
    rank: Any = stacked([fit.judged.rank for fit in fits], stack, ()) if stack else fits[0].judged.rank
    is_known = has_ridge | ((rank == n) & (n < m))
    with np.errstate(all="ignore"):
        if lifts is not None and lifts.any():
            values, misfits = (np.ldexp(sizes, -lifts[..., None] // 2) for sizes in (values, misfits))
        squares = misfits * misfits
    if stack:  # one matrix's residuals cannot be empty
        rank, squares = exported(arrays, rank, np.dtype(int)), np.where(is_known[..., None], squares, np.nan)
    elif not is_known:
        squares = squares[:0]
    real = real_type(dtype)
    items = exported(arrays, x), exported(arrays, squares, real), rank, exported(arrays, values, real)
    triangles = [None if has_ridge or fit.judged.rank < n else fit.judged.triangle for fit in fits]
    rows = m if weighted_rows is None else weighted_rows
    return LstsqResult._of(items, triangles, [fit.misfits for fit in fits], rows, dtype.char, has_ridge)


def _warn_of_noise(fits: list[Solved]) -> None:
    for fit in fits:
        if fit.judged.suspects:
            advice = "Pass scale=True if that is only a small unit, or scale=False to drop it as NumPy does"
            message = f"{fit.judged.suspects}, and may be rounding noise, which would spoil x. {advice}"
            warnings.warn(message, RankWarning, stacklevel=5)
            return


def in_a_or_b(error: InputError, n: int, first: int, name_of_a: str = "a") -> InputError:
    """An error about a column of [A b], in the caller's terms. b's columns are counted from `first`."""
    if error._column is None:
        return error
    name, column = (name_of_a, error._column) if error._column < n else ("b", error._column - n + first)
    message = str(error).replace(f"column {error._column}", f"column {column}")
    return InputError(message.replace("the matrix", name).replace("of R", f"of {name} has a norm that"))
