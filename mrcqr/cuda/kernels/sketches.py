"""Launches of sketches.cu."""

from __future__ import annotations

from ...backend import SketchSpec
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


def sample_rows(kernels: Kernels, a: Matrix, spec: SketchSpec, scales: int, sample: Matrix) -> Call:
    return kernels.launch(
        "sample_rows",
        spec.rows * a.columns,
        a=a,
        key=spec.key,
        total_rows=spec.total_rows,
        first_row=spec.first_row,
        weight=sample_weight(spec),
        scales=scales,
        sample=sample,
    )


def fill_gaussian(kernels: Kernels, out: int, size: int, spec: SketchSpec) -> Call:
    return kernels.launch("fill_gaussian", size, out=out, size=size, key=spec.key >> 1, deviation=spec.rows**-0.5)
