"""The subsampled randomized trigonometric transform: random signs, a Hartley transform, a sample of its rows.

The signs and the orthogonal transform spread every direction of A evenly over all rows, so that a few of them are a
fair sample whatever A is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy  # which imports scipy.fft when it is first used

from ...backend import Array, SketchSpec, Tall
from ...base.strided import spans
from ..runtime.threads import ordered_map
from ..sweeps.panels import Panels

_GROUP_BYTES = 64  # columns are transformed a cache line at a time, so a row-major A is read once


class Srtt:
    def __init__(self, spec: SketchSpec, panels: Panels) -> None:
        self._spec, self._panels = spec, panels
        self._length = length = scipy.fft.next_fast_len(max(panels.m, spec.rows), real=True)
        self._type = np.dtype(np.float64 if spec.precision == "double" else np.float32)
        rng = np.random.default_rng(spec.key)
        self._signs = rng.integers(0, 2, panels.m, np.int8) * 2 - 1
        # One bin from each of c equal ranges: gaps between freely drawn bins would lose neighbouring rows of A.
        edges = np.arange(spec.rows + 1) * (length // 2 + 1 if spec.as_published else length) // spec.rows
        bins = rng.integers(edges[:-1], np.maximum(edges[1:], edges[:-1] + 1))
        self._mirrored = bins > length // 2
        self._bins = np.where(self._mirrored, length - bins, bins)
        self.nbytes = self._signs.nbytes + 2 * self._bins.nbytes

    def __call__(self, parts: Sequence[Array], x: Tall[Array]) -> Array:
        panels = self._panels
        sketch = np.zeros((self._spec.rows, panels.n), np.promote_types(panels.dtype, np.float64))
        scales = np.ones(panels.n) if x.scales is None else x.scales
        tasks: list[tuple[Array, Array, Array]] = []
        offset = 0
        for part in parts:
            for start, stop in spans(part.shape[1], _GROUP_BYTES // 8):
                source, columns = part[:, start:stop], slice(offset + start, offset + stop)
                tasks.append((source.real, scales[columns], sketch.real[:, columns]))
                if source.dtype.kind == "c":
                    tasks.append((source.imag, scales[columns], sketch.imag[:, columns]))
            offset += part.shape[1]
        ordered_map(lambda task: self._transform(*task), tasks, panels.workers, lambda *_: None)
        return sketch

    def _transform(self, source: Array, scales: Array, out: Array) -> None:
        m, width = source.shape
        columns = np.empty((width, self._length))
        columns[:, m:] = 0
        for start, stop in spans(m, 2048):
            np.multiply(source[start:stop].T, self._signs[start:stop], out=columns[:, start:stop], dtype=float)
        for j, column in enumerate(columns):
            # A power of two that leaves room below half's 65504 for the FFT's growth, about sqrt(m).
            exponent = int(np.frexp(max(column.max(), -column.min()))[1]) + (m.bit_length() + 1) // 2 - 12
            exponent = 0 if self._spec.as_published else min(max(exponent, -1000), 1000)
            column *= 2.0**-exponent
            picked = scipy.fft.rfft(self._rounded(column), overwrite_x=True)[self._bins]
            real, imaginary = self._rounded(picked.real).astype(float), self._rounded(picked.imag)
            hartley = real if self._spec.as_published else real + np.where(self._mirrored, imaginary, -imaginary)
            out[:, j] = hartley / self._spec.rows**0.5 * (2.0**exponent * scales[j])

    def _rounded(self, values: Array) -> Array:
        """A CPU has no half FFT, so "half" rounds to half on both sides of a single one."""
        if self._spec.precision == "half":
            values = values.astype(np.float16)
        return values.astype(self._type, copy=False)
