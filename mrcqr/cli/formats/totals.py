"""Finding a row of totals, which a spreadsheet saves as if it were data."""

from __future__ import annotations

import numpy as np

from ...backend import Array

_LAST_ROWS = 3  # a mean or a count may follow it
_ROUNDING = 0.005  # of a total whose terms were saved with few digits


@np.errstate(all="ignore")
def row_of_totals(matrix: Array) -> int | None:
    """One that holds the sums of the rows above it in most columns: the others may have a mean or a year.

    It is looked for at the end, and in the largest row.
    """
    m, n = matrix.shape
    if m < 3:
        return None
    largest = int(np.abs(matrix @ np.ones(n)).argmax())
    for row in sorted({*range(m - _LAST_ROWS, m), largest} - {0, 1}):
        sums = np.ones(row) @ matrix[:row]
        counts = np.isfinite(sums) & ((sums != 0) | (matrix[row] != 0))
        agrees = counts & (np.abs(matrix[row] - sums) <= _ROUNDING * np.abs(sums))
        if 2 * agrees.sum() > counts.sum():
            return row
    return None
