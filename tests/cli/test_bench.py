"""`mrcqr bench`. No time is asserted."""

import json
import re
import sys
from contextlib import nullcontext

import numpy as np
import pytest

from mrcqr.cli import bench, main, paper
from mrcqr.cli.bench import entrants, measure
from mrcqr.cli.bench.measure import Measured
from mrcqr.cli.bench.report import BenchReport
from mrcqr.cli.libraries import ArrayLibrary, WithCupy

from ..support.guarantee import orthogonality, residual

OURS = [*paper.TOTAL_COLUMNS, "default"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def two_widths(monkeypatch):
    monkeypatch.setattr(paper, "TOTAL", {n: paper.TOTAL[n] for n in (20, 40)})


def bench_on(device, *flags):
    return main(["bench", "--device", device, "--quick", "--rows", "500", *flags])


def test_the_whole_table_on_the_cpu(tmp_path, capsys):
    assert bench_on("cpu", "-o", "report.md") == 0 and "report.json" in capsys.readouterr().err
    report, figures = (tmp_path / "report.md").read_text(), json.loads((tmp_path / "report.json").read_text())
    assert [row["n"] for row in figures["widths"]] == list(range(20, 201, 20)) and figures["m"] == 500
    for row in figures["widths"]:
        assert tuple(row["paper_milliseconds"].values()) == paper.TOTAL[row["n"]]
        assert list(row["measured"]) == [*OURS, "scipy.linalg.qr"]
        assert all(x["milliseconds"] > 0 < x["residual"] < 64 and not x["failure"] for x in row["measured"].values())
    assert "| 200 | 31.43 | 28.83 | 27.5 | 48.98 | 50.5 |" in report and "paper's best over" not in report
    assert figures["device"] in report and "host's clock" in report and "shortened from the paper's" in report


def test_on_a_gpu_with_the_report_on_standard_output(machine, cupy, two_widths, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    assert bench_on("cuda:1") == 0
    assert re.search(r"on \*\*Stand-in 1\*\*.*CUDA events", capsys.readouterr().out)
    cells = json.loads((tmp_path / "mrcqr-bench.json").read_text())["widths"][1]["measured"]
    assert list(cells) == [*OURS, "cupy.linalg.qr", "CholQR2 by hand"]
    assert [cells[name]["kernels"] for name in OURS] == ["vendor"] * 5 + ["fused"]


def test_only_a_gpu_at_the_papers_size_is_set_against_the_paper():
    row = {name: Measured(0.5, 1, 1, "fused") for name in OURS}
    machine = {"cuda": "usable: cuda:0 Card A, cuda:1 Card B"}
    whole, short = (BenchReport(WithCupy("cuda", None), machine, m, None, False, {20: row}) for m in (2**20, 2**19))
    assert "| 0.5 | 4.38 |" in whole.as_markdown() and "4.38" not in short.as_markdown()
    assert whole.device_name == "Card A"


@pytest.mark.parametrize(("free", "rows"), [(80e9, 2**20), (8e9, 2**19), (1e9, 2**16), (1e3, 400)])
def test_m_is_shortened_where_memory_is_short(monkeypatch, free, rows):
    monkeypatch.setattr(WithCupy, "free_bytes", lambda _: free)
    found, why = bench.choose_rows(WithCupy("cuda", None), None, quick=False)
    assert found == rows and (why is None if rows == 2**20 else "GB of memory are free" in why)


def test_the_errors_are_the_true_ones():
    a = measure.matrix(ArrayLibrary(), 70_000, 5)
    q, r = np.linalg.qr(a)
    q[:, 3] *= 1 + 2e-14
    eps = np.finfo(float).eps
    wanted = orthogonality(q) / eps, residual(a, q, r) / eps
    assert measure.errors(ArrayLibrary(), a, q, r) == pytest.approx(wanted, abs=3) and min(wanted) > 15


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda q: q * (1 + 1e-12), "errs by"), (lambda q: q * np.nan, "not finite"), (lambda q: 1 / 0, "ZeroDivision")],
)
def test_a_wrong_result_of_ours_fails_the_run_and_costs_no_other_cell(two_widths, monkeypatch, capsys, spoil, message):
    def wrong(a):
        q, r = np.linalg.qr(a)
        return nullcontext(lambda: (spoil(q), r))

    usual = entrants.of_table_one
    monkeypatch.setattr(entrants, "of_table_one", lambda library: usual(library) | {"half": entrants.Entrant(wrong)})
    assert bench_on("cpu") == 1
    said = capsys.readouterr()
    assert "2 of our cells failed" in said.err and said.out.count("**FAILED**") == 2
    assert re.search(f"n = 40, half: .*{message}", said.out)


def test_an_interrupt_keeps_the_rows_that_are_done(tmp_path, monkeypatch):
    usual = measure.of_a_shape

    def interrupted(library, shape, *rest):
        if shape[1] > 20:
            raise KeyboardInterrupt
        return usual(library, shape, *rest)

    monkeypatch.setattr(measure, "of_a_shape", interrupted)
    assert bench_on("cpu", "-o", "part.md") == 130 and "was interrupted" in (tmp_path / "part.md").read_text()
    assert len(json.loads((tmp_path / "part.json").read_text())["widths"]) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "gpu"], "unknown device"),
        (["-o", "no/such.md"], "no/such"),
        (["-o", "figures.json"], "figures.md"),
        (["--rows", "7"], "at least 400"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(measure, "of_a_shape", None)
    assert bench_on("cpu", *flags) == 1 and message in capsys.readouterr().err and not list(tmp_path.iterdir())
