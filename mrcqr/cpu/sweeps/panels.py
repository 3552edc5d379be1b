"""Cutting a sweep into stripes for the threads and panels for the cache, and adding up what they return.

A stripe is the run of rows that a thread takes as one task, and it goes through them a panel at a time. Stripes depend
on the shape alone and their sums are added in a fixed order, so the bits do not depend on the threads or the cores.

The compiled kernels take a whole matrix, and share out its stripes on threads of their own. Python's threads are for
stripes that need Python: to call BLAS, or to fetch or convert rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np

from ...backend import Array, DType, T, Tall
from ...base import progress
from ...base.pairwise import PairwiseSum, Term
from ...base.strided import even_spans, power_of_two_below, spans
from ...inputs.inspection import is_row_major
from ..runtime.compiled import LINE, Division, aligned_zeros, kernels_for
from ..runtime.threads import ordered_map

Span = tuple[int, int]

_PANEL = 400 * 1024, 8160  # bytes and rows, at most. It leaves room in a 1 MB L2 cache for BLAS's packed copy
# With few columns and no kernels, NumPy is slow along a row, and calls are so short that threads queue for the GIL.
_NARROW_COLUMNS, _NARROW_PANEL = 48, (2**20, 2**15)
_STRIPE_BYTES = 2**25  # at most, so that Ctrl-C is felt soon
# In m n (n + 16): less does not repay a stripe of the kernels, or one in Python.
_COMPILED_WORK, _PYTHON_WORK = 300_000, 6_000_000
_LONG_ROWS = 2048  # beside which a stripe's n x n sums cost next to nothing


def _stripe_count(m: int, n: int, least_work: int, most: int) -> int:
    """A power of two. The first eight need not be long, so that a few cores can share a short matrix."""
    count = min(m * n * (n + 16) // least_work, most, max(m // _LONG_ROWS, min(m // (4 * n + 1), 8), 2))
    return power_of_two_below(count)


class Panels:
    """The geometry of sweeps over an m x n matrix, and their scratch space."""

    def __init__(self, shape: tuple[int, ...], dtype: DType, threaded: bool = True) -> None:
        m, n = shape
        self.m, self.n, self.dtype = m, n, dtype
        self.workers = 1
        self.kernels = kernels_for(dtype, n)
        self.is_narrow = self.kernels is None and n <= _NARROW_COLUMNS
        size, longest = _NARROW_PANEL if self.is_narrow else _PANEL
        in_cache = size // (max(n, 1) * dtype.itemsize) // 48 * 48  # whole strips of the kernels
        self.rows = min(max(in_cache, 384), longest, max(m, 1))
        self._threaded, self._least_stripes = threaded, m * n * dtype.itemsize // _STRIPE_BYTES
        reals = 2 * n if dtype.kind == "c" else n
        stripes = _stripe_count(m, reals, _COMPILED_WORK, 256 if threaded else 1)
        self.compiled_stripes = max(stripes, self._least_stripes)
        self.is_long = m * n * (n + 16) >= 2 * _PYTHON_WORK
        self._listener: Callable[[int, int], None] | None = None
        self._work = bytearray()
        self._free: dict[tuple[int, int], list[Array]] = {}

    @cached_property
    def stripes(self) -> list[Span]:
        """For Python's threads."""
        panels = -(-self.m // self.rows)
        count = _stripe_count(self.m, self.n, _PYTHON_WORK, 64 if self._threaded else 1)
        count = max(min(max(count, min(self._least_stripes, 128)), panels), 1)
        return [(a * self.rows, min(b * self.rows, self.m)) for a, b in even_spans(panels, count)]

    def takes_whole(self, arrays: Sequence[Array]) -> bool:
        """Whether the kernels can sweep these with no Python."""
        return self.kernels is not None and all(map(self.kernels.takes, arrays))

    def division(self, stripes: int | None = None) -> Division:
        """For the kernels' sweep of the whole matrix."""
        return Division.of_this_thread(self._work, stripes or self.compiled_stripes, self.workers, self._listener)

    @property
    def scratch_bytes(self) -> int:
        return len(self._work) + sum(buffer.nbytes for buffers in self._free.values() for buffer in buffers)

    @contextmanager
    def borrowed(self, shape: tuple[int, int]) -> Iterator[Array]:
        """A kept buffer. It starts on a cache line, so that equal calls take equal paths through BLAS."""
        free = self._free.setdefault(shape, [])
        try:
            buffer = free.pop()
        except IndexError:
            buffer = aligned_zeros(shape, self.dtype)
        yield buffer
        free.append(buffer)

    @contextmanager
    def scratch(self, row_major: bool) -> Iterator[Array]:
        """One panel. The padding keeps its columns out of each other's cache sets."""
        padded_rows = self.rows + LINE // self.dtype.itemsize
        with self.borrowed((self.rows, self.n) if row_major else (self.n, padded_rows)) as buffer:
            yield buffer if row_major else buffer.T[: self.rows]

    def pieces(
        self,
        parts: Sequence[Array],
        x: Tall[Array],
        span: Span,
        usable: Callable[[Array], bool],
        longest: int,
        row_major: bool = False,
    ) -> Iterator[tuple[Span, tuple[Array, ...]]]:
        """These rows of the scaled and perturbed matrix, as blocks of columns.

        They are A's own memory where that is usable, and otherwise one copy in scratch.
        """
        if x.scales is None and x.perturbation is None and all(map(usable, parts)):
            for start, stop in spans(span[1], max(longest, 1), span[0]):
                yield (start, stop), tuple([part[start:stop] for part in parts])
            return
        with self.scratch(row_major or is_row_major(parts[0])) as scratch:
            for start, stop in self.within(span):
                load(parts, x, start, stop, scratch[: stop - start])
                yield (start, stop), (scratch[: stop - start],)

    def within(self, stripe: Span) -> list[Span]:
        return spans(stripe[1], self.rows, stripe[0])

    def sweep(
        self, name: str, work: Callable[[Span], T], take: Callable[[T], None] | None = None, over: Sequence[Span] = ()
    ) -> None:
        listener = progress.listener.get()

        def taken(stripe: Span, value: T) -> None:
            if take is not None:
                take(value)
            if listener is not None:
                listener(name, stripe[1], self.m)

        self._listener = None if listener is None else partial(listener, name)
        try:
            ordered_map(work, over or self.stripes, self.workers, taken)
        finally:
            self._listener = None

    def sum(self, name: str, work: Callable[[Span], Term], over: Sequence[Span] = ()) -> Term:
        if len(over or self.stripes) == 1 and progress.listener.get() is None:
            return work((over or self.stripes)[0])
        total: PairwiseSum[Term] = PairwiseSum()
        self.sweep(name, work, total.add, over)
        return total.total()


def load(parts: Sequence[Array], x: Tall[Array], start: int, stop: int, panel: Array) -> None:
    """Fill the panel with these rows of the scaled and perturbed matrix."""
    if len(parts) == 1:
        panel[...] = parts[0][start:stop]
    else:
        np.concatenate([part[start:stop] for part in parts], axis=1, out=panel, casting="unsafe")
    if x.scales is not None:
        panel *= x.scales.astype(panel.real.dtype)
    if x.perturbation is not None:
        rows, columns, values = x.perturbation.within(start, stop)
        if len(rows):
            panel[rows, columns] += values
