"""Launches of sketches.cu."""

from __future__ import annotations

from ...backend import Draw
from ...base.strided import Matrix
from ...methods.sample import sample_weight
from ..vendor.driver import Call
from .launch import Kernels


def sparse_sign(
    kernels: Kernels, a: Matrix, key: int, bands: int, scales: int, out: Matrix, step: int, shares: int
) -> Call:
    return kernels.launch(
        "sparse_sign",
        shares * out.rows * a.columns,
        a=a,
        key=key,
        bands=bands,
        scales=scales,
        partials=out.address,
        sketch_rows=out.rows,
        share_step=step,
        shares=shares,
    )


def sample_rows(kernels: Kernels, a: Matrix, draw: Draw, scales: int, sample: Matrix) -> Call:
    return kernels.launch(
        "sample_rows",
        draw.rows * a.columns,
        a=a,
        key=draw.key,
        total_rows=draw.total_rows,
        first_row=draw.first_row,
        weight=sample_weight(draw),
        scales=scales,
        sample=sample,
    )


def fill_gaussian(kernels: Kernels, out: int, size: int, draw: Draw) -> Call:
    return kernels.launch("fill_gaussian", size, out=out, size=size, key=draw.key >> 1, deviation=draw.rows**-0.5)
