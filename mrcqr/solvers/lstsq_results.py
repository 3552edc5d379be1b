"""What `lstsq` and `RunningQR` share at their two ends: the rank rule that was asked for, and NumPy's results."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from ..backend import DType, Transport
from ..base.dense import real_type, wide
from ..engine.stacks import stacked
from ..errors import InputError, InputTypeError, RankWarning
from ..methods.limits import epsilon
from .arguments import exported, require_tolerance
from .numerical_rank import Rule
from .small_lstsq import Solved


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
) -> tuple[Any, Any, Any, Any]:
    """As NumPy has them, for an `a` of this shape. `rhs_shape` is b's shape after its rows."""
    stack = shape[:-2]
    m, n = shape[-2:]
    if scale is None:
        _warn_of_noise(fits)
    x = stacked([fit.x if rhs_shape else fit.x[:, 0] for fit in fits], stack, (n, *rhs_shape))
    values = stacked([fit.judged.values for fit in fits], stack, (min(m, n),))
    rank: Any
    if stack:  # one matrix's residuals cannot be empty
        ranks = stacked([fit.judged.rank for fit in fits], stack, ())
        rank = exported(arrays, ranks, np.dtype(int))
        known = [fit.squares if fit.judged.rank == n < m else fit.squares * np.nan for fit in fits]
        squares = stacked(known, stack, (math.prod(rhs_shape),))
    else:
        rank = fits[0].judged.rank
        squares = fits[0].squares if rank == n < m else fits[0].squares[:0]
    real = real_type(dtype)
    return exported(arrays, x), exported(arrays, squares, real), rank, exported(arrays, values, real)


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
