"""Prints the model's tables as JSON."""

from __future__ import annotations

import json
import sys
from collections import defaultdict
from itertools import groupby
from statistics import median
from typing import Any

import numpy as np

from mrcqr.cli import paper

from ...bench import Cell, Table
from .calls import Projection, project
from .charges import Charge
from .checks import Check, against_published, share_of_the_roofline
from .gpus import A100, H100, RTX_4090, Gpu

_AWKWARD = (17, 33, 49, 65, 97, 129)  # one column more than a kernel is built for
_IN_DETAIL = [20, 60, 100, 200]
_CROSSOVER_COLUMNS, _CROSSOVER_POWERS = (2, 16, 64), (10, 16, 17, 18, 20)
_STACK = (10_000, 256, 32)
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


def _papers_best(n: int) -> float:
    """From Table I. Other widths are interpolated in the sums of its stages, which are the shorter times."""
    if n in paper.TOTAL:
        return min(paper.TOTAL[n])
    sums = [solves + gram + min(sketches) for solves, gram, *sketches in paper.STAGES.values()]
    return float(np.interp(n, list(paper.STAGES), sums))


def _against_the_paper(n: int, ours: Projection, error: float) -> dict[str, Cell]:
    theirs = _papers_best(n)
    row: dict[str, Cell] = {"n": n, "the paper, ms": theirs, "ours, ms": ours.milliseconds()}
    row["at the model's worst error"] = theirs / ours.milliseconds(error)
    return row | {"by the model": theirs / ours.milliseconds(), "workspace, MB": ours.workspace / 2**20}


def _beside_the_paper(error: float, quick: bool) -> list[Table]:
    some = slice(0, 1 if quick else None)
    default = {n: project(H100, (paper.ROWS, n)) for n in list(paper.TOTAL)[some]}
    awkward = [_against_the_paper(n, project(H100, (paper.ROWS, n)), error) for n in (() if quick else _AWKWARD)]
    others: list[dict[str, Cell]] = []
    for n in _IN_DETAIL[some]:
        times = {name: project(H100, (paper.ROWS, n), **x).milliseconds() for name, x in list(_OTHERS.items())[some]}
        others.append({"n": n, **{name: _papers_best(n) / ours for name, ours in times.items()}})
    note = f"Times as fast as the paper's best on its H100: m = 2^20, checked, condition 1e12. {_NOTE}"
    return [
        Table("Projected time", note, [_against_the_paper(n, ours, error) for n, ours in default.items()]),
        Table("Projected time at awkward widths", f"The paper's times are interpolated. {note}", awkward),
        Table("Projected time of other calls", note, others),
        *(_stages(f"Projected stages at n = {n}", default[n]) for n in _IN_DETAIL[some]),
    ]


def _other_gpus(error: float) -> Table:
    def row(gpu: Gpu, dtype: str, n: int) -> dict[str, Cell]:
        ours = project(gpu, (paper.ROWS, n), dtype)
        one_pass = 1e3 * paper.ROWS * n * (4 if dtype == "float32" else 8)
        three_passes = one_pass / gpu.read_rate + 2 * one_pass / gpu.copy_rate
        found: dict[str, Cell] = {"GPU": gpu.name, "type": dtype, "n": n, "three passes, ms": three_passes}
        found["at the model's worst error"] = ours.milliseconds(error) / three_passes
        return found | {"by the model": ours.milliseconds() / three_passes}

    rows = [
        row(gpu, dtype, n) for gpu in (H100, A100, RTX_4090) for dtype in ("float64", "float32") for n in (16, 32, 64)
    ]
    return Table(
        "Projected for three GPUs", f"A checked call's time over that of a read and a copy of A. {_NOTE}", rows
    )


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
        found += [_other_gpus(error), _stages(f"Projected stack of {_STACK}", project(H100, _STACK)), _crossover()]
    return found


if __name__ == "__main__":
    print(json.dumps(tables("--quick" in sys.argv)))
