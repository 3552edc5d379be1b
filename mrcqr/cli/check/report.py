"""The report, in Markdown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..bench.measure import CONDITION
from ..markdown import described, failures, table
from .cases import Done

_NOTES = {
    "Accuracy": "The worst loss of orthogonality or column residual, in eps, over the matrices and both layouts. "
    "The accuracy guarantee is 64, or 4 times LAPACK's error.",
    "Speed": f"Milliseconds for a checked call of a reused plan, on column-major float64 at condition {CONDITION:.0f}.",
}


def _table(title: str, done: Sequence[Done]) -> list[str]:
    rows: dict[str, dict[str, str]] = {}
    for case, value, failure in done:
        row = rows.setdefault(case.row, {"": case.row})
        if failure is not None:
            row[case.column or "mrcqr"] = "**FAILED**"
        else:
            row |= value if isinstance(value, dict) else {case.column: f"{value:.1f}"}
    note = _NOTES[title.partition(",")[0]]
    return [f"## {title}", "", note, "", *table(list(rows.values())), ""]


def markdown(device: str | None, machine: Mapping[str, str], done: Sequence[Done], is_whole: bool) -> str:
    causes = {case.title: failure for case, _, failure in done if failure is not None}
    summary = f"{len(causes)} of {len(done)} checks failed" if causes else f"All {len(done)} checks passed"
    lines = [
        "# mrcqr check",
        "",
        f"**{summary} on {device or 'no device'}{'' if is_whole else ', until interrupted'}.**",
        "",
    ]
    lines += [*(f"- {name}: {value}" for name, value in described(machine).items()), "", *failures(causes)]
    for title in dict.fromkeys(result.case.table for result in done if result.case.table != "Setup"):
        lines += _table(title, [result for result in done if result.case.table == title])
    return "\n".join(lines)
