"""Programs that need a process of their own, in which the libraries start in a certain order."""

import os
import subprocess
import sys

from ...support.processes import ROOT


def run(standins, program, without=()):
    """On the GPU, or on the stand-ins if the test is. The packages `without` seem not to be installed."""
    start = f"import sys\nsys.modules.update(dict.fromkeys({without!r}))\n"
    if standins is not None and "standins" not in os.environ.get("PYTHONPATH", ""):
        start += "from tests.standins import real\nreal.start(frameworks=True)\n"
    done = subprocess.run([sys.executable, "-c", start + program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
