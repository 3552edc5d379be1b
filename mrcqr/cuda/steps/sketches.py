"""The sketches on the device. Signs, bins and shifts are hashed from the spec's key as they are needed."""

from __future__ import annotations

from typing import Any

from ...backend import SketchSpec
from ...base.strided import Matrix, power_of_two_below, spans
from ...methods.sample import sample_weight
from ..kernels.launch import Launcher, ceil_div, whole_warps
from ..kernels.module import SPARSE_THREADS
from ..kernels.variants import reals_in
from ..runtime.layout import sparse_shares
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.driver import Call
from .source import Source
from .sums import Sums

_SPARSE_BANDS, _SPARSE_REALS = 4, 4  # as in sparse.cu


def srtt(work: Workspace, source: Source, spec: SketchSpec) -> Steps:
    m, n = work.shape
    kernels = work.kernels
    fft = work.transform_for(spec)
    reals = work.reals_per_entry
    # A transform with the working type's range needs no scales, and saves their pass over A.
    scaled = not spec.as_published and (source.scaled or fft.width * reals < work.dtype.itemsize)
    # Room below half's 65504 for the FFT's growth, which is about sqrt(m) under random signs.
    headroom = 12 - (m.bit_length() + 1) // 2
    column_bytes = reals * fft.length * fft.width
    sketch = work.matrix("sketch", spec.rows, n)
    common: Any = {"key": spec.key, "headroom": headroom, "width": fft.width, "length": fft.length}

    def maxima(column: int) -> int:
        return work.at["maxima"] + 8 * column if scaled else 0

    if scaled:
        yield from source.maxima(work)
    for start, stop in spans(n, fft.batch // reals):
        yield "sign and cast"
        for column, piece in source.columns(start, stop):
            yield kernels.over_entries(
                "sign_scale_cast",
                piece,
                fft.length,
                maxima=maxima(column),
                out=fft.column((column - start) * reals),
                **common,
            )
        filled = stop - start if m else 0
        if unused := fft.batch // reals - filled:  # cuFFT may pair columns, so none is left holding NaN
            yield work.zero(fft.input + filled * column_bytes, unused * column_bytes)
        yield "fft"
        yield fft.forward()
        out = sketch.column_block(start, stop)
        yield kernels.launch(
            "gather_hartley",
            out.rows * out.columns,
            spectrum=fft.output,
            distance=fft.distance,
            real_only=spec.as_published,
            maxima=maxima(start),
            scales=source.scales(work, start),
            sketch=out,
            **common,
        )


def sparse(work: Workspace, source: Source, spec: SketchSpec) -> Steps:
    m, n = work.shape
    sums = Sums(work, spec.rows, n)
    shares = min(sums.capacity, sparse_shares(spec.rows * n))
    partials = work.matrix("scratch", spec.rows, n)
    yield "sparse sketch"
    for column, piece in source.columns(0, n):
        out = partials.column_block(column, n)
        bands = min(_SPARSE_BANDS, spec.rows)
        yield sparse_sign(work.kernels, piece, spec.key, bands, source.scales(work, column), out, spec.rows * n, shares)
    yield from sums.add_partials(shares if m else 0)
    yield from sums.finish(work.at["sketch"], gram=False)


def gaussian(work: Workspace, spec: SketchSpec) -> Steps:
    yield "draw"
    if size := spec.rows * min(spec.buckets, work.shape[0]):
        yield fill_gaussian(work.kernels, work.at["gaussian"], size, spec)


def multisketch(work: Workspace, source: Source, spec: SketchSpec) -> Steps:
    m, n = work.shape
    counted, sketch = work.panel(min(spec.buckets, m), n), work.matrix("sketch", spec.rows, n)
    yield "sparse sketch"
    for column, piece in source.columns(0, n):
        out = counted.column_block(column, n)
        yield sparse_sign(work.kernels, piece, spec.key, 1, source.scales(work, column), out, 0, 1)
    yield "gaussian sketch"
    yield work.blas.gemm(work.matrix("gaussian", spec.rows, counted.rows), counted, sketch)


def rows(work: Workspace, source: Source, spec: SketchSpec) -> Steps:
    m, n = work.shape
    sample = work.matrix("sketch", spec.rows, n)
    yield "sample"
    if not m:
        yield work.zero(sample.address, spec.rows * n * sample.itemsize)
    for column, piece in source.columns(0, n):
        yield sample_rows(work.kernels, piece, spec, source.scales(work, column), sample.column_block(column, n))


SKETCHES = {"rows": rows, "srtt": srtt, "sparse": sparse, "multisketch": multisketch}


def sparse_sign(
    kernels: Launcher, a: Matrix, key: int, bands: int, scales: int, out: Matrix, step: int, shares: int
) -> Call:
    height = ceil_div(out.rows, bands)
    spread = min(4, power_of_two_below(SPARSE_THREADS // height)) if a.row_major else 1
    columns_of_a_thread = _SPARSE_REALS // reals_in(kernels.module("sparse_sign").dtype)
    threads = min(whole_warps(height * spread), SPARSE_THREADS)
    return kernels.in_blocks(
        "sparse_sign",
        blocks=ceil_div(height * spread, threads) * shares * ceil_div(a.columns, spread * columns_of_a_thread),
        threads=threads,
        shared=0,
        spread=spread,
        a=a,
        key=key,
        bands=bands,
        scales=scales,
        partials=out.address,
        sketch_rows=out.rows,
        share_step=step,
        shares=shares,
    )


def sample_rows(kernels: Launcher, a: Matrix, spec: SketchSpec, scales: int, sample: Matrix) -> Call:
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


def fill_gaussian(kernels: Launcher, out: int, size: int, spec: SketchSpec) -> Call:
    return kernels.launch("fill_gaussian", size, out=out, size=size, key=spec.key >> 1, deviation=spec.rows**-0.5)
