"""Input that is not finite, or lies near the ends of the floating-point range.

Either shows in the small factors, so ordinary input is never scanned. Scaling a column by a power of two is exact, and
changes that column of R alone.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend import S, SketchSpec, Tall
from ..base.dense import column_maxima, powers_of_two
from .limits import in_range, sketch_in_range
from .run import Run


def scan_finds_overflow(shape: tuple[int, ...]) -> bool:
    """A tall matrix may be written to Q before R is known. Of any other, only R shows whether it overflows."""
    return shape[-2] >= 2 * shape[-1]


def scan(run: Run[S], squared: bool = False) -> Tall[S]:
    """Read A once more, after something looked wrong: refuse NaN and Inf, and scale extreme columns."""
    magnitudes = run.sweeps.magnitudes().astype(float)
    run.names.refuse_nonfinite(magnitudes)
    run.zero_columns = magnitudes == 0
    sizes = np.where(run.zero_columns, 1, magnitudes)
    growth = math.sqrt(2 * run.shape[0] + 1)  # bounds a column's norm over its largest entry
    largest = float(sizes.max(initial=1)) * growth
    if in_range(float(sizes.min(initial=1)) / growth, largest * 4, run.dtype, squared):
        return run.a
    info = np.finfo(run.dtype)
    scales = powers_of_two(sizes, info.maxexp - 4)
    run.a = Tall(scales)
    if largest > float(info.max) and scan_finds_overflow(run.shape):
        gram = run.steps.fetch(run.sweeps.gram(run.a).matrix)
        run.refuse_overflow(np.sqrt(gram.diagonal().real), scales)
    return run.a


def scanned_sketch(run: Run[S], rs: S, spec: SketchSpec) -> S:
    """Rs as it is if it looks ordinary; otherwise A is scanned, and scaled and sketched again if need be."""
    if run.zero_columns is not None:  # it has been scanned
        return rs
    sizes = column_maxima(run.steps.fetch(rs))
    if sketch_in_range(float(sizes.min()), float(sizes.max()), run.dtype) or scan(run).scales is None:
        return rs
    return run.sketch_triangle(spec)
