"""The algorithms, written once over the backend protocol. Start at mrcqr.py."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from . import cholqr, householder, mrcqr
from .outcome import Outcome
from .run import Run

METHODS: dict[str, Callable[[Run[Any]], Outcome[Any]]] = {
    "auto": mrcqr.auto,
    "mrcqr": mrcqr.mrcqr,
    "cholqr": cholqr.cholqr,
    "cholqr2": cholqr.cholqr2,
    "shifted_cholqr3": cholqr.shifted_cholqr3,
    "rand_cholqr": cholqr.rand_cholqr,
    "tsqr": partial(householder.householder, repair=mrcqr.with_each_sketch, blocked=True),
    "householder": partial(householder.householder, repair=mrcqr.with_each_sketch),
}
