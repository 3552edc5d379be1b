"""A few times beside the array library's own QR, and on a GPU beside the paper's."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...plan import Plan
from .. import paper
from .matrices import graded
from .target import Target

CONDITION = 1e3  # within reach of the paper's half sketch, and too high to skip the preconditioner
_ROUNDS, _SECONDS = 10, 1.0
_PAPERS_ROUTE: dict[str, Any] = {"method": "mrcqr", "precision": "half", "kernels": "vendor"}


def _milliseconds(target: Target, call: Callable[[], object]) -> float:
    """The best of two calls or more, each until the device has finished."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < _ROUNDS and sum(times) < _SECONDS):
        start = time.perf_counter()
        call()
        target.wait()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def of_a_shape(target: Target, shape: tuple[int, int]) -> dict[str, str]:
    """A row of the report's table."""
    try:
        a = target.put(np.asfortranarray(graded(shape, "float64", CONDITION)))

        def with_a_plan(**options: Any) -> float:
            with Plan.like(a, **options) as plan:
                return _milliseconds(target, partial(plan.factor, a, out=tuple(plan.factor(a))))

        ours, peer = with_a_plan(), _milliseconds(target, partial(target.library.linalg.qr, a))
        as_in_the_paper = with_a_plan(**_PAPERS_ROUTE) if target.on_gpu else None
        if not target.on_gpu:
            with threadpool_limits(1, "blas"):  # on which LAPACK's QR is often the faster
                peer = min(peer, _milliseconds(target, partial(np.linalg.qr, a)))
    except MemoryError:
        return {"mrcqr": "no room"}
    library = "cupy" if target.on_gpu else "numpy"
    row = {"mrcqr": f"{ours:.3g}", f"{library}.linalg.qr": f"{peer:.4g}", "times as fast": f"{peer / ours:.2f}"}
    if as_in_the_paper is not None:
        row["mrcqr, by the paper's route"] = f"{as_in_the_paper:.3g}"
        if shape[0] == paper.ROWS:
            row["the paper's, on an H100"] = str(paper.TOTAL[shape[1]][paper.TOTAL_COLUMNS.index("half")])
    return row
