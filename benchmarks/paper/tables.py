"""The paper's three timing tables and its speed plots. A CPU time is never divided by an H100's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import numpy as np

import mrcqr
from mrcqr.backend import Tall
from mrcqr.cli import paper
from mrcqr.cli.bench import choose_rows, entrants, measure
from mrcqr.cli.bench.clocks import Mark, by_events
from mrcqr.cli.bench.entrants import PAPERS_OPTIONS, Entrant, on_the_vendors_route, with_a_plan
from mrcqr.cli.bench.report import method_of, papers_row
from mrcqr.cli.libraries import OnGpu

from ..bench import Bench, Cell, Table
from ..output import figure
from .published import as_published

_PUBLISHED, _CHECKED = "half, as published", "half, checked"
_OTHER_METHODS: dict[str, dict[str, Any]] = {
    _CHECKED: PAPERS_OPTIONS["half"],
    **{name: {"method": name} for name in ("tsqr", "cholqr2", "shifted_cholqr3")},
    "sparse": {"method": "mrcqr", "sketch": "sparse"},
}


def _rows(bench: Bench) -> int:
    return choose_rows(bench.library, 2**10 if bench.standins else None, bench.quick)[0]


def _plan(bench: Bench, a: Any, precision: str) -> mrcqr.Plan:
    return mrcqr.Plan.like(a, **on_the_vendors_route(bench.library, PAPERS_OPTIONS[precision]))


def _entrants(bench: Bench) -> dict[str, Entrant]:
    """Those of `mrcqr bench`, and more."""

    @contextmanager
    def published(a: Any) -> Iterator[Callable[[], Any]]:
        """It works in place. So later trials factor Q again, which takes as long."""
        q, r = bench.library.put(np.asfortranarray(bench.library.get(a))), bench.library.put(np.eye(a.shape[1]))
        with _plan(bench, a, "half") as plan:
            yield partial(as_published, plan, q, r)

    others = {
        x: with_a_plan(on_the_vendors_route(bench.library, _OTHER_METHODS[x]), check=True) for x in _OTHER_METHODS
    }
    return entrants.of_table_one(bench.library) | {_PUBLISHED: Entrant(published)} | others


def _cell(bench: Bench, ours: float, theirs: float | None) -> Cell:
    """The paper's time, ours, and the first over the second."""
    if theirs is None or not bench.on_gpu:
        return ours
    ratio = f"{theirs / ours:.2f}x" if _rows(bench) == paper.ROWS else "other size"
    return f"{theirs} / {ours:.3g} / {ratio}"


def _note(bench: Bench) -> str:
    start = f"m = {_rows(bench)}, ms: {method_of(bench.library, bench.quick)}."
    if bench.on_gpu:
        return f"{start} Cells: the paper's H100 time / ours / their ratio."
    return f"{start} The paper's times are an H100's, and are not set against these."


def _totals(bench: Bench, n: int) -> dict[str, float]:
    cells = measure.of_a_shape(bench.library, (_rows(bench), n), _entrants(bench), bench.quick)
    if failures := {name: cell.failure for name, cell in cells.items() if cell.failure}:
        raise RuntimeError(f"at n = {n}: {failures}")
    return {name: cast(float, cell.milliseconds) for name, cell in cells.items()}


def _stages(bench: Bench, n: int, precision: str) -> dict[str, float]:
    library = bench.library
    a = measure.matrix(library, _rows(bench), n)
    with _plan(bench, a, precision) as plan:
        backend: Any = plan._engine.backend
        q, r = plan.factor(a)
        if isinstance(library, OnGpu):

            def marked(mark: Mark) -> None:
                backend.work.recorder.observer = mark
                plan.factor(a, out=(q, r))

            found = by_events(library, marked, 1 if bench.quick else measure.GPU_TRIALS)
            found["sign and cast"] += found.get("column scales", 0)
            found["two solves"] = found["load"] + found["solve"] + found["finish"]
            found["total"] = found["sign and cast"] + found["fft"] + found["sketch qr"]
            return found
        spec, plain = plan._engine.policy.attempts()[0], Tall[Any]()
        with backend.bind([a], None):
            sketch = backend.sketch(plain, spec)
            x = plain.solved(backend.steps.triangle(sketch))
            steps = {
                "sign, cast and fft": partial(backend.sketch, plain, spec),
                "sketch qr": partial(backend.steps.triangle, sketch),
                "solve and gram": partial(backend.gram, x),
            }
            found = {name: measure.milliseconds(library, step, bench.quick) for name, step in steps.items()}
        with backend.bind([a], q):
            found["finish"] = measure.milliseconds(library, partial(backend.multiply, plain, x.solves[0]), bench.quick)
        found["total"] = found["sign, cast and fft"] + found["sketch qr"]
        return found


def _row(bench: Bench, ours: dict[str, float], theirs: dict[str, float]) -> dict[str, Cell]:
    return {name: _cell(bench, value, theirs.get(name)) for name, value in ours.items()}


def run(bench: Bench) -> None:
    sizes = list(paper.TOTAL)[: 2 if bench.quick else None]
    totals = {n: _totals(bench, n) for n in bench.steps(sizes, "total times")}
    rows: list[dict[str, Cell]] = []
    for n, ours in totals.items():
        theirs = papers_row(n)
        rows.append(
            {
                "n": n,
                **_row(bench, ours, theirs | dict.fromkeys((_PUBLISHED, _CHECKED, entrants.DEFAULT), theirs["half"])),
            }
        )
    bench.tables.append(Table("Total time", _note(bench), rows))

    sizes = [paper.SKETCH_N] if bench.quick else list(paper.STAGES)
    stages = {n: {p: _stages(bench, n, p) for p in paper.PRECISIONS} for n in bench.steps(sizes, "stages")}
    steps = paper.SKETCH_COLUMNS if bench.on_gpu else ("sign, cast and fft", "sketch qr", "total")
    rows = []
    for precision, found in stages[paper.SKETCH_N].items():
        theirs = dict(zip(paper.SKETCH_COLUMNS, paper.SKETCH[precision], strict=True))
        rows.append({"precision": precision, **_row(bench, {step: found[step] for step in steps}, theirs)})
    extra = " Our sign and cast includes the pass that finds the column scales." if bench.on_gpu else ""
    bench.tables.append(Table(f"Sketch steps at n = {paper.SKETCH_N}", _note(bench) + extra, rows))

    rows = []
    for n, by_precision in stages.items():
        shared = ("two solves", "gram") if bench.on_gpu else ("solve and gram", "finish")
        ours = {stage: by_precision["double"][stage] for stage in shared}
        ours |= {f"sketch {precision}": found["total"] for precision, found in by_precision.items()}
        rows.append({"n": n, **_row(bench, ours, dict(zip(paper.STAGE_COLUMNS, paper.STAGES[n], strict=True)))})
    extra = " Our two solves are a copy, a trsm and a gemm." if bench.on_gpu else ""
    bench.tables.append(Table("Stages", _note(bench) + extra, rows))
    _plot(bench, totals)


def _plot(bench: Bench, totals: dict[int, dict[str, float]]) -> None:
    sizes = np.array(list(totals))
    names = (*paper.PRECISIONS, "sparse", "rand_cholqr")
    sources = [("", "-", _rows(bench), {name: np.array([totals[n][name] for n in sizes]) for name in names})]
    if bench.on_gpu:
        theirs = dict(zip(paper.TOTAL_COLUMNS[:4], np.array([paper.TOTAL[n] for n in sizes]).T, strict=False))
        sources.append((" (the paper's, H100)", ":", paper.ROWS, theirs))

    def spec(speedup: Any, rate: Any) -> None:
        for suffix, line, m, times in sources:
            for color, name in enumerate(names):
                if name in times:
                    label = name if name == "rand_cholqr" else f"mrcqr, {name}"
                    style = {"color": f"C{color}", "linestyle": line, "marker": "o", "label": label + suffix}
                    speedup.plot(sizes, times["rand_cholqr"] / times[name], **style)
                    rate.plot(sizes, 3 * m * sizes**2 / times[name] / 1e6, **style)
        speedup.set(title="Speed-up over rand_cholqr", xlabel="n", ylim=(0, None))
        rate.set(title="GFlop/s, counting 3mn² for every method", xlabel="n", ylim=(0, None))

    figure(bench, "speed.png", f"mrcqr against rand_cholqr, m = {_rows(bench)}", spec)
