"""Programs that need a process of their own, in which the libraries start in a certain order."""

import os
import subprocess
import sys

from ...support.processes import ROOT, run_on_gloo


def run(standins, program, without=(), ranks=0):
    """On the GPU, or on the stand-ins if the test is. The packages `without` seem not to be installed."""
    start = f"import sys\nsys.modules.update(dict.fromkeys({without!r}))\n"
    if standins is not None:
        start += "from tests.standins import real\nreal.start(frameworks=True)\n"
    # A rehearsal's sitecustomize would import those packages first.
    search = [folder for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep) if "standins" not in folder]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(search)}
    if ranks:
        return run_on_gloo(ranks, "-c", start + program, variables=variables)
    command = [sys.executable, "-c", start + program]
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
