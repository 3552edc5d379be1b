"""The sketch that is a sample of A's rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import Array, SketchSpec, Tall
from ...base.dense import wide
from ...methods.sample import sample_weight, sampled_rows
from ..sweeps.panels import Panels


class RowSample:
    """Of a shard, the rows that others hold are zero."""

    def __init__(self, spec: SketchSpec, panels: Panels) -> None:
        rows = sampled_rows(spec) - spec.first_row
        self._ours = slice(*rows.searchsorted((0, panels.m)))
        self._rows, self._weight = rows[self._ours], sample_weight(spec)
        self._shape, self._dtype = (spec.rows, panels.n), wide(panels.dtype)
        self.nbytes = rows.nbytes

    def __call__(self, parts: Sequence[Array], x: Tall[Array]) -> Array:
        sample, column = np.zeros(self._shape, self._dtype), 0
        for part in parts:
            sample[self._ours, column : column + part.shape[1]] = part[self._rows]
            column += part.shape[1]
        sample *= self._weight if x.scales is None else self._weight * x.scales
        return sample
