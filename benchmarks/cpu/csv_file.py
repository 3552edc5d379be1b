"""`mrcqr lstsq` on a CSV file against a pandas script, each as a whole process."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..bench import Bench, Cell, Table, against

_HIDING_ARROW = "import sys; sys.modules['pyarrow'] = None\n"
_OURS = "import sys, mrcqr.cli; sys.exit(mrcqr.cli.main(['lstsq', sys.argv[1], '--target', 'y']))"
_PANDAS = """
import sys, numpy, pandas
table = pandas.read_csv(sys.argv[1], engine=sys.argv[2])
print(numpy.linalg.lstsq(table.drop(columns="y"), table["y"])[0])
"""
_FILES = {"%.17g": 272_000, "%.4f": 735_000}  # rows that make 55 MB


def run(bench: Bench) -> None:
    if find_spec("pandas") is None:
        raise ImportError("pandas is not installed")
    rows: list[dict[str, Cell]] = []
    with tempfile.TemporaryDirectory(dir=bench.output) as folder:
        path = Path(folder) / "table.csv"
        for digits, m in bench.steps(list(_FILES.items())[: 1 if bench.quick else None], "files"):
            values = np.random.default_rng(0).standard_normal((1000 if bench.quick else m, 10))
            np.savetxt(path, values, digits, ",", header=",".join("abcdefghiy"), comments="")
            for with_arrow in [True, False] if find_spec("pyarrow") else [False]:
                rows.append(
                    {"numbers": digits, "pyarrow": "yes" if with_arrow else "no", **_race(bench, path, with_arrow)}
                )
    note = (
        "Seconds for `mrcqr lstsq` on a 55 MB file of ten columns, start-up included, and for `pandas.read_csv` and "
        "`numpy.linalg.lstsq`, with the better of pandas' parsers."
    )
    bench.tables.append(Table("A CSV file", note, rows))


def _race(bench: Bench, path: Path, with_arrow: bool) -> dict[str, Cell]:
    def process(program: str, *arguments: str) -> object:
        command = [sys.executable, "-c", ("" if with_arrow else _HIDING_ARROW) + program, str(path), *arguments]
        return subprocess.run(command, check=True, capture_output=True)

    peers = {engine: partial(process, _PANDAS, engine) for engine in (["c", "pyarrow"] if with_arrow else ["c"])}
    times = bench.race({"ours": partial(process, _OURS), **peers}, rounds=8, seconds=15)
    best = min(times[engine] for engine in peers)
    return {"ours, s": times["ours"], "pandas, s": best, "times as fast": against(best / times["ours"], 1)}
