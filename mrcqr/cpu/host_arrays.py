"""NumPy arrays as the operands of a call."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import starmap
from operator import add
from typing import Any

import numpy as np

from ..backend import Array, DType, Tall
from ..base.exact import Exact, exact_inner
from ..base.strided import spans
from ..inputs.inspection import host_array, is_row_major
from ..inputs.outputs import host_output
from ..inputs.streamed import Streamed, weighted
from ..inputs.weights import host_weights
from .runtime.blas_threads import SingleThreadedBlas, allowed_threads, threads_for
from .runtime.compiled import MOST_COLUMNS, vector_bits
from .sweeps.panels import Panels, Span, Term
from .sweeps.simd_stripes import SimdStripes
from .sweeps.sweeper import Sweeps

_INNER_COLUMNS = 128
_PRODUCT_ENTRIES = 2**18


def same_view(first: Array, second: Array) -> bool:
    return first is second or (
        first.ctypes.data == second.ctypes.data
        and (first.shape, first.dtype) == (second.shape, second.dtype)
        and all(a == b or n == 1 for a, b, n in zip(first.strides, second.strides, first.shape, strict=True))
    )


def file_map(array: object) -> np.memmap[Any, Any] | None:
    """The memory map that the array is, or is a view of."""
    found = None
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename is not None:
            found = array
        array = array.base
    return found


def overlap(first: Array, second: Array) -> bool:
    if isinstance(first, Streamed) or isinstance(second, Streamed):
        return False
    if first.base is None and second.base is None:  # each owns its memory
        return first is second and first.size > 0
    return np.shares_memory(first, second) or _overlap_on_disk(first, second)


class HostArrays:
    """`Arrays` on the CPU, and its own session: there is nothing to set up."""

    def __init__(self, dtype: DType) -> None:
        self._dtype = dtype

    def __enter__(self) -> HostArrays:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    read = staticmethod(host_array)
    writable = staticmethod(host_output)
    weights = staticmethod(host_weights)
    weighted = staticmethod(weighted)
    overlap = staticmethod(overlap)
    same = staticmethod(same_view)

    def source(self, array: object, name: str) -> Array:
        return self.read(array, name)

    def empty(self, shape: tuple[int, ...], row_major: bool) -> Array:
        return np.empty(shape, self._dtype, "C" if row_major else "F")

    def export(self, operand: Array) -> Any:
        return operand

    def upload(self, array: Array, dtype: DType | None = None) -> Array:
        dtype = self._dtype if dtype is None else dtype
        if array.dtype == dtype:
            return array
        with np.errstate(over="ignore"):
            return array.astype(dtype)

    def download(self, operand: Array) -> Array:
        return operand

    def copy(self, source: Array, spare: int = 0) -> Array:
        m, n = source.shape
        out = self.empty((m, n + spare), is_row_major(source))
        out[:, n:] = 0
        for start, stop in (
            Panels(source.shape, self._dtype).within((0, m)) if isinstance(source, Streamed) else [(0, m)]
        ):
            out[start:stop, :n] = source[start:stop]
        return out

    def inner(self, left: Array, right: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.exact_inner(left, right).rounded()

    def exact_inner(self, left: Array, right: Array) -> Exact:
        """By blocks of `left` that the kernels can hold beside `right`, if there are any."""
        reals, k = 1 + (self._dtype.kind == "c"), left.shape[1]
        room = min(MOST_COLUMNS // reals - right.shape[1], _INNER_COLUMNS)
        if room < 8 or not (k and right.size and vector_bits()):
            return self._inner_block(left, right, False)
        blocks = [self._inner_block(left[:, start:stop], right, True) for start, stop in spans(k, room)]
        return Exact(np.vstack([block.high for block in blocks]), np.vstack([block.low for block in blocks]))

    def _inner_block(self, left: Array, right: Array, compiled: bool) -> Exact:
        def of_panel(span: Span) -> Exact:
            rows = right[slice(*span)].astype(self._dtype, copy=False)
            return exact_inner(rows if left is right else left[slice(*span)], rows)

        def of_stripe(stripe: Span) -> Exact:
            return reduce(add, map(of_panel, panels.within(stripe) or [stripe]))

        panels = Panels((len(right), right.shape[1] + left.shape[1]), self._dtype)
        if compiled and panels.kernels is not None:
            panels.workers = allowed_threads()
            with np.errstate(all="ignore"):
                total = panels.sum("inner product", SimdStripes(panels.kernels, panels, [left, right], Tall()).inner)
            if np.isfinite(total.high).all():  # its offsets overflow a little before the sums do
                return total
        with SingleThreadedBlas() as panels.workers, np.errstate(all="ignore"):
            return panels.sum("inner product", of_stripe)

    def matmul(self, left: Array, right: Array, adjoint: bool) -> Array:
        if isinstance(left, Streamed) or left.dtype != self._dtype:
            return self.matmul_by_panels(left, right, adjoint)
        # With the skinny factor in front, BLAS runs up to twice as fast.
        with np.errstate(all="ignore"):
            product: Array = (right.conj().T @ left).conj().T if adjoint else (right.T @ left.T).T
        return product

    def matmul_by_panels(self, left: Array, right: Array, adjoint: bool) -> Array:
        panels, width = Panels(left.shape, self._dtype), right.shape[1]
        out = self.empty((left.shape[1] if adjoint else left.shape[0], width), True)
        rows = max(_PRODUCT_ENTRIES // max(left.shape[1], 1), 64)

        def of_stripe(stripe: Span) -> Array:
            total = np.zeros(out.shape if adjoint else (), self._dtype)
            for start, stop in spans(stripe[1], rows, stripe[0]):
                panel = left[start:stop].astype(self._dtype, copy=False)
                if adjoint:
                    total += self.matmul(panel, right[start:stop], True)
                else:
                    out[start:stop] = self.matmul(panel, right, False)
            return total

        with SingleThreadedBlas() as panels.workers, np.errstate(all="ignore"):
            total = panels.sum("product", of_stripe)
        return total if adjoint else out

    def accumulate(self, target: Array, tall: Array, small: Array, start: Array | None = None) -> None:
        """With `start`, that takes the place of the target's own values."""
        small, before = small.astype(self._dtype), target if start is None else start
        panels = Panels(target.shape, self._dtype)

        def update(stripe: Span) -> None:
            for rows in starmap(slice, panels.within(stripe)):
                np.add(before[rows], tall[rows] @ small, out=target[rows], casting="same_kind")

        with SingleThreadedBlas() as panels.workers:
            panels.sweep("update", update)

    def over_rows(self, reduce_rows: Callable[[Sequence[Array]], Term], parts: Sequence[Array]) -> Term:
        """For a function whose values on blocks of rows add up to its value on all."""
        return reduce_rows(parts)

    def substitute(self, target: Array, triangle: Array) -> None:
        panels = Panels(target.shape, self._dtype)
        with threads_for(calls_blas=panels.kernels is None) as panels.workers:
            Sweeps(panels, [target], target, False).multiply(Tall(solves=(triangle,)), None, True)


def _overlap_on_disk(first: Array, second: Array) -> bool:
    """Two maps of one file alias each other at different addresses."""
    maps = [file_map(first), file_map(second)]
    if maps[0] is None or maps[1] is None or maps[0] is maps[1]:
        return False
    try:
        if not os.path.samefile(str(maps[0].filename), str(maps[1].filename)):
            return False
    except OSError:
        return False
    return bool(maps[0].offset < maps[1].offset + maps[1].nbytes and maps[1].offset < maps[0].offset + maps[0].nbytes)
