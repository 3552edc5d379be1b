"""Trials of sketches.cu, sparse.cu and srtt.cu. The host draws the same random numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backend import Array, SketchSpec
from ...methods.sample import random_bits, sample_weight, sampled_rows
from ..steps import sketches
from .findings import Finding, Findings
from .rig import Rig

_KEY = 0x123456789ABCDEF
_OTHER_KEY = 2**64 - 1 - _KEY  # the kernels' ~key
_FFT_TYPES = (np.float16, np.float32, np.float64)
_HEADROOM = 5


def _signs(indices: Array) -> Array:
    return np.where(random_bits(_KEY, indices) >> 63, -1.0, 1.0)


def _maxima_and_their_scales(rig: Rig, n: int) -> tuple[Array, Array]:
    maxima = rig.input(1.5 * 4.0 ** np.arange(n), float)
    return maxima, 2.0 ** (_HEADROOM - np.frexp(maxima)[1])


def sample_rows(rig: Rig) -> Findings:
    """The matrix is a shard, with rows 100 to 299 of 400."""
    spec = SketchSpec("rows", None, 60, _KEY, total_rows=400, first_row=100)
    a, scales, sample = rig.tall(rig.random(200, 5)), rig.input(np.arange(1, 6)), rig.output((60, 5))
    rig.run(sketches.sample_rows(rig.kernels, rig.matrix(a), spec, rig.at(scales), rig.matrix(sample)))
    whole = np.pad(a, ((100, 100), (0, 0)))
    yield Finding("the sample", sample, whole[sampled_rows(spec)] * scales * sample_weight(spec))


def sparse_sign(rig: Rig) -> Findings:
    rows, bands, height, shares = 22, 4, 6, 3
    a, scales = rig.tall(rig.random(101, 5)), rig.input(np.arange(1, 6))
    partials, every_row = rig.output((rows, 5, shares)), np.arange(len(a))
    first = rig.matrix(partials[..., 0])
    rig.run(sketches.sparse_sign(rig.kernels, rig.matrix(a), _KEY, bands, rig.at(scales), first, rows * 5, shares))
    wanted = np.zeros((bands * height, shares, 5), complex)
    groups, places = np.divmod(every_row, height)
    for band in range(bands):
        shifts = ((random_bits(_OTHER_KEY, groups) >> 16 * band & 0xFFFF) * height >> 16).astype(int)
        buckets = (places - shifts) % height
        signs = np.where(random_bits(_KEY, groups * height + buckets) >> 63 - band & 1, -1, 1)
        terms = signs[:, None] * a * scales * np.sqrt(height / rows)
        np.add.at(wanted, (band * height + buckets, groups % shares), terms)
    yield Finding("the sparse sketch", partials, wanted[:rows].swapaxes(1, 2))


def fill_gaussian(rig: Rig) -> Findings:
    out = rig.output((300,))
    rig.run(sketches.fill_gaussian(rig.kernels, rig.at(out), len(out), SketchSpec("multisketch", None, 4, 2 * _KEY)))
    high, low = np.divmod(random_bits(_KEY, np.arange(len(out))), 2**32)
    radii, angles = np.sqrt(-2 * np.log((high + 0.5) / 2**32)), 2 * np.pi * low / 2**32
    yield Finding("the Gaussian matrix", out, radii * np.cos(angles) / 2)


def sign_scale_cast(rig: Rig) -> Findings:
    a, length = rig.tall(rig.random(37, 3)), 64
    maxima, scales = _maxima_and_their_scales(rig, 3)
    wanted = np.pad(_signs(np.arange(len(a)))[:, None] * a * scales, ((0, length - len(a)), (0, 0)))
    for real in _FFT_TYPES:
        out = rig.output((length, 3 * rig.parts), real)
        arguments: dict[str, Any] = {"key": _KEY, "maxima": rig.at(maxima), "headroom": _HEADROOM}
        arguments |= {"width": out.itemsize, "out": rig.at(out), "length": length}
        rig.run(rig.kernels.over_entries("sign_scale_cast", rig.matrix(a), length, **arguments))
        yield Finding("the FFT's input", out, np.ascontiguousarray(wanted).view(float), float(np.finfo(real).eps))


def gather_hartley(rig: Rig) -> Findings:
    length, distance, rows = 64, 34, 20
    maxima, maxima_scales = _maxima_and_their_scales(rig, 3)
    scales, edges = rig.input(np.arange(1, 4)), np.arange(rows + 1) * length // rows
    bins = edges[:-1] + (random_bits(_OTHER_KEY, np.arange(rows)) % np.diff(edges).astype(np.uint64)).astype(int)
    for real in _FFT_TYPES:
        spectrum, sketch = rig.input(rig.rng.uniform(-1, 1, (2, distance, 3 * rig.parts)), real), rig.output((rows, 3))
        arguments = {"width": spectrum.itemsize, "length": length, "distance": distance, "key": _KEY, "real_only": 0}
        arguments |= {"spectrum": rig.at(spectrum), "maxima": rig.at(maxima), "scales": rig.at(scales)}
        rig.run(
            rig.kernels.launch("gather_hartley", 3 * rows, **arguments, headroom=_HEADROOM, sketch=rig.matrix(sketch))
        )
        real_parts, imaginary_parts = spectrum[:, np.minimum(bins, length - bins)].astype(float)
        hartley = real_parts + np.where(bins > length // 2, 1, -1)[:, None] * imaginary_parts
        columns = np.ascontiguousarray(hartley).view(complex if rig.parts == 2 else float)
        yield Finding("the sketch", sketch, columns * scales / maxima_scales / np.sqrt(rows))


TRIALS = (sample_rows, sparse_sign, fill_gaussian, sign_scale_cast, gather_hartley)
