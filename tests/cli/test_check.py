"""`mrcqr check`."""

import getpass
import operator
import os
import platform
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from mrcqr.cli import check, main
from mrcqr.cli.check import cases, guarantee, worker
from mrcqr.cli.check.judge import judge
from mrcqr.cli.markdown import anonymous

from ..cuda import faults
from ..support.guarantee import orthogonality
from ..support.matrices import conditioned
from ..support.processes import ROOT


@pytest.mark.thorough
def test_the_default_device_is_a_usable_gpu(machine):
    command = [sys.executable, "-m", "tests.standins.command", "check", "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"\*\*All \d{3} checks passed on cuda\.", done.stdout) and "FAILED" not in done.stdout
    assert len(done.stderr.splitlines()) == 1
    for text in (
        "Stand-in 0",
        "NVRTC",
        "Accuracy, fused",
        "Accuracy, vendor",
        "a graph",
        "cupy.linalg.qr",
        "paper's route",
    ):
        assert text in done.stdout


def fail():
    raise worker.Failed(f"in {Path.home()}/secret/libx.so on {platform.node()} for {getpass.getuser()}")


def test_a_crash_a_hang_and_an_error_lose_nothing_else(tmp_path, monkeypatch, capsys):
    good = partial(abs, -1.5)
    runs = {"crash": os.abort, "a": good, "error": partial(operator.truediv, 1, 0), "b": good, "wrong": fail, "c": good}
    monkeypatch.setattr(
        check, "cases_for", lambda *_: [cases.Case("Accuracy", row, "x", run) for row, run in runs.items()]
    )
    assert main(["check", "--device", "cpu", "-o", str(tmp_path / "report.md")]) == 1
    assert "3 of 8 checks failed on cpu" in capsys.readouterr().err
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert (report.count("| 1.5 |"), report.count("**FAILED**")) == (3, 3)
    assert "crashed (Abort" in report and "ZeroDivisionError" in report and "in .../libx.so on HOST for USER" in report

    hanging = worker.Worker()
    with monkeypatch.context() as patch:
        patch.setattr(worker, "SECONDS", 0.01)
        assert "did not end" in hanging.attempt(partial(time.sleep, 10**4))[1]
    assert hanging.attempt(good) == (1.5, None)
    hanging.close()


def test_a_device_that_cannot_be_used_is_reported(monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert main(["check", "--device", "cuda"]) == 1
    assert re.search(r"(?s)1 of 2 checks failed on cuda.*BackendError", capsys.readouterr().out)


def test_the_cpu_is_not_checked_in_a_gpus_place_without_a_word(monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(check, "cases_for", lambda *_: [])
    assert main(["check"]) == 0
    assert re.match("mrcqr: using the CPU, as CUDA is not usable: .*(driver|packages)", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("flags", "message"), [(["--device", "gpu"], "unknown device"), (["-o", "no/such"], "no/such")]
)
def test_bad_flags_are_refused_before_any_work(flags, message, capsys, monkeypatch):
    monkeypatch.setattr(worker.Worker, "attempt", None)
    assert main(["check", *flags]) == 1 and message in capsys.readouterr().err


def test_a_faulty_kernel_fails_the_check(machine, cupy, monkeypatch):
    """Past the trial, which would have caught it."""
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setenv("MRCQR_KERNELS", "fused")
    run = partial(guarantee.of_a_shape, cases.Target("cuda", "fused"), (20_001, 7), "float64")
    assert run() < 64
    monkeypatch.setattr("mrcqr.cuda.trial.require_passed", lambda *_: None)
    fault = faults.ON_TENSOR_CORES["the product skips a block's later tiles"]
    with faults.planted(*fault), pytest.raises(worker.Failed, match="ill-conditioned, row-major"):
        run()


@pytest.mark.parametrize("dtype", "fdFD")
def test_the_judge(dtype):
    a = conditioned(3000, 6, 1e3, np.dtype(dtype)) * np.logspace(15, -15, 6).astype(dtype)
    q, r = np.linalg.qr(a)
    signs, eps = np.sign(r.diagonal().real), np.finfo(dtype).eps
    q, r = q * signs, np.triu(r * signs[:, None])
    assert orthogonality(q) / eps * 0.99 <= judge(a, q, r) < 20
    off = np.where(np.arange(6) == 5, 1 + 200 * eps, 1).astype(dtype)
    for wrong, message in [
        ((q, r * off), "residual (19|20)"),
        ((q * off, r / off[:, None]), "orthogonality (39|40)"),
        ((-q, -r), "non-negative"),
        ((q * np.nan, r), "not finite"),
    ]:
        with pytest.raises(worker.Failed, match=message):
            judge(a, *wrong)


def test_no_folder_is_named():
    assert anonymous(r"File 'C:\Users\Ann Lee\env\x.dll' and /home/ann/my env/x.so") == "File '.../x.dll' and .../x.so"
    assert anonymous('sm_90 and/or pip install ".[cu12]"') == 'sm_90 and/or pip install ".[cu12]"'
