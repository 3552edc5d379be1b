"""The paper's accuracy figure."""

from __future__ import annotations

from itertools import takewhile
from typing import Any

import numpy as np

import mrcqr
from mrcqr.cli.accuracy import orthogonality, residual
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table
from ..output import figure, finite

GUARANTEE = 64 * float(np.finfo(float).eps)
DEFAULT = "default (with repair)"
ROUTES: dict[str, dict[str, Any]] = {
    **{f"mrcqr, {p} SRTT": {"method": "mrcqr", "precision": p} for p in ("half", "single", "double")},
    "mrcqr, sparse sketch": {"method": "mrcqr", "sketch": "sparse"},
    **{
        name: {"method": name}
        for name in ("cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr", "householder")
    },
    DEFAULT: {},
}
_PAPER_REACH = {"mrcqr, half SRTT": 4, "mrcqr, single SRTT": 8, "mrcqr, double SRTT": 16, "cholqr2": 8}


def run(bench: Bench) -> None:
    m, n = (2**11, 10) if bench.quick else (2**17, 50)
    exponents = list(range(2, 17, 7 if bench.quick else 1))
    errors: dict[str, list[tuple[float, float]]] = {name: [] for name in ROUTES}
    vouched: dict[str, list[bool]] = {name: [] for name in ROUTES}
    finished_by = set()
    for exponent in bench.steps(exponents, "conditions"):
        a = conditioned(m, n, 10.0**exponent)
        on_device = bench.library.put(a)
        for name, options in ROUTES.items():
            result = mrcqr.qr(on_device, check=name == DEFAULT, **options)
            q, r = map(bench.library.get, result)
            errors[name].append((orthogonality(q), residual(a, q, r)))
            vouched[name].append(_verifies(result))
            finished_by |= {result.report.method} if name == DEFAULT else set()

    def reach(good: list[bool]) -> Cell:
        count = len(list(takewhile(bool, good)))
        return f"1e{exponents[count - 1]}" if count else "below 1e2"

    rows: list[dict[str, Cell]] = [
        {
            "route": name,
            "keeps 64 eps up to": reach([loss <= GUARANTEE and error <= GUARANTEE for loss, error in found]),
            "verify() passes up to": reach(vouched[name]),
            "returns numbers up to": reach([np.isfinite(loss) for loss, _ in found]),
            "the paper's limit": f"1e{_PAPER_REACH[name]}" if name in _PAPER_REACH else None,
        }
        for name, found in errors.items()
    ]
    worst = np.max(errors[DEFAULT], axis=0)
    note = (
        f"m = {m}, n = {n}; every route but the default runs with no repair. The default's worst orthogonality is "
        f"{worst[0]:.1e} and its worst column residual {worst[1]:.1e}; it finished by {', '.join(sorted(finished_by))}."
    )
    bench.tables.append(Table("Reach in condition number", note, rows))
    titles = ("Loss of orthogonality", "Worst column residual")
    for which, title in enumerate(titles):
        sweep: list[dict[str, Cell]] = [
            {"condition": f"1e{e}", **{name: finite(found[i][which]) for name, found in errors.items()}}
            for i, e in enumerate(exponents)
        ]
        bench.tables.append(Table(title, "A dash marks a breakdown.", sweep))

    def spec(*axes: Any) -> None:
        for which, (axis, title) in enumerate(zip(axes, titles, strict=True)):
            _plot(axis, title, exponents, {name: [e[which] for e in found] for name, found in errors.items()})

    figure(bench, "accuracy.png", f"Accuracy against condition number, m = {m}, n = {n}", spec)


def _verifies(result: mrcqr.Result) -> bool:
    try:
        result.verify()
    except mrcqr.AccuracyError:
        return False
    return True


def _plot(axis: Any, title: str, exponents: list[int], curves: dict[str, list[float]]) -> None:
    for (name, values), marker in zip(curves.items(), "osD^v<>Px+.", strict=True):
        style = {"color": "black", "linewidth": 2.5} if name == DEFAULT else {"linewidth": 1, "markersize": 4}
        axis.loglog(10.0 ** np.array(exponents), values, marker=marker, label=name, **style)
    axis.axhline(GUARANTEE, color="gray", linestyle="--", linewidth=1, label="64 eps")
    axis.set(title=title, xlabel="condition number (a curve ends where its method breaks down)")
