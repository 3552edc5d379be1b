"""The algorithms, written once over the backend protocol."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..errors import InputError
from ..options import Options
from .auto import auto, is_squarish
from .cholqr import cholqr, cholqr2, rand_cholqr, shifted_cholqr3
from .householder import householder, tsqr
from .mrcqr import mrcqr
from .outcome import Outcome
from .run import Run

METHODS: dict[str, Callable[[Run[Any]], Outcome[Any]]] = {
    "auto": auto,
    "mrcqr": mrcqr,
    "cholqr": cholqr,
    "cholqr2": cholqr2,
    "shifted_cholqr3": shifted_cholqr3,
    "rand_cholqr": rand_cholqr,
    "tsqr": tsqr,
    "householder": householder,
}


def method_for(shape: tuple[int, int], options: Options, is_small: bool) -> str:
    """The method to start with, as far as the shape decides it. `is_small` is what the backend says of it."""
    m, n = shape
    method = options.method
    if m == 0 or n == 0:
        return "householder"
    if method == "auto":
        if options.sharded:  # across processes, two reductions cost less than a TSQR tree whenever the matrix is tall
            suits_householder = m < 2 * n or (options.chunked and is_squarish(m, n))
        else:
            suits_householder = is_small or is_squarish(m, n)
        return "householder" if suits_householder else "auto"
    if m < n and method != "tsqr":
        if "cholqr" in method:
            raise InputError(f"method={method!r} needs at least as many rows as columns, not {m} x {n}; use 'auto'")
        return "householder"
    return "auto" if method == "mrcqr" and options.sketch == "rows" else method
