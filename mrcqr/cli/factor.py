"""`mrcqr factor`."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..base import progress
from ..inputs.inspection import is_row_major
from ..options import Mode, require_memory
from ..plan import Plan
from ..result import Report
from .accuracy import orthogonality, residual
from .formats.hints import STREAMED_BYTES, Hints
from .formats.reading import read_matrix
from .formats.writing import staged_outputs


def run(file: Path, hints: Hints, output: Path | None, mode: Mode, **options: Any) -> None:
    a = read_matrix(file, hints)
    m, n = a.shape
    k = min(a.shape)
    streamed = m * n * a.dtype.itemsize >= STREAMED_BYTES
    require_memory(
        3 * k * n * a.dtype.itemsize, f"R ({k} x {n}) with its workspace", "only tall matrices can be streamed"
    )
    with Plan.like(a, mode=mode, **options) as plan, staged_outputs(output, file) as outputs:
        q = None
        q_bytes = m * k * plan.dtype.itemsize
        if mode == "reduced" and outputs is not None and q_bytes >= STREAMED_BYTES:
            q = outputs.mapped("Q.npy", (m, k), plan.dtype, is_row_major(a))
        elif mode == "reduced":
            require_memory(q_bytes, f"Q ({m} x {k})", "pass -o DIR to stream it to disk, or --mode r")
        with _progress_bar(streamed):
            start = time.perf_counter()
            result = plan.factor(a, out=(q, None))
            seconds = time.perf_counter() - start
            errors = ["not measured, as mode r stores no Q"] * 2
            if result.Q is not None:
                errors = [f"{orthogonality(result.Q):.1e}", f"{residual(a, result.Q, result.R):.1e}"]
        if outputs is not None:
            if result.Q is not None and q is None:
                outputs.save("Q.npy", result.Q)
            outputs.save("R.npy", result.R)

    print(f"shape          {m} x {n}, {plan.dtype}")
    print(f"route          {_route(result.report)}")
    print(f"time           {seconds:.3g} s")
    print(f"orthogonality  {errors[0]}")
    print(f"residual       {errors[1]}")
    if outputs is not None:
        print(f"wrote          {', '.join(map(str, outputs.paths))}")
        if result.Q is None and (outputs.directory / "Q.npy").exists():
            print(f"mrcqr: {outputs.directory / 'Q.npy'} is from an earlier run", file=sys.stderr)


def _route(report: Report) -> str:
    words = [report.method]
    if report.sketch is not None:
        words.append(f"sketch {report.sketch}" + (f" in {report.precision}" if report.precision else ""))
    if report.passes:
        words.append(f"{report.passes} Cholesky-QR passes" if report.passes > 1 else "1 Cholesky-QR pass")
    return ", ".join(words)


@contextmanager
def _progress_bar(shown: bool) -> Iterator[None]:
    with tqdm(disable=not shown, unit=" rows", unit_scale=True, leave=False, delay=0.2) as bar:
        sweep = ""

        def advance(name: str, done: int, total: int) -> None:
            nonlocal sweep
            if name != sweep or done < bar.n:
                sweep = name
                bar.set_description(name, refresh=False)
                bar.reset(total)
            bar.update(done - bar.n)

        token = progress.listener.set(advance if shown else None)
        try:
            yield
        finally:
            progress.listener.reset(token)
