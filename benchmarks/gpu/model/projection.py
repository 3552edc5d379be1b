"""Prints the model's tables as JSON."""

from __future__ import annotations

import json
import math
import sys
from collections import defaultdict
from itertools import groupby, product
from statistics import median
from typing import Any

import numpy as np

from mrcqr.cli import paper

from ...bench import Cell, Table
from .calls import Projection, project
from .cases import TUNED_FOR, Case, cholqr2_by_hand
from .charges import CALL_MS, Charge
from .checks import Check, against_published, share_of_the_roofline
from .gpus import H100, H100_SXM, RTX_4090

# Beyond each of these widths a sweep is built another way. Within one way, the steps are smaller.
_LAST_WIDTHS = (8, 16, 24, 32, 40, 48, 64, 128, 152, 160, 200, 224, 256, 320)
_IN_DETAIL = [20, 60, 100, 200]
_CROSSOVER_COLUMNS, _CROSSOVER_POWERS = (2, 16, 64), (10, 16, 17, 18, 20)
_STACK = (10_000, 256, 32)
# The passes that Gaussian members take, and the milliseconds that createcentury/cholqr gives for PyTorch and itself.
_PUBLISHED_STACKS = {
    (64, 1024, 32): (1, 11.2, 0.91),
    (16, 2048, 128): (1, 10.9, 1.29),
    (40, 768, 210): (2, 35.5, 2.46),
    (8, 4096, 276): (1, 19.0, 4.87),
}
_OTHERS: dict[str, dict[str, Any]] = {
    "vendor": {"kernels": "vendor"},
    "row-major": {"order": "C"},
    "R alone": {"mode": "r"},
    "unchecked": {"check": False},
    "vendor, half SRTT": {"kernels": "vendor", "method": "mrcqr", "precision": "half"},
}
_NOTE = "PROJECTED, by the model in docs/model.md."


def _errors(checks: list[Check], quick: bool) -> list[Table]:
    rows: list[dict[str, Cell]] = []
    for kind, group in groupby(checks, lambda check: check.kind):
        ratios = [check.ratio for check in group]
        rows.append(
            {"kernels": kind, "cases": len(ratios), "least": min(ratios), "median": median(ratios), "most": max(ratios)}
        )
    shares: dict[str, Cell] = {f"n = {n}": share_of_the_roofline(n) for n in (() if quick else (8, 16, 32, 64))}
    return [
        Table("The model's error", "Published times over the model's.", rows),
        Table("Tall-skinny products", "Their share of a V100's roofline by the model; published: 2/3 to 1.", [shares]),
    ]


def _stages(title: str, projection: Projection) -> Table:
    charges: defaultdict[str, list[Charge]] = defaultdict(list)
    for name, charge in projection.steps:
        charges[name].append(charge)
    rows: list[dict[str, Cell]] = []
    for name, each in charges.items():
        sums = zip(Charge._fields, np.sum(each, axis=0).tolist(), strict=True)
        rows.append({"call": name, "times": len(each), **{field: ms or None for field, ms in sums}})
    rows.append({"call": "calls and waits", "total": projection.overhead})
    rows.append({"call": "in all", "total": projection.milliseconds()})
    return Table(title, f"Milliseconds in all, and for how many of them each resource is busy. {_NOTE}", rows)


def _against_the_paper(n: int, ours: Projection, error: float) -> dict[str, Cell]:
    theirs = min(paper.TOTAL[n])
    row: dict[str, Cell] = {"n": n, "the paper, ms": theirs, "ours, ms": ours.milliseconds()}
    row["at the model's worst error"] = theirs / ours.milliseconds(error)
    row["CholQR2 by hand, ms"] = cholqr2_by_hand(H100, (paper.ROWS, n))
    return row | {"by the model": theirs / ours.milliseconds(), "workspace, MB": ours.workspace / 2**20}


def _beside_the_paper(error: float, quick: bool) -> list[Table]:
    some = slice(0, 1 if quick else None)
    default = {n: project(H100, (paper.ROWS, n)) for n in list(paper.TOTAL)[some]}
    others: list[dict[str, Cell]] = []
    for n in _IN_DETAIL[some]:
        times = {name: project(H100, (paper.ROWS, n), **x).milliseconds() for name, x in list(_OTHERS.items())[some]}
        others.append({"n": n, **{name: min(paper.TOTAL[n]) / ours for name, ours in times.items()}})
    note = f"Times as fast as the paper's best on its H100: m = 2^20, checked, condition 1e12. {_NOTE}"
    return [
        Table("Projected time", note, [_against_the_paper(n, ours, error) for n, ours in default.items()]),
        Table("Projected time of other calls", note, others),
        *(_stages(f"Projected stages at n = {n}", default[n]) for n in _IN_DETAIL[some]),
    ]


def _steps_in_width() -> Table:
    rows: list[dict[str, Cell]] = []
    for n in _LAST_WIDTHS:
        last, next_one = (project(H100, (paper.ROWS, columns)).milliseconds() for columns in (n, n + 1))
        row: dict[str, Cell] = {
            "n": n,
            "at n, ms": last,
            "at n + 1, ms": next_one,
            "step, %": 100 * (next_one / last - 1),
        }
        rows.append(row | {"CholQR2 at n + 1, ms": cholqr2_by_hand(H100, (paper.ROWS, n + 1))})
    return Table("Projected cost of one more column", f"On the H100 PCIe, with m = 2^20. {_NOTE}", rows)


def _on_each_gpu() -> Table:
    rows: list[dict[str, Cell]] = []
    for text, aim in TUNED_FOR.items():
        found = {gpu: Case.parsed(text).on(gpu) for gpu in (H100, H100_SXM, RTX_4090)}
        row: dict[str, Cell] = {"case": text} | {gpu.name: ours.milliseconds() for gpu, ours in found.items()}
        host = found[H100].host_microseconds
        rows.append(row | {"aim on the first": aim, "the host, µs": None if math.isnan(host) else host})
    note = f"Milliseconds. {_NOTE} The host's time is measured on the stand-ins, and is not part of them."
    return Table("Projected for three GPUs", note, rows)


def _stacks(error: float) -> Table:
    rows: list[dict[str, Cell]] = []
    for shape, (passes, theirs, cholqr) in _PUBLISHED_STACKS.items():
        ours, deficient = (project(H100_SXM, shape, "f", "C", passes=count) for count in (passes, 3))
        row: dict[str, Cell] = {"stack": " x ".join(map(str, shape)), "torch.linalg.qr": theirs, "cholqr": cholqr}
        row |= {"ours": ours.milliseconds(), "at the model's worst error": ours.milliseconds(error)}
        rows.append(row | {"of deficient rank": deficient.milliseconds(), "workspace, MB": ours.workspace / 2**20})
    note = (
        f"Milliseconds on an H100 SXM, in float32. The first two are as createcentury/cholqr measured. Ours are {_NOTE}"
    )
    return Table("Projected stacks", note, rows)


def _tall_stacks() -> Table:
    rows: list[dict[str, Cell]] = []
    for dtype, power in product("fd", (12, 14, 16, 18, 20)):
        shape = (4, 2**power, 64)
        row: dict[str, Cell] = {"type": np.dtype(dtype).name, "rows": f"2^{power}"}
        row["a loop"] = shape[0] * project(H100_SXM, shape[1:], dtype, "C").milliseconds()
        for passes in (1, 3):
            row[f"one job, {passes} passes"] = project(H100_SXM, shape, dtype, "C", passes=passes).milliseconds()
        rows.append(row)
    return Table("Projected tall stacks", f"Milliseconds for four members of 64 columns on an H100 SXM. {_NOTE}", rows)


def _repairs() -> Table:
    rows: list[dict[str, Cell]] = []
    for dtype, shape in product(
        "fd", [(4096, 16), (2**14, 128), (paper.ROWS, 20), (paper.ROWS, 64), (paper.ROWS, 200)]
    ):
        ordinary, deficient = (project(H100, shape, dtype, check=False, passes=count) for count in (1, 3))
        idle = sum(
            CALL_MS + charge.total for name, charge in ordinary.steps if name.startswith(("iteration", "decide"))
        )
        row: dict[str, Cell] = {"type": np.dtype(dtype).name, "shape": "{} x {}".format(*shape)}
        rows.append(
            row | {"ordinary": ordinary.milliseconds(), "of that, idle": idle, "repaired": deficient.milliseconds()}
        )
    return Table("Projected repairs", f"Milliseconds for an unchecked call on the H100 PCIe. {_NOTE}", rows)


def _crossover() -> Table:
    rows: list[dict[str, Cell]] = []
    for kernels in ("fused", "vendor"):
        for n in _CROSSOVER_COLUMNS:
            row: dict[str, Cell] = {"route": kernels, "n": n}
            for power in _CROSSOVER_POWERS:
                if (m := 2**power // n) >= 12 * n:
                    householder = project(H100, (m, n), method="householder")
                    ours = project(H100, (m, n), method="mrcqr", sketch="rows", kernels=kernels)
                    row[f"2^{power}"] = householder.milliseconds() / ours.milliseconds()
            rows.append(row)
    note = f"Times as fast as cuSOLVER's Householder QR on an H100, by the number of entries in A. {_NOTE}"
    return Table("Projected crossover", note, rows)


def tables(quick: bool) -> list[Table]:
    checks = list(against_published(quick))
    error = max(check.ratio for check in checks)
    found = [*_errors(checks, quick), *_beside_the_paper(error, quick)]
    if not quick:
        found += [
            _steps_in_width(),
            _on_each_gpu(),
            _stages(f"Projected stack of {_STACK}", project(H100, _STACK)),
            _stacks(error),
            _tall_stacks(),
            _repairs(),
            _crossover(),
        ]
    return found


if __name__ == "__main__":
    print(json.dumps(tables("--quick" in sys.argv)))
