"""Launches of entries.cu."""

from __future__ import annotations

from ...base.strided import Matrix
from ..vendor.driver import Call
from .launch import Kernels, ceil_div, whole_warps

_MAXIMA_THREADS = 2**18  # enough to fill a GPU, few enough that their atomic updates do not queue


def copy(kernels: Kernels, a: Matrix, out: Matrix, scales: int = 0) -> Call:
    return kernels.over_entries("copy", a, a.rows, out.row_major, scales=scales, out=out)


def column_maxima(kernels: Kernels, a: Matrix, maxima: int) -> Call:
    lanes = whole_warps(min(ceil_div(a.rows, 64), ceil_div(_MAXIMA_THREADS, a.columns)))
    return kernels.launch("column_maxima", lanes * a.columns, a=a, lanes=lanes, maxima=maxima)


def add_perturbation(kernels: Kernels, entries: int, count: int, first_row: int, x: Matrix) -> Call:
    return kernels.launch("add_perturbation", count, entries=entries, count=count, first_row=first_row, x=x)
