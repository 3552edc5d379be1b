"""Dense matrices, sparse matrices and linear operators behind one way of multiplying."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..backend import Arrays, DType, Operand
from ..errors import InputError
from ..inputs.arrays import converts, on_gpu


def is_dense(matrix: object) -> bool:
    if scipy.sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
        return False
    return on_gpu(matrix) or hasattr(matrix, "__array__") or not (callable(matrix) or hasattr(matrix, "__matmul__"))


class Operator:
    """A dense matrix goes through our own products. Anything else is given the caller's kind of array."""

    def __init__(self, matrix: Any, name: str, arrays: Arrays, dtype: DType, shape: tuple[int, int]) -> None:
        self._name, self._arrays, self._dtype, self._shape = name, arrays, dtype, shape
        self._dense = is_dense(matrix)
        self._matrix = arrays.read(matrix, name) if self._dense else matrix
        if tuple(getattr(self._matrix, "shape", shape)) != shape:
            raise InputError(f"{name} has shape {self._matrix.shape}; it must have shape {shape}")
        if self._dense:
            self._matrix = self._in_working_type(self._matrix)

    def _in_working_type(self, operand: Operand) -> Operand:
        if operand.dtype == self._dtype:
            return operand
        if not converts(operand.dtype, self._dtype, self._name):
            raise InputError(
                f"{self._name} gives {operand.dtype} but the work is in {self._dtype}; convert one of them"
            )
        return self._arrays.copy(operand)

    @cached_property
    def _adjoint(self) -> Any:
        matrix = self._matrix
        if hasattr(matrix, "adjoint"):
            return matrix.adjoint()
        return matrix.conj().T if np.dtype(matrix.dtype).kind == "c" else matrix.T

    def apply(self, block: Operand, adjoint: bool = False) -> Operand:
        arrays = self._arrays
        if self._dense:
            return arrays.matmul(self._matrix, block, adjoint)
        matrix, given = self._adjoint if adjoint else self._matrix, arrays.export(block)
        product = arrays.read(matrix @ given if hasattr(matrix, "__matmul__") else matrix(given), self._name)
        if product.shape != (expected := (self._shape[adjoint], block.shape[1])):
            raise InputError(f"{self._name} turned a block of shape {block.shape} into {product.shape}, not {expected}")
        return self._in_working_type(product)
