"""Refusing a matrix for one of its columns, in terms of the caller's own arguments."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, DType
from ..errors import InputError


class Refusal(NamedTuple):
    """An `InputError` about a column carries one as `_refusal`, so that no one has to read its text."""

    argument: str
    column: int | str
    overflowed: DType | None = None  # the type that the column's norm is too large for; None if it holds NaN or Inf
    is_weighted: bool = False
    is_all_of_r: bool = True  # and not one side of a least-squares problem

    def error(self) -> InputError:
        argument, column, overflowed, is_weighted, is_all_of_r = self
        if overflowed is None:
            message = (
                f"{argument} holds NaN or Inf, first in column {column}; drop or fill the entries that are not finite "
                "(numpy.isfinite finds them)"
            )
        else:
            whose = "R" if is_all_of_r else f"{argument} has a norm that"
            message = f"column {column} of {whose} overflows {overflowed}; scale {argument} down"
        error = InputError(f"{message}; or, if the weights overflow it, scale them down" if is_weighted else message)
        error._refusal = self
        return error


class ColumnNames(NamedTuple):
    """Which arguments the columns of a factored matrix come from."""

    argument: str = "the matrix"
    columns: float = math.inf  # of that argument. Any further ones are b's,
    first_rhs: int = 0  # from this one on
    is_weighted: bool = False

    def error(self, column: int, overflowed: DType | None = None) -> InputError:
        argument = self.argument
        if column >= self.columns:
            argument, column = "b", column - int(self.columns) + self.first_rhs
        return Refusal(argument, column, overflowed, self.is_weighted, self.columns == math.inf).error()

    def refuse_nonfinite(self, magnitudes: Array) -> None:
        """Given a number for each column."""
        if not (is_finite := np.isfinite(magnitudes)).all():
            raise self.error(int(is_finite.argmin()))

    def refuse_overflow(self, is_too_long: Array, dtype: DType) -> None:
        if is_too_long.any():
            raise self.error(int(is_too_long.argmax()), dtype)


THE_MATRIX = ColumnNames()
