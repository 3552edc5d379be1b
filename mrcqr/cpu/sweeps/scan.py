"""The largest real or imaginary magnitude in each column; not finite where the column is not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import Array, Tall
from ..runtime.compiled import Kernels
from .panels import Panels, Span

_FOLD = 16


def magnitudes(panels: Panels, parts: Sequence[Array]) -> Array:
    kernels, largest = panels.kernels, [np.zeros(panels.n)]

    def usable(array: Array) -> bool:
        return bool(array.dtype == panels.dtype and array.flags.aligned)

    def scan(stripe: Span) -> Array:
        pieces = panels.pieces(parts, Tall(), stripe, usable, panels.m if kernels else panels.rows)
        found = (np.concatenate([_maxima(block, kernels) for block in blocks]) for _, blocks in pieces)
        return np.asarray(np.max([largest[0], *found], axis=0))

    if panels.n:
        panels.sweep("scan", scan, largest.append)
    return np.asarray(np.max(largest, axis=0))


def _maxima(rows: Array, kernels: Kernels | None) -> Array:
    n = rows.shape[1]
    if n and rows.flags.c_contiguous and len(rows) % _FOLD == 0:
        rows = rows.reshape(-1, _FOLD * n)  # short rows are reduced slowly
    parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
    if kernels is None:
        extremes = np.array([extreme for part in parts for extreme in (part.max(axis=0), -part.min(axis=0))])
    else:
        extremes = np.zeros(rows.shape[1], kernels.real)
        for part in parts:
            kernels.maxima(part, extremes)
    return np.asarray(extremes.reshape(-1, n).max(axis=0)) if n else np.zeros(0)
