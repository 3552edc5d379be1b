"""Starting ranks, with a time limit."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_on_ranks(ranks, *arguments):
    """Under `-m mpi4py`, an exception on one rank ends them all."""
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    assert mpiexec, "mpiexec is missing; pip install mpich supplies one"
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "HYDRA_IFACE": "lo" if sys.platform == "linux" else "lo0"}
    environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # there may be more ranks than cores, and MPICH's would spin
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdin=subprocess.DEVNULL, **options) as process:
        try:
            output = process.communicate(timeout=1400)[0]
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
    assert process.returncode == 0, output
    return output


def run_on_gloo(ranks, *arguments, variables=os.environ):
    """They meet in a file. If one rank fails, the others are ended."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        environment = {**variables, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "WORLD_SIZE": str(ranks)}
        environment |= {
            "GLOO_STORE": f"{folder}/store",
            "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        }
        log = cleanup.enter_context(open(f"{folder}/log", "a+"))
        options = {"cwd": ROOT, "stdin": subprocess.DEVNULL, "stdout": log, "stderr": subprocess.STDOUT}
        processes = []
        for rank in range(ranks):
            process = subprocess.Popen([sys.executable, *arguments], env=environment | {"RANK": str(rank)}, **options)
            processes.append(cleanup.enter_context(process))
            cleanup.callback(process.kill)
        deadline = time.monotonic() + 1400
        while None in (codes := [x.poll() for x in processes]) and not any(codes) and time.monotonic() < deadline:
            time.sleep(0.1)
        log.seek(0)
        output = log.read()
    assert codes == [0] * ranks, output
    return output
