"""The report, in Markdown. It is meant to be pasted in public, so it names no user, host or folder."""

from __future__ import annotations

import getpass
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from .cases import Done
from .speed import CONDITION

_LONGEST_CAUSE = 600
_NOTES = {
    "Accuracy": "The worst loss of orthogonality or column residual, in eps, over the matrices and both layouts. "
    "The promise is 64, or 4 times LAPACK's error.",
    "Speed": f"Milliseconds for a checked call of a reused plan, on column-major float64 at condition {CONDITION:.0f}.",
}


def anonymous(text: str) -> str:
    """Of a path, only the last part stays."""
    text = re.sub(r"(?<![\w.])(?:[A-Za-z]:\\|/)(?:[^\\/\n:'\"]+[\\/])+", ".../", text)
    names = {platform.node(): "HOST", platform.node().partition(".")[0]: "HOST"}
    with suppress(OSError, KeyError):  # there may be no user name to find
        names[getpass.getuser()] = "USER"
    for name, placeholder in names.items():
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(name)}(?![A-Za-z0-9])", placeholder, text) if name else text
    return text


def _table(title: str, done: Sequence[Done]) -> list[str]:
    rows: dict[str, dict[str, str]] = {}
    for case, value, failure in done:
        row = rows.setdefault(case.row, {"": case.row})
        if failure is not None:
            row[case.column or "mrcqr"] = "**FAILED**"
        else:
            row |= value if isinstance(value, dict) else {case.column: f"{value:.1f}"}
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(name, "") for name in columns] for row in rows.values())]
    note = _NOTES[title.partition(",")[0]]
    return [f"## {title}", "", note, "", *(f"| {' | '.join(line)} |" for line in lines), ""]


def markdown(device: str | None, machine: Mapping[str, str], done: Sequence[Done], is_whole: bool) -> str:
    failures = [(case, failure) for case, _, failure in done if failure is not None]
    verdict = f"{len(failures)} of {len(done)} checks failed" if failures else f"All {len(done)} checks passed"
    lines = [
        "# mrcqr check",
        "",
        f"**{verdict} on {device or 'no device'}{'' if is_whole else ', until interrupted'}.**",
        "",
    ]
    # Not the kernel's release, which may hold its builder's name.
    system = {"system": f"{platform.system()} {platform.machine()}"}
    for name, value in {**system, **machine}.items():
        lines.append(f"- {name}: {anonymous(value) if value.startswith('not usable') else value}")
    lines.append("")
    if failures:
        causes = [f"{case.title}: {' '.join(anonymous(why).split())[:_LONGEST_CAUSE]}" for case, why in failures]
        lines += ["## Failures", "", "```", *causes, "```", ""]
    for title in dict.fromkeys(result.case.table for result in done if result.case.table != "Setup"):
        lines += _table(title, [result for result in done if result.case.table == title])
    return "\n".join(lines)
