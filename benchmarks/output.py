"""JSON, Markdown and PNG output, with the hardware and versions that it came from."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import Any

from threadpoolctl import threadpool_info

from mrcqr.cli.info import environment
from mrcqr.cli.markdown import table as lines_of

from .bench import Bench, Cell, Table

NO_MEASUREMENT = "NO MEASUREMENT: run on the stand-ins, which have no clock and no GPU's rounding"
QUICK = "Quick sizes: the targets apply to the full ones"


def _machine() -> dict[str, str]:
    found = {"platform": platform.platform(terse=True)}
    libraries = (library for library in threadpool_info() if library["user_api"] == "blas")
    found["blas"] = ", ".join(
        sorted(
            f"{x['internal_api']} {x['version']} ({x.get('architecture', '?')}, {x['num_threads']} threads)"
            for x in libraries
        )
    )
    for peer in ("torch", "mkl", "scikit-learn"):
        with suppress(metadata.PackageNotFoundError):
            found[peer] = metadata.version(peer)
    return found | environment()


def _text(cell: Cell) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, float) and cell:
        return f"{cell:.0f}" if 100 <= cell < 1e6 else f"{cell:.1e}" if not 0.01 <= cell < 1e6 else f"{cell:.3g}"
    return str(cell)


def markdown(table: Table) -> str:
    body = lines_of([{name: _text(cell) for name, cell in row.items()} for row in table.rows], "-")
    return "\n".join([f"## {table.title}", "", table.note, "", *body, ""])


def write(bench: Bench) -> str:
    machine = _machine()
    label = NO_MEASUREMENT if bench.standins else QUICK if bench.quick else f"Measured on {bench.library.device}"
    tables = [table._asdict() for table in bench.tables]
    document = {"label": label, "measured": not bench.standins, "machine": machine, "tables": tables}
    (bench.output / "results.json").write_text(json.dumps(document, indent=1, allow_nan=False))
    head = [
        "# mrcqr benchmarks",
        "",
        f"**{label}**",
        "",
        *(f"- {name}: {value}" for name, value in machine.items()),
        "",
    ]
    report = "\n".join([*head, *map(markdown, bench.tables), *(f"![]({name})\n" for name in bench.figures)])
    (bench.output / "results.md").write_text(report, encoding="utf-8")
    return report


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def figure(bench: Bench, name: str, title: str, draw: Callable[[Any, Any], None]) -> None:
    """Have two axes drawn side by side, with one legend below, and save them."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        bench.tables.append(Table(title, 'Not drawn: the figure needs matplotlib, of the ".[bench]" extra.', []))
        return

    picture = Figure(figsize=(11, 4.8), layout="constrained")
    axes = picture.subplots(1, 2)
    draw(*axes)
    entries: dict[str, Any] = {}
    for axis in axes:
        axis.grid(alpha=0.3)
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    picture.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False)
    machine = _machine()
    where = machine["cuda"].removeprefix("usable: ") if bench.on_gpu else machine["processor"]
    picture.suptitle(f"{title}\n{NO_MEASUREMENT if bench.standins else where}", fontsize=11)
    picture.savefig(bench.output / name, dpi=100, metadata={"Description": json.dumps(machine)})
    bench.figures.append(name)
