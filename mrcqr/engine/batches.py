"""The solvers on a stack of small matrices, where a call of the engine for each would be most of the time.

The matrices are factored in batches, and the solver goes on from their Rs. Those that need care (a doubtful rank,
extreme entries, NaN) then go one by one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ..backend import Array, DType, Operand, T
from ..base.dense import wide
from ..base.strided import spans
from ..cpu.batched import factor_batched
from ..cpu.runtime.blas_threads import SingleThreadedBlas
from ..cpu.runtime.threads import ordered_map
from ..methods.limits import safe_size
from .call import Call
from .stacks import each_matrix

_BATCH_ENTRIES = 2**16


@dataclass
class Batch(Generic[T]):
    results: Sequence[T | None]  # None for a matrix that must be done again, on its own
    rotations: Array | None = None  # the tall results are the Qs times these


@dataclass
class Batched(Generic[T]):
    """A solver, for many matrices at once."""

    parts: Sequence[Operand]  # stacks of blocks of columns
    finish: Callable[[Array], Batch[T]]  # from a stack of Rs in double precision
    weights: Operand | None = None  # of the rows: the same for all, or a stack
    needs_triangles: bool = True  # if not, the CPU gives `finish` the matrices themselves


def over_stack(
    call: Call,
    job: Callable[..., T],
    batched: Batched[T] | None,
    inputs: Sequence[Operand | None],
    *tall: Operand | None,
) -> list[T]:
    """`job` takes one matrix of each input, and of the `tall` result if the solver has one."""
    found, stack = None, call.stack
    if batched is not None and call.route.is_batched:
        found = (_on_gpu if call.route.backend == "cuda" else _on_host)(call, batched, tall[0] if tall else None)
    if found is None:
        return each_matrix(job, stack, [*inputs, *tall])
    left = [number for number, result in enumerate(found) if result is None]
    redone = iter(each_matrix(job, stack, [*inputs, *tall], left))
    return [next(redone) if result is None else result for result in found]


def _usual_results(batch: Batch[T], is_usual: Array) -> list[T | None]:
    return [result if usual else None for result, usual in zip(batch.results, is_usual.tolist(), strict=True)]


def _on_host(call: Call, batched: Batched[T], out: Array | None) -> list[T | None] | None:
    stack, dtype, weights = call.stack, call.route.job.dtype, batched.weights
    found: list[T | None] = []

    def work(span: tuple[int, int]) -> list[T | None]:
        index = np.unravel_index(np.arange(*span), stack)
        parts = [_gathered(part, index) for part in batched.parts]
        is_usual = np.logical_and.reduce([_cleared(part, dtype) for part in parts])
        matrices = parts[0] if len(parts) == 1 else np.dstack(parts)
        if weights is not None:
            their_weights = np.asarray(weights[:], float) if len(weights.shape) == 1 else _gathered(weights, index)
            is_usual &= their_weights.ndim == 1 or _cleared(their_weights, dtype)
            matrices *= np.sqrt(their_weights)[..., None]
        q, r = factored(matrices, out is not None) if batched.needs_triangles else (None, matrices)
        batch = batched.finish(r)
        if out is not None:
            out[index] = batch.rotations if q is None else q @ batch.rotations
        return _usual_results(batch, is_usual)

    with SingleThreadedBlas() as workers:
        batches = spans(math.prod(stack), max(_BATCH_ENTRIES // math.prod(call.route.shape), 8))
        ordered_map(work, batches, workers, lambda _, some: found.extend(some))
    return found


def _on_gpu(call: Call, batched: Batched[T], out: Operand | None) -> list[T | None] | None:
    """One launch for the QRs, one wait for their Rs, and one product."""
    engine, arrays, stack = call.engine, call.arrays, call.stack
    gpu, weights = engine.gpu, batched.weights
    if gpu is None or not gpu.factors_stacks(*batched.parts, axes=len(stack)):
        return None
    m, n = engine.shape
    k = min(m, n)
    parts = [part[..., None] if len(part.shape) == len(stack) + 1 else part for part in batched.parts]
    q, on_device = None if out is None else arrays.empty((*stack, m, k)), arrays.empty((*stack, k, n))
    gpu.factor_parts(parts, weights, q, on_device)
    r = np.asarray(arrays.download(on_device).reshape(-1, k, n), wide(engine.dtype))
    is_usual = _cleared(r, engine.dtype)
    if weights is not None:  # weighted rows were rounded to the working type
        is_usual &= (np.abs(r).max(axis=1) > 1 / safe_size(engine.dtype)).all(axis=1)
    batch = batched.finish(r)
    if out is not None and batch.rotations is not None:
        gpu.rotate_batched(q, arrays.upload(np.ascontiguousarray(batch.rotations)), out)
    return _usual_results(batch, is_usual)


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
