"""`mrcqr demo`."""

from __future__ import annotations

import time

import numpy as np

from ..options import require_count, require_memory
from ..solvers.qr import qr
from .accuracy import orthogonality, residual
from .samples import conditioned

_CONDITION = 1e12


def run(rows: int, columns: int) -> None:
    require_count("--rows", rows, require_count("--columns", columns, 1))
    require_memory(4 * 8 * rows * columns, f"the race on {rows} x {columns}", "lower --rows or --columns")
    print(f"A {rows} x {columns} matrix with condition number {_CONDITION:.0e}, on the CPU\n")
    a = conditioned(rows, columns, _CONDITION)
    print(f"{'':16}{'seconds':>9}{'orthogonality':>15}{'residual':>10}")
    seconds = []
    for name, function in (("numpy.linalg.qr", np.linalg.qr), ("mrcqr.qr", qr)):
        start = time.perf_counter()
        q, r = function(a)
        seconds.append(time.perf_counter() - start)
        print(f"{name:16}{seconds[-1]:9.3f}{orthogonality(q):15.1e}{residual(a, q, r):10.1e}", flush=True)
    print(f"\nmrcqr ran at {seconds[0] / seconds[1]:.1f} times NumPy's speed")
