"""Fixing the signs of a wide matrix's right singular vectors, which are too long to go through NumPy whole."""

from __future__ import annotations

import numpy as np

from ..backend import Array
from ..base.dense import NEAR_TIE, leading_phases
from ..base.strided import spans
from ..cpu.runtime.blas_threads import allowed_threads
from ..cpu.runtime.threads import ordered_map

_PIECE_ENTRIES = 2**17  # stays in the cache from its first read to its write


def make_leading_positive(rows: Array) -> Array:
    """Divide each row of a row-major matrix by its `leading_phases`, in place, and return those."""
    phases = np.empty(len(rows), rows.dtype)

    def fix(span: tuple[int, int]) -> None:
        piece, its_phases = rows[slice(*span)], phases[slice(*span)]
        if rows.dtype.kind == "c":
            its_phases[:] = leading_phases(piece)
            piece *= its_phases.conj()[:, None]
            return
        highest, lowest = piece.max(axis=1), -piece.min(axis=1)
        its_phases[:] = np.where(highest > lowest, 1, -1)
        if (is_tied := np.minimum(highest, lowest) >= NEAR_TIE * np.maximum(highest, lowest)).any():
            its_phases[is_tied] = leading_phases(piece[is_tied])
        if its_phases.min() < 0:
            piece *= its_phases[:, None]

    ordered_map(fix, spans(len(rows), max(_PIECE_ENTRIES // rows.shape[1], 1)), allowed_threads(), lambda *_: None)
    return phases
