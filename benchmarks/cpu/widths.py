"""Each width of vector that this processor has, and the path with no compiled code, against SciPy."""

from __future__ import annotations

import os
from functools import partial
from unittest import mock

import numpy as np
import scipy.linalg

import mrcqr
from mrcqr.backend import Array
from mrcqr.cli.samples import conditioned
from mrcqr.cpu.runtime.compiled import NAMES, usable_widths

from ..bench import Bench, Cell, Entrant, Table, against
from . import peers

_SHAPES = [(100, 4), (1000, 8), (4000, 8), (4000, 32), (10_000, 3), (10_000, 64)]
_SHAPES += [(100_000, n) for n in (3, 16, 64)] + [(2**20, n) for n in (1, 3, 6, 12, 24)]


def _by_width(bench: Bench, a: Array) -> dict[str, Cell]:
    out = np.ones_like(a), np.empty((a.shape[1],) * 2)
    peer: dict[str, Entrant] = {"SciPy": peers.scipy_qr(a, out[0])}
    times = {"SciPy": np.inf}
    for bits in usable_widths():  # the variable is read in every call, so the widths cannot take turns
        with mock.patch.dict(os.environ, MRCQR_SIMD=str(bits)), mrcqr.Plan.like(a) as plan:
            for name, found in bench.race(peer | {NAMES[bits]: partial(plan.factor, a, out=out)}, 2, peer).items():
                times[name] = min(found, times.get(name, found))
    theirs = times.pop("SciPy")
    return {"SciPy, ms": 1e3 * theirs, **{name: theirs / found for name, found in times.items()}}


def _with_no_kernels(bench: Bench, a: Array) -> dict[str, Cell]:
    row: dict[str, Cell] = {}
    for layout, given in (("column-major", a), ("row-major", np.ascontiguousarray(a))):
        with mock.patch.dict(os.environ, MRCQR_SIMD="0"), mrcqr.Plan.like(given) as plan:
            entrants: dict[str, Entrant] = {
                "SciPy": partial(scipy.linalg.qr, given, mode="economic", check_finite=False),
                "qr": partial(mrcqr.qr, given),
                "plan": partial(plan.factor, given, out=tuple(plan.factor(given))),
            }
            times = bench.race(entrants, 4, ["SciPy"], seconds=1)
        row |= {f"{name}, {layout}": against(times["SciPy"] / times[name], 0.9) for name in ("qr", "plan")}
    return row


def run(bench: Bench) -> None:
    by_width: list[dict[str, Cell]] = []
    with_none: list[dict[str, Cell]] = []
    for m, n in bench.steps(_SHAPES[:2] if bench.quick else _SHAPES, "widths"):
        a = np.asfortranarray(conditioned(m, n, 1e12))
        shape: dict[str, Cell] = {"shape": f"{m} x {n}"}
        by_width.append(shape | _by_width(bench, a))
        with_none.append(shape | _with_no_kernels(bench, a))
    note = (
        "Times as fast as `scipy.linalg.qr`, with a reused plan on column-major input at condition 1e12. SciPy "
        "overwrites A, and we do not."
    )
    bench.tables.append(Table("By the kernels", note, by_width))
    note = "Times as fast as `scipy.linalg.qr` when it too keeps A: a one-off call, and a reused plan with `out=`."
    bench.tables.append(Table("With no compiled code", note, with_none))
