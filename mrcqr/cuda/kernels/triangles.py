"""Launches of triangles.cu."""

from __future__ import annotations

from ...base.strided import Matrix
from ..vendor.driver import Call
from .launch import Kernels


def copy_triangle(kernels: Kernels, a: Matrix, out: Matrix, boost: float = 1.0, phases: int = 0, info: int = 0) -> Call:
    return kernels.launch("copy_triangle", out.rows * out.columns, a=a, boost=boost, phases=phases, info=info, out=out)


def identities(kernels: Kernels, out: int, n: int, count: int, step: int) -> Call:
    return kernels.launch("identities", count * n * n, out=out, n=n, count=count, step=step)
