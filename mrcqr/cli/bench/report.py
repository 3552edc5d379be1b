"""The table, in Markdown and in JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import NamedTuple

from .. import markdown, paper
from ..libraries import ArrayLibrary
from .entrants import DEFAULT
from .measure import CONDITION, CPU_ROUNDS, GPU_TRIALS, Measured

Row = Mapping[str, Measured]


def papers_row(n: int) -> dict[str, float]:
    return dict(zip(paper.TOTAL_COLUMNS, paper.TOTAL[n], strict=True))


def method_of(library: ArrayLibrary, quick: bool) -> str:
    if library.on_gpu:
        trials = "one call" if quick else f"the mean of {GPU_TRIALS} calls"
        return f"{trials} after a warm-up, between CUDA events, with no transfers"
    calls = "one call" if quick else f"the best of {CPU_ROUNDS} rounds"
    return f"{calls} after a warm-up, on the host's clock; SciPy's on one BLAS thread too, if that is faster"


class BenchReport(NamedTuple):
    library: ArrayLibrary
    machine: dict[str, str]
    rows: int
    why_shorter: str | None  # than the paper's
    quick: bool
    widths: dict[int, Row]

    @property
    def device_name(self) -> str:
        if not self.library.on_gpu:
            return self.machine["processor"]
        index, listed = int(self.library.device.partition(":")[2] or 0), self.machine["cuda"].split(", ")
        return listed[index].partition(f"cuda:{index} ")[2]

    def failures(self) -> dict[tuple[int, str], str]:
        return {(n, name): x.failure for n, row in self.widths.items() for name, x in row.items() if x.failure}

    def _times(self, n: int, row: Row) -> dict[str, str]:
        theirs = papers_row(n)
        cells = {"n": str(n), **{f"paper: {name}": f"{ms:.4g}" for name, ms in theirs.items()}}
        for name, cell in row.items():
            time = "" if cell.milliseconds is None else f"{float(f'{cell.milliseconds:.3g}'):g}"
            cells[f"ours: {name}" if name in (*theirs, DEFAULT) else name] = (
                f"{time} **FAILED**" if cell.failure else time
            )
        if self.library.on_gpu and self.rows == paper.ROWS and (ours := row[DEFAULT].milliseconds):
            cells["the paper's best over our default"] = f"{min(theirs.values()) / ours:.2f}"
        return cells

    def as_markdown(self) -> str:
        size = f"m = {self.rows}" + (
            f", shortened from the paper's {paper.ROWS} {self.why_shorter}" * bool(self.why_shorter)
        )
        route = " on the vendor's route" * self.library.on_gpu
        notes = [
            f"Milliseconds on **{self.device_name}**: {method_of(self.library, self.quick)}.",
            f"The matrix is column-major float64 of condition about {CONDITION}, with {size}.",
            f"The paper's times are those of its C++ on an H100 PCIe, at m = {paper.ROWS}.",
            f"Ours for the same five run{route} with no check. Our default is checked. All reuse a plan and `out=`.",
        ]
        if slower := [str(n) for n, row in self.widths.items() if row[DEFAULT].kernels == "vendor"]:
            notes.append(f"The default took the vendor's route at n = {', '.join(slower)}.")
        if len(self.widths) < len(paper.TOTAL):
            notes.append("**The run was interrupted.**")
        errors = [
            {"n": str(n), **{name: f"{cell.error:.1f}" for name, cell in row.items() if cell.error is not None}}
            for n, row in self.widths.items()
        ]
        lines = ["# mrcqr bench", "", *(f"- {name}: {value}" for name, value in self.machine.items()), ""]
        lines += markdown.failures({f"n = {n}, {name}": why for (n, name), why in self.failures().items()})
        lines += ["## Times", "", *notes, "", *markdown.table([self._times(*item) for item in self.widths.items()]), ""]
        lines += [
            "## Accuracy",
            "",
            "The larger of the loss of orthogonality and the worst column's residual, in eps.",
            "",
        ]
        return "\n".join([*lines, *markdown.table(errors), ""])

    def as_json(self) -> str:
        def fields(cell: Measured) -> dict[str, object]:
            return cell._asdict() | {"failure": cell.failure and markdown.anonymous(cell.failure)}

        document = {
            "device": self.device_name,
            "machine": self.machine,
            "timing": method_of(self.library, self.quick),
            "m": self.rows,
            "why_shorter": self.why_shorter,
            "condition": CONDITION,
            "widths": [
                {"n": n, "paper_milliseconds": papers_row(n), "measured": {name: fields(x) for name, x in row.items()}}
                for n, row in self.widths.items()
            ],
        }
        return json.dumps(document, indent=1, allow_nan=False) + "\n"
