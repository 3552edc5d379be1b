"""Launches of srtt.cu."""

from __future__ import annotations

from ...backend import SketchSpec
from ...base.strided import Matrix
from ..vendor.cufft import Transform
from ..vendor.driver import Call
from .launch import Kernels


def sign_scale_cast(
    kernels: Kernels, a: Matrix, spec: SketchSpec, fft: Transform, column: int, maxima: int, headroom: int
) -> Call:
    """Into the transform's input, from this real column on."""
    return kernels.over_entries(
        "sign_scale_cast",
        a,
        fft.length,
        key=spec.key,
        maxima=maxima,
        headroom=headroom,
        width=fft.width,
        out=fft.column(column),
        length=fft.length,
    )


def gather_hartley(
    kernels: Kernels, fft: Transform, spec: SketchSpec, maxima: int, headroom: int, scales: int, sketch: Matrix
) -> Call:
    return kernels.launch(
        "gather_hartley",
        sketch.rows * sketch.columns,
        spectrum=fft.output,
        width=fft.width,
        length=fft.length,
        distance=fft.distance,
        key=spec.key,
        real_only=spec.as_published,
        maxima=maxima,
        headroom=headroom,
        scales=scales,
        sketch=sketch,
    )
