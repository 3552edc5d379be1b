"""The paper's three timing tables and its speed plots. A CPU time is never divided by an H100's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mrcqr
from mrcqr.backend import Tall
from mrcqr.cli import paper
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table
from ..output import figure
from .published import as_published

_CONDITION = 100  # within every precision's reach, so that no route repairs
_PUBLISHED, _IN_PLACE = "half, as published", "half, unchecked in place"
_OPTIONS: dict[str, dict[str, Any]] = {
    **{precision: {"method": "mrcqr", "precision": precision} for precision in paper.PRECISIONS},
    **{name: {"method": name} for name in ("rand_cholqr", "householder", "tsqr", "cholqr2", "shifted_cholqr3")},
    "sparse": {"method": "mrcqr", "sketch": "sparse"},
}


def _rows(bench: Bench) -> int:
    return 2**10 if bench.standins else 2**13 if bench.quick else paper.ROWS if bench.on_gpu else 2**17


def _route(bench: Bench) -> dict[str, Any]:
    """Like for like: the paper's code is made of the vendor's routines."""
    return {"kernels": "vendor"} if bench.on_gpu else {}


def _operands(bench: Bench, n: int) -> tuple[Any, Any, Any]:
    a = np.asfortranarray(conditioned(_rows(bench), n, _CONDITION))
    return bench.put(a), bench.put(a), bench.put(np.zeros((n, n), order="F"))


def _cell(bench: Bench, ours: float, theirs: float | None) -> Cell:
    """The paper's time, ours, and the first over the second."""
    if theirs is None or not bench.on_gpu:
        return ours
    ratio = f"{theirs / ours:.2f}x" if _rows(bench) == paper.ROWS else "other size"
    return f"{theirs} / {ours:.3g} / {ratio}"


def _note(bench: Bench) -> str:
    if bench.on_gpu:
        return (
            f"m = {_rows(bench)}, ms by CUDA events, no transfers. Cells: the paper's H100 time / ours / their ratio."
        )
    return f"m = {_rows(bench)}, ms, the best of three. The paper's times are an H100's, and are not set against these."


def _milliseconds(bench: Bench, run: Callable[[], object]) -> float:
    return bench.gpu_milliseconds(run)["total"] if bench.on_gpu else 1e3 * bench.race({"": run}, 3)[""]


def _totals(bench: Bench, n: int) -> dict[str, float]:
    a, q, r = _operands(bench, n)
    found = {}
    for name, options in _OPTIONS.items():
        with mrcqr.Plan.like(a, **options, **_route(bench)) as plan:
            found[name] = _milliseconds(bench, partial(plan.factor, a, out=(q, r)))
            if name == "half":  # Q is factored again in each trial; the times do not depend on the values
                found[_IN_PLACE] = _milliseconds(bench, partial(plan.factor, q, out=(q, r), check=False))
                found[_PUBLISHED] = _milliseconds(bench, partial(as_published, plan, q, r))
    if bench.on_gpu:
        found["cupy.linalg.qr"] = _milliseconds(bench, partial(bench.cupy.linalg.qr, a))
    return found


def _stages(bench: Bench, n: int, precision: str) -> dict[str, float]:
    a, q, r = _operands(bench, n)
    with mrcqr.Plan.like(a, **_OPTIONS[precision], **_route(bench)) as plan:
        backend: Any = plan._engine.backend
        if bench.on_gpu:
            found = bench.gpu_milliseconds(partial(plan.factor, a, out=(q, r)), backend.work.recorder)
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
            found = {name: _milliseconds(bench, step) for name, step in steps.items()}
        with backend.bind([a], q):
            found["finish"] = _milliseconds(bench, partial(backend.multiply, plain, x.solves[0]))
        found["total"] = found["sign, cast and fft"] + found["sketch qr"]
        return found


def _row(bench: Bench, ours: dict[str, float], theirs: dict[str, float]) -> dict[str, Cell]:
    return {name: _cell(bench, value, theirs.get(name)) for name, value in ours.items()}


def run(bench: Bench) -> None:
    sizes = list(paper.TOTAL)[: 2 if bench.quick else None]
    totals = {n: _totals(bench, n) for n in bench.steps(sizes, "total times")}
    rows: list[dict[str, Cell]] = []
    for n, ours in totals.items():
        theirs = dict(zip(paper.TOTAL_COLUMNS, paper.TOTAL[n], strict=True))
        rows.append({"n": n, **_row(bench, ours, theirs | dict.fromkeys((_PUBLISHED, _IN_PLACE), theirs["half"]))})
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
