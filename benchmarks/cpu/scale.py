"""MPI, files on disk, and rows that are streamed."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.sparse

import mrcqr
from mrcqr.base.strided import spans
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table, against

_ON_RANKS = """
import sys, time, numpy as np, mrcqr, threadpoolctl
from mpi4py import MPI
world = MPI.COMM_WORLD
threadpoolctl.threadpool_limits(1)
a = np.random.default_rng(world.rank).random((int(sys.argv[1]) // world.size, 64))
with mrcqr.Plan.like(a, comm=world) as plan:
    out, times = tuple(plan.factor(a)), []
    for _ in range(5):
        world.barrier()
        start = time.perf_counter()
        plan.factor(a, out=out)
        times.append(world.allreduce(time.perf_counter() - start, max))
if world.rank == 0:
    print(min(times))
"""


def run(bench: Bench) -> None:
    m = 2**12 if bench.quick else 2**21
    _mpi(bench, m)
    _streamed(bench, m // 4)
    if sys.platform == "linux":
        _disk(bench, (2**12, 20) if bench.quick else (5_000_000, 100))


def _streamed(bench: Bench, m: int) -> None:
    a = np.ascontiguousarray(conditioned(m, 64, 1e6))
    b, weights, sparse = a[:, 0] ** 2, np.abs(a[:, 1]), scipy.sparse.csr_array(np.where(a > 1.3 * a.std(), a, 0))

    def running(height: int) -> object:
        total = mrcqr.RunningQR(64)
        for start, stop in spans(m, height):
            total.update(a[start:stop], b[start:stop])
        return total.lstsq()

    calls: dict[str, Callable[[], object]] = {
        "lstsq": partial(mrcqr.lstsq, a, b),
        "with weights": partial(mrcqr.lstsq, a, b, weights=weights),
        "of a sparse matrix": partial(mrcqr.lstsq, sparse, b),
        **{f"RunningQR, blocks of {height}": partial(running, height) for height in (10, 1000, 100_000)},
    }
    times = bench.race(calls, 3)
    rows: list[dict[str, Cell]] = [
        {"job": name, "ms": 1e3 * t, "over plain lstsq": t / times["lstsq"]} for name, t in times.items()
    ]
    bench.tables.append(Table("Rows that are streamed", f"Least squares at {m} x 64 and condition 1e6.", rows))


def _mpi(bench: Bench, m: int) -> None:
    if find_spec("mpi4py") is None:
        bench.tables.append(Table("MPI", 'Not run: it needs the ".[mpi]" extra.', []))
        return
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    seconds = {
        ranks: float(subprocess.check_output([mpiexec, "-n", str(ranks), sys.executable, "-c", _ON_RANKS, str(m)]))
        for ranks in (1, 2)
    }
    rows: list[dict[str, Cell]] = [{"ranks": k, "s": t, "speed-up": seconds[1] / t} for k, t in seconds.items()]
    bench.tables.append(Table("MPI", f"{m} x 64 in all, one thread for each rank, a reused plan.", rows))


def _disk(bench: Bench, shape: tuple[int, int]) -> None:
    rows: list[dict[str, Cell]] = []
    with tempfile.TemporaryDirectory(dir=bench.output) as folder:
        path, rng = Path(folder) / "big.npy", np.random.default_rng(0)
        a = np.lib.format.open_memmap(path, "w+", float, shape)
        for start, stop in spans(shape[0], 2**16):
            block = rng.random((stop - start, shape[1]))
            block[:, 3], block[:, 9] = 0, block[:, 1]
            a[start:stop] = block
        del a
        for options in bench.steps(([], ["--mode", "r"], ["--method", "tsqr"]), "files"):
            command = [sys.executable, "-m", "mrcqr", "factor", str(path), "-o", f"{folder}/{len(rows)}", *options]
            start_time = time.perf_counter()
            peak = _peak_anonymous_megabytes(command)
            seconds = time.perf_counter() - start_time
            shutil.rmtree(f"{folder}/{len(rows)}")
            rows.append({"options": " ".join(options) or "none", "s": seconds, "MB": against(peak, 400, at_most=True)})
    note = (
        f"`mrcqr factor big.npy -o DIR` on a rank-deficient {shape[0]} x {shape[1]} file, with its accuracy check and "
        "its writes. MB is the peak of anonymous memory, sampled every 10 ms. Target: 400."
    )
    bench.tables.append(Table("A file on disk", note, rows))


def _peak_anonymous_megabytes(command: list[str]) -> float:
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError):  # it has just ended
                peak = max(peak, int(Path(f"/proc/{process.pid}/status").read_text().split("RssAnon:")[1].split()[0]))
            time.sleep(0.01)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak * 1024 / 1e6
