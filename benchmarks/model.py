"""The times projected for an H100. They need the stand-ins, which cannot share a process with a real driver."""

from __future__ import annotations

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from .bench import Bench, Table


def run(bench: Bench) -> None:
    if sys.platform != "linux" or not (find_spec("nvmath") and find_spec("sentryward")):
        bench.tables.append(Table("Projected time", 'Nothing is PROJECTED: it needs Linux and ".[standins]".', []))
        return
    command = [sys.executable, "-m", "benchmarks.projection", *["--quick"] * bench.quick]
    printed = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True).stdout
    bench.tables += [Table(*fields) for fields in json.loads(printed)]
