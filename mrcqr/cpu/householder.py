"""Householder QR on the CPU: of the whole matrix, or of one block of rows at a time.

Either gives R first and Q on request, so that A stays intact until the caller has looked at R.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import starmap
from operator import add

import numpy as np

from ..backend import Array, DType, Tall
from ..base.dense import Reflectors, merge_triangles, row_major_product, signed_triangle
from ..base.strided import even_spans, spans
from .host_sums import AuditSum
from .runtime.blas import blas_for, matrix_of
from .runtime.compiled import MOST_REFLECTED_COLUMNS, CompiledKernels, kernels_for
from .sweeps.panels import Panels, Span, load

_CACHED_ENTRIES = 2**17
_PIECE_ENTRIES = 2**16  # changing layout goes several times faster in pieces that fit the cache


def _pieces(rows: int, n: int) -> list[Span]:
    return [(0, rows)] if rows * n <= _PIECE_ENTRIES else spans(rows, max(_PIECE_ENTRIES // n, 256))


def _column_major(
    parts: Sequence[Array], x: Tall[Array], span: Span, n: int, dtype: DType, work: Array | None = None
) -> Array:
    if work is None:
        work = np.empty((span[1] - span[0], n), dtype, order="F")
    for start, stop in _pieces(len(work), n):
        load(parts, x, span[0] + start, span[0] + stop, work[start:stop])
    return work


def _store(source: Array, target: Array) -> None:
    for start, stop in _pieces(*source.shape):
        target[start:stop] = source[start:stop]


def fits_the_cache(m: int, n: int) -> bool:
    return 0 < m * n <= _CACHED_ENTRIES and min(m, n) <= MOST_REFLECTED_COLUMNS


def kernels_of(m: int, n: int, dtype: DType, bits: int | None = None) -> CompiledKernels | None:
    """Those that hold Householder QR of such a matrix. `bits` is as for `kernels_for`."""
    return kernels_for(dtype, n, bits) if dtype.kind == "f" and fits_the_cache(m, n) else None


def by_kernels(kernels: CompiledKernels, a: Array, q: Array | None, r: Array) -> None:
    """Into new arrays of the working type. Nothing is checked: as in LAPACK, R is not finite unless A is."""
    reflectors = kernels.reflect((a if kernels.takes(a) else a.astype(r.dtype),), r)
    if q is not None:
        kernels.form_q(reflectors, a.shape[1], q)


class CompiledReflectors:
    """As `Reflectors`, by the compiled kernel, which reads blocks of columns in any layout."""

    def __init__(self, kernels: CompiledKernels, parts: Sequence[Array], shape: tuple[int, int]) -> None:
        self._kernels, self._shape = kernels, shape
        self.r = np.empty((min(shape), shape[1]), kernels.dtype)
        self._packed = kernels.reflect(tuple(parts), self.r)

    def q(self, out: Array | None = None) -> Array:
        m, n = self._shape
        if out is None:
            out = np.empty((m, min(m, n)), self.r.dtype)
        self._kernels.form_q(self._packed, n, out)
        return out


class Whole:
    """By geqrf and orgqr, in `work` if it is given; or by these `kernels`, for a real matrix that fits the cache."""

    def __init__(
        self,
        parts: Sequence[Array],
        x: Tall[Array],
        shape: tuple[int, int],
        dtype: DType,
        kernels: CompiledKernels | None = None,
        work: Array | None = None,
    ) -> None:
        self._copy = partial(_column_major, parts, x, (0, shape[0]), shape[1], dtype)
        self._kernels = kernels
        self._reflectors: Reflectors | CompiledReflectors
        if kernels is None:
            self._reflectors = Reflectors(self._copy(work))
        else:
            is_readable = x.scales is None and all(map(kernels.takes, parts))
            self._reflectors = CompiledReflectors(kernels, parts if is_readable else [self._copy()], shape)
        self.r = self._reflectors.r
        self._q: Array | None = None

    def _rotated(self, rotation: Array | None) -> Array:
        if self._q is None:
            self._q = self._reflectors.q()
        return self._q if rotation is None else row_major_product(self._q, rotation.astype(self._q.dtype, copy=False))

    def audit(self, r: Array, rotation: Array | None, keep_in: Array | None) -> AuditSum:
        return AuditSum.of_rows(self._copy(), self._rotated(rotation), r)

    def expand(self, rotation: Array | None, q: Array) -> None:
        if rotation is None and self._q is None and (self._kernels is None or self._kernels.takes(q)):
            self._reflectors.q(q)
        else:
            _store(self._rotated(rotation), q)


class Blocks:
    """Two-level TSQR. Blocks of sqrt(mn) rows minimise the memory; each is factored again when its Q is wanted."""

    @staticmethod
    def count(m: int, n: int) -> int:
        return m // max(math.isqrt(m * n), 2 * n, 1024) if n else 0

    def __init__(self, parts: Sequence[Array], x: Tall[Array], panels: Panels) -> None:
        self._parts, self._x, self._panels = parts, x, panels
        self._spans = even_spans(panels.m, self.count(panels.m, panels.n))
        triangles: list[Array] = []
        panels.sweep("reflect", lambda span: self._factor(span)[0], triangles.append, self._spans)
        self.r, rotations = merge_triangles(triangles)
        self._rotations = dict(zip(self._spans, rotations, strict=True))
        self._written = False

    def _factor(self, span: Span) -> tuple[Array, Array, Array, Array]:
        """R, and the V, T and signs of Q = (I - V T V^H) diag(signs)."""
        n, dtype = self._panels.n, self._panels.dtype
        v, t = _column_major(self._parts, self._x, span, n, dtype), np.zeros((n, n), dtype, order="F")
        blas_for(dtype).geqrt3(matrix_of(v), matrix_of(t))()
        r, signs = signed_triangle(v[:n])
        v[:n] = np.tril(v[:n], -1) + np.eye(n)
        return r, v, t, signs

    def _rows_of_q(self, span: Span, rotation: Array | None) -> Iterator[tuple[Span, Array]]:
        n = self._panels.n
        _, v, t, signs = self._factor(span)
        top = signs[:, None] * self._rotations[span]
        if rotation is not None:
            top = top @ rotation.astype(v.dtype)
        weights = -t @ (v[:n].conj().T @ top)
        for start, stop in spans(len(v), max(_PIECE_ENTRIES // n, 256, n)):
            rows = v[start:stop] @ weights
            if not start:
                rows[:n] += top
            yield (span[0] + start, span[0] + stop), rows

    def audit(self, r: Array, rotation: Array | None, keep_in: Array | None) -> AuditSum:
        def of_piece(span: Span, rows: Array) -> AuditSum:
            if keep_in is not None:
                keep_in[slice(*span)] = rows
            return AuditSum.of_rows(_column_major(self._parts, self._x, span, r.shape[1], rows.dtype), rows, r)

        def of_block(span: Span) -> AuditSum:
            return reduce(add, starmap(of_piece, self._rows_of_q(span, rotation)))

        self._written = keep_in is not None and rotation is None
        return self._panels.sum("audit", of_block, self._spans)

    def expand(self, rotation: Array | None, q: Array) -> None:
        def form(block: Span) -> None:
            for span, rows in self._rows_of_q(block, rotation):
                q[slice(*span)] = rows

        if rotation is not None or not self._written:
            self._panels.sweep("form Q", form, over=self._spans)
