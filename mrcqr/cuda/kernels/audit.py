"""Launches of audit.cu. The matrices are packed and column-major."""

from __future__ import annotations

from ...base.strided import Matrix
from ..vendor.driver import Call
from .launch import Kernels
from .module import THREADS


def relative_residuals(kernels: Kernels, band: int, r: Matrix, maxima: int, out: int) -> Call:
    return kernels.launch(
        "relative_residuals", r.columns, band=band, r=r.address, rows=r.rows, columns=r.columns, maxima=maxima, out=out
    )


def worst_error(kernels: Kernels, gram: Matrix, residuals: Matrix, scratch: int, record: int) -> Call:
    return kernels.launch(
        "worst_error",
        THREADS,
        gram=gram.address,
        k=gram.rows,
        residuals=residuals.address,
        n=residuals.columns,
        scratch=scratch,
        record=record,
    )
