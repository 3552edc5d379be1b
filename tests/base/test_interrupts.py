"""Real signals, at random moments. No time is asserted: a slow machine only moves where they land."""

import os
import signal
import subprocess
import sys

import pytest

from ..support.processes import ROOT

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")


def run(request, device, count, **variables):
    count = count // 10 if request.config.getoption("--quick") else count
    command = [sys.executable, "-m", "tests.base.interrupted", device, str(count)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True)
    assert done.stdout == f"{count} interrupts left nothing behind\n", done.stderr[-3000:]


@pytest.mark.parametrize(("simd", "count"), [("", 3000), ("0", 1000)])
def test_on_the_cpu(request, simd, count):
    run(request, "cpu", count, MRCQR_SIMD=simd)


def test_a_lock_is_never_left_taken():
    program = """
from tests.base.interrupted import interrupt, is_interrupted, signal
from mrcqr.base.interrupts import Lock
signal.signal(signal.SIGALRM, interrupt)
lock = Lock()
def take():
    while True:
        with lock:
            pass
for microseconds in range(2000):
    assert is_interrupted(take, 1e-5 + 1e-6 * (microseconds % 50)) and not lock._is_owned()
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_on_the_stand_ins(request, machine):
    run(request, "cuda", 1000)
