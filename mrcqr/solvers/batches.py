"""The solvers on a stack of small matrices, where a pass through the engine for each would be most of the time.

On the CPU the matrices go in batches. Those that need care (a doubtful rank, extreme entries, NaN) then go one by one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np
from numpy.linalg import svd  # bound now, as a caller may patch mrcqr.linalg into NumPy

from ..backend import Array, DType, Operand, T
from ..base.strided import spans
from ..cpu.batched import factor_batched
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..cpu.runtime.threads import ordered_map
from ..engine.engine import Engine
from ..engine.stacks import each_matrix
from ..methods.limits import epsilon, safe_size

_MATRIX_ENTRIES = 2**15
_BATCH_ENTRIES = 2**16
_LEAST_MATRICES = 3


@dataclass
class Batch(Generic[T]):
    results: Sequence[T | None]  # None for a matrix that must be done again, on its own
    tall: Array | None = None


def over_stack(
    engine: Engine,
    job: Callable[..., T],
    batch_job: Callable[..., Batch[T]] | None,
    stack: tuple[int, ...],
    inputs: Sequence[Operand | None],
    *tall: Operand | None,
) -> list[T]:
    """`job` takes one matrix of each input and of the `tall` result; `batch_job` takes several of each input."""
    count, entries = math.prod(stack), math.prod(engine.local_shape)
    is_small = engine.method == "householder" and 0 < entries <= _MATRIX_ENTRIES and count >= _LEAST_MATRICES
    if batch_job is None or not is_small or engine.options.device != "cpu":
        return each_matrix(job, stack, [*inputs, *tall])
    found: list[T | None] = []

    def work(span: tuple[int, int]) -> Sequence[T | None]:
        index = np.unravel_index(np.arange(*span), stack)
        gathered = [None if operand is None else _gathered(operand, index) for operand in inputs]
        is_usual = np.logical_and.reduce([_cleared(x, engine.dtype) for x in gathered if x is not None])
        batch = batch_job(*gathered)
        for out in tall:
            if out is not None:
                out[index] = batch.tall
        return [result if usual else None for result, usual in zip(batch.results, is_usual.tolist(), strict=True)]

    with SingleThreadedBlas() as workers:
        ordered_map(work, spans(count, max(_BATCH_ENTRIES // entries, 8)), workers, lambda _, some: found.extend(some))
    left = [number for number, result in enumerate(found) if result is None]
    redone = iter(each_matrix(job, stack, [*inputs, *tall], left))
    return [next(redone) if result is None else result for result in found]


def _gathered(operand: Operand, index: tuple[Array, ...]) -> Array:
    """A copy of these matrices, in double precision."""
    if isinstance(operand, np.ndarray):
        matrices = operand[index]
    else:
        matrices = np.array([operand[one][:] for one in zip(*[axis.tolist() for axis in index], strict=True)])
    return np.asarray(matrices, complex if matrices.dtype.kind == "c" else float)


def _cleared(matrices: Array, dtype: DType) -> Array:
    """Which matrices are of a safe size. The others are zeroed, so that NaN reaches no library."""
    sizes = np.abs(matrices.reshape(len(matrices), -1)).max(axis=1, initial=0)
    limit = math.sqrt(safe_size(dtype))  # weights multiply them
    is_usual: Array = (sizes < limit) & ((sizes > 1 / limit) | (sizes == 0))
    matrices[~is_usual] = 0
    return is_usual


def factored(matrices: Array, wants_q: bool) -> tuple[Array | None, Array]:
    count, m, n = matrices.shape
    q = np.empty((count, m, min(m, n)), matrices.dtype) if wants_q else None
    r = np.empty((count, min(m, n), n), matrices.dtype)
    factor_batched(matrices, q, r)
    return q, r


def clearly_regular(triangles: Array, tolerance: float, dtype: DType) -> tuple[Array, Array]:
    """Each one's singular values, and whether it has full rank by any rule and no column that may be noise."""
    values = svd(triangles, full_matrices=False, compute_uv=False)
    margin = math.sqrt(triangles.shape[-1]) * (tolerance + epsilon(dtype) ** (2 / 3))
    return values, values[:, -1] > margin * values[:, 0]
