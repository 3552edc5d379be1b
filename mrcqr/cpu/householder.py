"""Householder QR on the CPU: LAPACK on a whole copy, or on one block of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..backend import Array, DType, Tall
from ..dense import Reflectors, merge_triangles, signed_triangle
from ..strided import even_spans, spans
from .blas import blas_for, matrix_of
from .panels import Panels, Span, load

_PIECE_ENTRIES = 2**16  # changing layout goes several times faster in pieces that fit the cache


def _pieces(rows: int, n: int) -> list[Span]:
    return [(0, rows)] if rows * n <= _PIECE_ENTRIES else spans(rows, max(_PIECE_ENTRIES // n, 256))


def _column_major(parts: Sequence[Array], x: Tall[Array], span: Span, n: int, dtype: DType) -> Array:
    work = np.empty((span[1] - span[0], n), dtype, order="F")
    for start, stop in _pieces(len(work), n):
        load(parts, x, span[0] + start, span[0] + stop, work[start:stop])
    return work


def _store(source: Array, target: Array) -> None:
    for start, stop in _pieces(*source.shape):
        target[start:stop] = source[start:stop]


class Whole:
    """geqrf and orgqr."""

    def __init__(self, parts: Sequence[Array], x: Tall[Array], shape: tuple[int, int], dtype: DType) -> None:
        self._reflectors = Reflectors(_column_major(parts, x, (0, shape[0]), shape[1], dtype))
        self.r = self._reflectors.r

    def expand(self, rotation: Array | None, q: Array) -> None:
        if rotation is not None:
            _store(self._reflectors.q() @ rotation.astype(q.dtype), q)
        elif q.size <= _PIECE_ENTRIES or q.shape[1] < 8:
            self._reflectors.q(q)
        else:
            _store(self._reflectors.q(), q)


class Blocks:
    """Two-level TSQR. The blocks' reflectors wait in Q; blocks of sqrt(mn) rows minimise the memory beyond it."""

    @staticmethod
    def count(m: int, n: int) -> int:
        return m // max(math.isqrt(m * n), 2 * n, 1024) if n else 0

    def __init__(self, parts: Sequence[Array], x: Tall[Array], panels: Panels, q: Array | None) -> None:
        self._panels = panels
        n, dtype = panels.n, panels.dtype
        self._spans = even_spans(panels.m, self.count(panels.m, n))
        self._coefficients: dict[Span, tuple[Array, Array]] = {}
        triangles: list[Array] = []

        def factor(span: Span) -> Array:
            work, t = _column_major(parts, x, span, n, dtype), np.zeros((n, n), dtype, order="F")
            blas_for(dtype).geqrt3(matrix_of(work), matrix_of(t))()
            r, signs = signed_triangle(work[:n])
            if q is not None:
                work[:n] = np.tril(work[:n], -1) + np.eye(n)
                _store(work, q[span[0] : span[1]])
                self._coefficients[span] = t, signs
            return r

        panels.sweep("reflect", factor, triangles.append, self._spans)
        self.r, rotations = merge_triangles(triangles)
        self._rotations = dict(zip(self._spans, rotations, strict=True))

    def expand(self, rotation: Array | None, q: Array) -> None:
        n = self._panels.n

        def form(span: Span) -> None:
            t, signs = self._coefficients[span]
            top = signs[:, None] * self._rotations[span]
            if rotation is not None:
                top = top @ rotation.astype(q.dtype)
            v = q[span[0] : span[1]]
            weights = -t @ (v[:n].conj().T @ top)
            for start, stop in _pieces(*v.shape):
                v[start:stop] = v[start:stop] @ weights
            v[:n] += top

        self._panels.sweep("form Q", form, over=self._spans)
