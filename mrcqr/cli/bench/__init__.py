"""`mrcqr bench`: the paper's Table I, with this device's times beside it."""

from __future__ import annotations

import sys
from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm

from ...base.strided import power_of_two_below
from ...errors import InputError, MrcqrError
from ...options import parse_options, require_count
from ...plan import Plan
from .. import markdown, paper
from ..info import default_device, environment
from ..libraries import ArrayLibrary, library_for
from . import entrants, measure
from .report import BenchReport

_WIDEST = max(paper.TOTAL)
_QUICK_ROWS, _CPU_ROWS, _LEAST_ROWS = 2**13, 2**17, 2 * _WIDEST
_MATRICES_AT_ONCE = 8  # of A's size: rand_cholqr's Gaussian matrix takes up to five, and a peer's QR as many


def choose_rows(library: ArrayLibrary, wanted: int | None, quick: bool) -> tuple[int, str | None]:
    """m, and why it is less than the paper's."""
    if wanted is not None:
        rows, why = require_count("--rows", wanted, _LEAST_ROWS), "by --rows"
    elif quick or not library.on_gpu:
        rows, why = (_QUICK_ROWS, "by --quick") if quick else (_CPU_ROWS, "to save time on a CPU")
    else:
        rows, why = paper.ROWS, ""
    with library.current():
        free = library.free_bytes()
    if (room := int(free // (_MATRICES_AT_ONCE * 8 * _WIDEST))) < rows:
        rows, why = max(power_of_two_below(room), _LEAST_ROWS), f"as only {free / 1e9:.2g} GB of memory are free"
    return rows, why if rows < paper.ROWS else None


def run(device: str | None, output: Path | None, quick: bool, rows: int | None) -> None:
    device = device and parse_options({"device": device}).device
    figures = Path("mrcqr-bench.json") if output is None else output.with_suffix(".json")
    if figures == output:
        raise InputError(f"-o names the Markdown report, and the JSON goes beside it; use {output.with_suffix('.md')}")
    machine = markdown.described(environment())
    device = device or default_device(machine)
    Plan((8, 2), device=device).close()  # raises if the device cannot be used
    library = library_for(device)
    report = BenchReport(library, machine, *choose_rows(library, rows, quick), quick, {})
    columns = entrants.of_table_one(library)
    with ExitStack() as files:
        text = sys.stdout if output is None else files.enter_context(output.open("w", encoding="utf-8"))
        numbers = files.enter_context(figures.open("w", encoding="utf-8"))
        files.callback(lambda: (text.write(report.as_markdown()), numbers.write(report.as_json())))  # at Ctrl-C too
        with tqdm(total=len(paper.TOTAL) * len(columns), unit="cell", leave=False, disable=None) as bar:
            for n in paper.TOTAL:
                bar.set_description(f"{report.rows} x {n}")
                report.widths[n] = measure.of_a_shape(library, (report.rows, n), columns, quick, bar.update)
    where = f"the figures are in {figures}" + (f", and the report in {output}" if output else "")
    if failed := sum(columns[name].is_ours for _, name in report.failures()):
        raise MrcqrError(f"{failed} of our cells failed on {device}; {where}")
    print(f"mrcqr: every result of ours is accurate on {device}; {where}", file=sys.stderr)
