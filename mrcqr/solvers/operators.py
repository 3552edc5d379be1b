"""Dense matrices, sparse matrices and linear operators behind one way of multiplying."""

from __future__ import annotations

import math
import sys
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import Array, Arrays, DType, Operand
from ..base.dense import wide
from ..base.strided import spans
from ..errors import InputError
from ..inputs.chunked import Chunked
from ..inputs.inspection import converts, on_gpu


def is_dense(matrix: object) -> bool:
    if isinstance(matrix, Chunked):
        return True
    if scipy.sparse.issparse(matrix):
        return False
    operators = sys.modules.get("scipy.sparse.linalg")  # slow to import, and already there if this is one
    if operators is not None and isinstance(matrix, operators.LinearOperator):
        return False
    return on_gpu(matrix) or hasattr(matrix, "__array__") or not (callable(matrix) or hasattr(matrix, "__matmul__"))


@np.errstate(all="ignore")
def _sum_of_squares(entries: Array) -> float:
    pieces = (np.asarray(entries[start:stop], wide(entries.dtype)) for start, stop in spans(len(entries), 2**13))
    return float(np.sum([np.vdot(piece, piece).real for piece in pieces]))


class Operator:
    """A dense matrix goes through our own products. Anything else is given the caller's kind of array."""

    def __init__(
        self, matrix: Any, name: str, arrays: Arrays, dtype: DType, shape: tuple[int, int], rounds: bool = False
    ) -> None:
        """With `rounds`, a product in a wider type is rounded and not refused."""
        self._name, self._arrays, self._dtype, self._shape, self._rounds = name, arrays, dtype, shape, rounds
        self._dense = is_dense(matrix)
        self._matrix = arrays.read(matrix, name) if self._dense else matrix
        if tuple(getattr(self._matrix, "shape", shape)) != shape:
            raise InputError(f"{name} has shape {self._matrix.shape}; it must have shape {shape}")
        if self._dense:
            self._require_convertible(self._matrix.dtype)

    def _require_convertible(self, dtype: DType) -> None:
        if dtype != self._dtype and not converts(dtype, self._dtype, self._name):
            raise InputError(f"{self._name} gives {dtype} but the work is in {self._dtype}; convert one of them")

    def _in_working_type(self, product: Any) -> Operand:
        given = getattr(product, "dtype", None)
        is_wider = isinstance(given, np.dtype) and given.kind in "fc" and not np.can_cast(given, self._dtype)
        if self._rounds and is_wider and np.can_cast(product.dtype, self._dtype, "same_kind"):
            with np.errstate(over="ignore"):
                product = product.astype(self._dtype)
        operand = self._arrays.read(product, self._name)
        self._require_convertible(operand.dtype)
        return operand if operand.dtype == self._dtype else self._arrays.copy(operand)

    @cached_property
    def _adjoint(self) -> Any:
        matrix = self._matrix
        if hasattr(matrix, "adjoint"):
            return matrix.adjoint()
        return matrix.conj().T if np.dtype(matrix.dtype).kind == "c" else matrix.T

    def squared_norm(self) -> float:
        """Frobenius's; NaN for an operator, which does not tell."""
        if self._dense:
            return self._arrays.squared_norm(self._matrix)
        if not scipy.sparse.issparse(self._matrix):
            return math.nan
        entries = self._matrix.tocsr(copy=True)
        entries.sum_duplicates()
        return _sum_of_squares(entries.data)

    def apply(self, block: Operand, adjoint: bool = False) -> Operand:
        arrays = self._arrays
        if self._dense:
            return arrays.matmul(self._matrix, block, adjoint)
        given = arrays.export(block)
        with arrays.as_current():
            matrix = self._adjoint if adjoint else self._matrix
            product = self._in_working_type(matrix @ given if hasattr(matrix, "__matmul__") else matrix(given))
        expected = (self._shape[1] if adjoint else self._shape[0], block.shape[1])
        if product.shape != expected:
            raise InputError(f"{self._name} turned a block of shape {block.shape} into {product.shape}, not {expected}")
        return product
