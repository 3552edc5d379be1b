"""`Products` on the CPU: threaded, a panel at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import starmap
from operator import add

import numpy as np

from ..backend import Array, Tall
from ..base.dense import wide
from ..base.exact import Exact, exact_inner
from ..base.pairwise import Term
from ..base.strided import spans
from ..inputs.inspection import is_row_major
from ..inputs.streamed import Streamed
from .runtime.blas_threads import SingleThreadedBlas, allowed_threads, threads_for
from .runtime.compiled import MOST_COLUMNS, vector_bits
from .sweeps.gram_schmidt import add_product, project
from .sweeps.panels import Panels, Span
from .sweeps.simd_stripes import SimdStripes
from .sweeps.sweeper import Sweeper
from .transport import HostTransport

_INNER_COLUMNS = 128
_PRODUCT_ENTRIES = 2**18


class HostArrays(HostTransport):
    def copy(self, source: Array, spare: int = 0) -> Array:
        m, n = source.shape
        out = self.empty((m, n + spare), is_row_major(source))
        out[:, n:] = 0
        is_streamed = isinstance(source, Streamed)
        for start, stop in Panels(source.shape, self._dtype).within((0, m)) if is_streamed else [(0, m)]:
            out[start:stop, :n] = source[start:stop]
        return out

    def gather(self, operand: Array) -> Array:
        return operand if isinstance(operand, np.ndarray) else operand[:]

    def assign(self, target: Array, source: Array) -> None:
        target[...] = source

    def squared_norm(self, matrix: Array) -> float:
        def of_stripe(stripe: Span) -> float:
            rows = (np.asarray(matrix[slice(*span)], wide(self._dtype)) for span in panels.within(stripe))
            return float(np.sum([np.linalg.norm(panel) ** 2 for panel in rows]))

        panels = Panels(matrix.shape, self._dtype)
        with SingleThreadedBlas() as panels.workers, np.errstate(all="ignore"):
            return panels.sum("norm", of_stripe)

    def project(self, basis: Array, x: Array, update: Array | None, y: Array | None, probes: Array | None) -> Array:
        return project(self._dtype, basis, x, update, y, probes)

    def inner(self, left: Array, right: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.exact_inner(left, right).rounded()

    def exact_inner(self, left: Array, right: Array) -> Exact:
        """By blocks of `left` that the kernels can hold beside `right`, if there are any."""
        k = left.shape[1]
        reals = 2 if self._dtype.kind == "c" else 1
        room = min(MOST_COLUMNS // reals - right.shape[1], _INNER_COLUMNS)
        if room < 8 or not (k and right.size and vector_bits()):
            return self._inner_block(left, right, compiled=False)
        blocks = [self._inner_block(left[:, start:stop], right, compiled=True) for start, stop in spans(k, room)]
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
            stripes = SimdStripes(panels.kernels, panels, [left, right], Tall())
            with np.errstate(all="ignore"):
                total = panels.sum("inner product", stripes.inner, stripes.spans)
            if np.isfinite(total.high).all():  # its offsets overflow a little before the sums do
                return total
        with SingleThreadedBlas() as panels.workers, np.errstate(all="ignore"):
            return panels.sum("inner product", of_stripe)

    def matmul(self, left: Array, right: Array, adjoint: bool = False) -> Array:
        if isinstance(left, Streamed) or left.dtype != self._dtype:
            return self.matmul_by_panels(left, right, adjoint)
        # With the skinny factor in front, BLAS runs up to twice as fast.
        with np.errstate(all="ignore"):
            product: Array = (right.conj().T @ left).conj().T if adjoint else (right.T @ left.T).T
        return product

    def matmul_by_panels(self, left: Array, right: Array, adjoint: bool) -> Array:
        panels, width = Panels(left.shape, self._dtype), right.shape[1]
        out = self.empty((left.shape[1] if adjoint else left.shape[0], width))
        rows = max(_PRODUCT_ENTRIES // max(left.shape[1], 1), 64)

        def of_stripe(stripe: Span) -> Array:
            total = np.zeros(out.shape if adjoint else (), self._dtype)
            for start, stop in spans(stripe[1], rows, stripe[0]):
                panel = left[start:stop].astype(self._dtype, copy=False)
                if adjoint:
                    total += self.matmul(panel, right[start:stop], adjoint=True)
                else:
                    out[start:stop] = self.matmul(panel, right)
            return total

        with SingleThreadedBlas() as panels.workers, np.errstate(all="ignore"):
            total = panels.sum("product", of_stripe)
        return total if adjoint else out

    def accumulate(self, target: Array, tall: Array, small: Array, start: Array | None = None) -> None:
        """With `start`, that takes the place of the target's own values."""
        small = small.astype(self._dtype)
        before = target if start is None else start
        if add_product(self._dtype, tall, before, small, target):
            return
        panels = Panels(target.shape, self._dtype)

        def update(stripe: Span) -> None:
            for rows in starmap(slice, panels.within(stripe)):
                np.add(before[rows], tall[rows] @ small, out=target[rows], casting="same_kind")

        with SingleThreadedBlas() as panels.workers:
            panels.sweep("update", update)

    def over_rows(self, reduce_rows: Callable[[Sequence[Array]], Term], parts: Sequence[Array]) -> Term:
        return reduce_rows(parts)

    def substitute(self, target: Array, triangle: Array) -> None:
        self.sweep_into(target, target, Tall(solves=(triangle,)))

    def multiply_in_place(self, target: Array, square: Array) -> Array:
        self.sweep_into(target, target, Tall(), square)
        return target

    def sweep_into(self, target: Array, source: Array, x: Tall[Array], factor: Array | None = None) -> None:
        panels = Panels(target.shape, self._dtype)
        with threads_for(calls_blas=panels.kernels is None) as panels.workers:
            Sweeper(panels, [source], target, keeps=False).multiply(x, factor, triangular=factor is None)
