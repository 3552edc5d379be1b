"""That the benchmarks run and label their output. No time is asserted."""

import json
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import mrcqr
from benchmarks.__main__ import SUITES, main
from benchmarks.paper.published import as_published
from mrcqr.cli.bench import clocks

from .support.guarantee import assert_guarantee
from .support.matrices import conditioned
from .support.processes import ROOT


def run(tmp_path, *arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments, "-o", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("accuracy.png", "speed.png"))
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["machine"]["numpy"] == np.__version__ and results["machine"]["processor"]
    return results, {table["title"]: table for table in results["tables"]}


@pytest.mark.thorough
def test_on_the_cpu(tmp_path):
    results, tables = run(
        tmp_path, *(name for name in SUITES if name not in ("model", "everyday", "overhead", "kernels")), "--quick"
    )
    assert results["measured"] and "Quick sizes" in results["label"]
    assert all(isinstance(cell, int | float) for cell in tables["Total time"]["rows"][0].values()), "no H100 ratio"
    assert tables["Reach in condition number"]["rows"][-1]["keeps 64 eps up to"] == "1e16"


def test_no_table_is_lost_for_want_of_a_peer_or_by_another_suite(tmp_path, monkeypatch):
    for name in ("matplotlib.figure", "sklearn.utils.extmath"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setitem(SUITES, "race", lambda _: 1 / 0)
    with pytest.raises(SystemExit, match="race failed"):
        main(["race", "accuracy", "tables", "jobs", "--quick", "-o", str(tmp_path)])
    tables = {table["title"]: table for table in json.loads((tmp_path / "results.json").read_text())["tables"]}
    assert all(tables[title]["rows"] for title in ("Worst column residual", "Total time", "Stages", "Jobs"))
    assert "sklearn" in tables["The rest of jobs"]["note"] and "ZeroDivision" in tables["The rest of race"]["note"]


def test_a_suite_by_its_name(tmp_path, capsys):
    main(["cliffs", "--quick", "-o", str(tmp_path)])
    tables = json.loads((tmp_path / "results.json").read_text())["tables"]
    assert tables and all(table["rows"] for table in tables) and "Quick sizes" in capsys.readouterr().out


def test_a_peer_also_races_on_one_blas_thread(monkeypatch):
    def threads():
        return max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    monkeypatch.setattr(clocks, "_turn", lambda *_: threads() / 1000)
    allowed = threads()
    assert clocks.race({"peer": None, "ours": None}, 1, peers=["peer"]) == {"peer": 1 / 1000, "ours": allowed / 1000}


@pytest.mark.thorough
def test_the_gpu_branch_on_the_stand_ins(machine, tmp_path):
    results, tables = run(tmp_path, "all", "--standins", "--quick")
    assert not results["measured"] and "NO MEASUREMENT" in (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "PROJECTED" in tables["Projected time"]["note"]
    stages = {row["call"]: row for row in tables["Projected stages at n = 20"]["rows"]}
    size = 8 * 2**20 * 20  # what following the machine code finds must be what the sweeps are known to move
    moved = [stages[name]["memory"] for name in ("solve_gram", "solve_multiply")]
    assert moved == pytest.approx([size / 1942e6, 2 * size / 1704e6], rel=0.05)
    errors = tables["The model's error"]["rows"][0]
    assert 0.8 < errors["least"] <= errors["most"] < 1.2
    first = tables["Total time"]["rows"][0]
    assert first["half"].startswith("2.19 / ") and first["half"].endswith("other size") and "cupy.linalg.qr" in first
    kernels = {row["call"]: row for row in tables["Kernels at n = 20"]["rows"]}
    assert all(kernels[name]["measured"] > 0 < kernels[name]["model"] for name in ("solve_gram", "solve_multiply"))
    assert {"row-major", "one-off", "cupy.linalg.qr"} < {
        x for item in tables["Everyday calls"]["rows"][0].items() for x in item
    }


def test_the_algorithm_as_published_gives_a_qr(device):
    a = conditioned(4096, 12, 100)
    q, r = device.put(a), device.junk((12, 12))
    with mrcqr.Plan.like(q, method="mrcqr", precision="half") as plan:
        as_published(plan, q, r)
    assert_guarantee(a, device.get(q), device.get(r))
