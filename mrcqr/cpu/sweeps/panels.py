"""Cutting a sweep into stripes for the threads and panels for the cache, and adding up what they return.

A stripe is the run of rows that a thread takes as one task, and it goes through them a panel at a time. The stripes'
sums are added in a fixed order, so the bits do not depend on which thread took which.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

from ...backend import Array, DType, T, Tall
from ...base import progress
from ...base.strided import even_spans, spans
from ...inputs.inspection import is_row_major
from ..runtime.blas_threads import cores
from ..runtime.compiled import LINE, SMALL_COLUMNS, aligned_zeros, kernels_for
from ..runtime.threads import ordered_map

Span = tuple[int, int]
Term = TypeVar("Term", bound=Any)

_PANEL_BYTES = 400 * 1024  # leaves room in a 1 MB L2 cache for BLAS's packed copy
_STRIPE_BYTES = 2**25
_STRIPE_WORK = 6_000_000  # in m n (n + 16): less does not repay waking a thread
_SHARE_WORK = 600_000
_SHORT_WORK = 120_000_000
_PERTURBED_ROWS = 48  # copied around a perturbed entry


class PairwiseSum(Generic[Term]):
    """Adds terms in a fixed tree, so that the error grows with the logarithm of their number."""

    def __init__(self) -> None:
        self._levels: list[Term] = []
        self._count = 0

    def add(self, term: Term) -> None:
        """Takes ownership of `term`."""
        self._count += 1
        with np.errstate(all="ignore"):
            carries = (self._count & -self._count).bit_length() - 1  # the count's trailing zeros
            for _ in range(carries):
                term += self._levels.pop()
        self._levels.append(term)

    def total(self) -> Term:
        with np.errstate(all="ignore"):
            total: Term = reduce(add, reversed(self._levels))
        return total


class _Loan:
    __slots__ = ("_buffer", "_free")

    def __init__(self, free: list[Array], buffer: Array) -> None:
        self._free, self._buffer = free, buffer

    def __enter__(self) -> Array:
        return self._buffer

    def __exit__(self, *_: object) -> None:
        self._free.append(self._buffer)


class Panels:
    """The geometry of sweeps over an m x n matrix, and their scratch space."""

    def __init__(self, shape: tuple[int, ...], dtype: DType, threaded: bool = True) -> None:
        m, n = shape
        self.m, self.n, self.dtype = m, n, dtype
        self.workers = 1
        in_cache = _PANEL_BYTES // (max(n, 1) * dtype.itemsize) // 48 * 48  # whole strips of the kernels
        self.rows = min(max(in_cache, 384), 8160, max(m, 1))
        panels = -(-m // self.rows)
        # Enough stripes to balance the threads, and each long enough to repay its Python.
        for_balance = 8 * cores() if threaded else 0
        wanted = max(for_balance, min(m * n * dtype.itemsize // _STRIPE_BYTES, 128))
        count = max(1, min(wanted, panels // 2, m // (4 * n + 1), m * n * (n + 16) // _STRIPE_WORK))
        count = max(count - count % 2, 1)  # even, for two cores
        self.stripes = [(a * self.rows, min(b * self.rows, m)) for a, b in even_spans(panels, count)]
        self.kernels = kernels_for(dtype, n)
        work = m * n * (n + 16)
        # The kernels cut a short sweep of few columns into shares for threads of their own.
        is_short = threaded and self.kernels is not None and n <= SMALL_COLUMNS and work < _SHORT_WORK
        self.shares = 1
        if is_short and work >= _SHARE_WORK:
            power_of_two = 2 ** ((work // _SHARE_WORK).bit_length() - 1)
            self.shares = min(power_of_two, 4 * cores(), 16)
        self._free: dict[tuple[int, int], list[Array]] = {}

    @property
    def scratch_bytes(self) -> int:
        return sum(buffer.nbytes for buffers in self._free.values() for buffer in buffers)

    def borrowed(self, shape: tuple[int, int]) -> _Loan:
        """A kept buffer. It starts on a cache line, so that equal calls take equal paths through BLAS."""
        free = self._free.setdefault(shape, [])
        try:
            return _Loan(free, free.pop())
        except IndexError:
            return _Loan(free, aligned_zeros(shape, self.dtype))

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
        start, end = span
        direct = x.scales is None and all(map(usable, parts))
        perturbed = [] if x.perturbation is None else (x.perturbation.within(start, end).rows + start).tolist()
        while start < end:
            perturbed = perturbed and [row for row in perturbed if row >= start]
            stop = min(start + longest, end, *perturbed[:1])
            if direct and stop > start:
                yield (start, stop), tuple([part[start:stop] for part in parts])
            else:
                stop = min(start + (min(_PERTURBED_ROWS, self.rows) if direct else self.rows), end)
                with self.scratch(row_major or is_row_major(parts[0])) as scratch:
                    load(parts, x, start, stop, scratch[: stop - start])
                    yield (start, stop), (scratch[: stop - start],)
            start = stop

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

        ordered_map(work, over or self.stripes, self.workers, taken)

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
