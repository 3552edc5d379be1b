"""`scripts/on-gpu`, and its rehearsal on the stand-ins."""

import json
import os
import re
import runpy
import subprocess
import sys

import pytest

from ..support.processes import ROOT

SCRIPT = ROOT / "scripts" / "on-gpu"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it is for Linux hosts")


@pytest.fixture
def script(tmp_path, monkeypatch):
    names = runpy.run_path(str(SCRIPT))["run"].__globals__
    monkeypatch.setitem(names, "SITE", tmp_path / "site")
    return names


def test_a_step_that_fails_hangs_or_is_missing_costs_no_other(script, tmp_path):
    def python(program, share=1):
        return script["Step"](program[:6], [sys.executable, "-c", program], share)

    deaf = "import signal, time; signal.signal(signal.SIGINT, signal.SIG_IGN); time.sleep(9999)"
    steps = [
        python(deaf, share=0.001),
        python("exit(3)"),
        script["Step"]("absent", ["no-such-tool"]),
        python("print(6 * 7)"),
    ]
    script["JOBS"]["trial"] = lambda *_: steps
    assert not script["run"]("trial", tmp_path / "new", minutes=20, quick=False)
    log = (tmp_path / "new" / "trial.log").read_text()
    assert all(
        x in log for x in ("STOPPED at its time limit", "exit status 3", "FAILED to start", "42\n==== print(: passed")
    )


@pytest.mark.real
@pytest.mark.parametrize("job", ["check", "bench", "tests", "sanitize"])
def test_a_rehearsal_in_the_stock_environment_with_no_network(machine, torch, tmp_path, job):
    """Each has a copy of the checkout, as a GPU host would, and shares only what the stand-ins have compiled."""
    checkout, site = tmp_path / "checkout", ROOT / "tests" / "standins" / "site"
    checkout.mkdir()
    subprocess.run(
        ["cp", "-r", *["mrcqr", "benchmarks", "scripts", "tests", "pyproject.toml", ".wheels"], checkout],
        cwd=ROOT,
        check=True,
    )
    subprocess.run(
        [sys.executable, "scripts/on-gpu", "unpack"], cwd=checkout, check=True, env=os.environ | {"PYTHONPATH": ""}
    )
    for built in ROOT.glob("build/standins-*"):
        (checkout / "build" / built.name).symlink_to(built)
    variables = {"PYTHONPATH": f"{site}:{checkout}:{checkout}/build/on-gpu", "PATH": f"{site}:{os.environ['PATH']}"}
    command = [sys.executable, "-S", "scripts/on-gpu", job, tmp_path / "out", "--quick", "--minutes", "24"]
    done = subprocess.run(command, cwd=checkout, env=os.environ | variables, capture_output=True, text=True)
    log = (tmp_path / "out" / f"{job}.log").read_text()
    assert done.returncode == 0, (
        done.stdout + done.stderr + "\n".join(re.findall(r"(?m)^(?:FAILED|ERROR|mrcqr:).*", log))
    )
    if job == "check":
        assert "checks passed on cuda" in (tmp_path / "out" / "check.md").read_text()
    elif job == "bench":
        assert len(json.loads((tmp_path / "out" / "bench.json").read_text())["widths"]) == 10
        assert "| call | times | measured | model | ratio |" in (tmp_path / "out" / "results.md").read_text()
    else:
        assert " PASSED " in log
