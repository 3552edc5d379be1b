"""The launches that many steps share: those of entries.cu and triangles.cu, which go over a matrix entry by entry."""

from __future__ import annotations

from ...base.strided import Matrix
from ..kernels.launch import Launch, Launcher, ceil_div, whole_warps
from ..vendor.driver import Call

_MAXIMA_THREADS = 2**18  # enough to fill a GPU, few enough that their atomic updates do not queue


def copy(kernels: Launcher, a: Matrix, out: Matrix, scales: int = 0) -> Call:
    return kernels.over_entries("copy", a, a.rows, out.row_major, scales=scales, out=out)


def column_maxima(kernels: Launcher, a: Matrix, maxima: int) -> Call:
    lanes = whole_warps(min(ceil_div(a.rows, 64), ceil_div(_MAXIMA_THREADS, a.columns)))
    return kernels.launch("column_maxima", lanes * a.columns, a=a, lanes=lanes, maxima=maxima)


def add_perturbation(kernels: Launcher, entries: int, count: int, first_row: int, x: Matrix) -> Call:
    return kernels.launch("add_perturbation", count, entries=entries, count=count, first_row=first_row, x=x)


def copy_triangle(
    kernels: Launcher, a: Matrix, out: Matrix, boost: float = 1.0, phases: int = 0, info: int = 0
) -> Launch:
    return kernels.launch("copy_triangle", out.rows * out.columns, a=a, boost=boost, phases=phases, info=info, out=out)


def identities(kernels: Launcher, out: int, n: int, count: int, step: int) -> Call:
    return kernels.launch("identities", count * n * n, out=out, n=n, count=count, step=step)
