"""Dask arrays, against `dask.array.linalg`. Every result is computed, on the threaded scheduler."""

from __future__ import annotations

import importlib
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

from threadpoolctl import ThreadpoolController

import mrcqr
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table, against

_TARGET, _LEAST = 3.0, 1 / 1.5
_OTHERS = [
    (20_000, 8, 1),
    (20_000, 8, 4),
    (20_000, 8, 200),
    (1000, 5, 2),
    (200_000, 2, 8),
    (20_000, 600, 4),
    (3000, 500, 1),
    (1500, 1000, 1),
]
_DRAWN = [(2**21, 64, 64, 0.0), (2**20, 8, 16, 0.0), (2**21, 2, 16, 0.0), (20_000, 8, 4, 0.0), (2**20, 8, 16, 0.2)]


def _persisted(m: int, n: int, chunks: int) -> tuple[Any, Any]:
    a, da = conditioned(m, n, 1e12), importlib.import_module("dask.array")
    lazy, b = (da.from_array(x, (m // chunks, -1)[: x.ndim], name=False).persist() for x in (a, a[:, 0] ** 2))
    return lazy, b


def _drawn(m: int, n: int, chunks: int, delay: float = 0) -> tuple[Any, Any]:
    def slowly(chunk: Any) -> Any:
        time.sleep(delay)
        return chunk

    rng = importlib.import_module("dask.array").random.default_rng(0)
    a = rng.normal(size=(m, n), chunks=(m // chunks, -1))
    return a.map_blocks(slowly) if delay else a, rng.normal(size=m, chunks=m // chunks)


def _times_as_fast(bench: Bench, lazy: Any, b: Any, target: float) -> dict[str, Cell]:
    dask, da = importlib.import_module("dask"), importlib.import_module("dask.array")
    controller, (m, n), chunks = ThreadpoolController(), lazy.shape, lazy.npartitions

    def finished(job: Callable[..., Any], *given: object, threads: int | None = None) -> None:
        with controller.limit(limits=threads):
            dask.persist(*job(*given))

    row: dict[str, Cell] = {"shape": f"{m} x {n}", "chunks": chunks}
    for name, given in (("qr", [lazy]), ("lstsq", [lazy, b]), ("svd", [lazy])):
        theirs = partial(finished, getattr(da.linalg, name), *given)
        calls: dict[str, Callable[[], object]] = {"ours": partial(finished, getattr(mrcqr, name), *given)}
        calls["theirs"] = partial(theirs, threads=1 if chunks > 1 else None)  # BLAS's threads would fight Dask's
        times = bench.race(calls, 3 if m * n > 2**24 else 7, ["theirs"] if chunks == 1 else ())
        row |= {f"{name}, ms": 1e3 * times["ours"], name: against(times["theirs"] / times["ours"], target)}
    return row


def _peak_megabytes(m: int) -> dict[str, Cell]:
    a = importlib.import_module("dask.array").random.default_rng(0).random((m, 64), chunks=(2**14, -1))
    row: dict[str, Cell] = {"rows": m, "A": a.nbytes / 1e6}
    calls: dict[str, Callable[[], object]] = {
        "qr": lambda: mrcqr.qr(a).Q.sum().compute(),
        "lstsq": lambda: mrcqr.lstsq(a, a[:, 0] ** 2),
        "svd": lambda: mrcqr.svd(a).U.sum().compute(),
    }
    for name, call in calls.items():
        tracemalloc.start()
        call()
        row[name] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return row


def run(bench: Bench) -> None:
    m = 2**12 if bench.quick else 2**21
    cases = [(m, 64, chunks, _TARGET) for chunks in ((8,) if bench.quick else (16, 64, 256))]
    cases += [(*case, _LEAST) for case in _OTHERS[: 1 if bench.quick else None]]
    rows = [_times_as_fast(bench, *_persisted(*case[:3]), case[3]) for case in bench.steps(cases, "Dask arrays")]
    note = f"Condition 1e12, persisted: our time, and times as fast. Targets: {_TARGET} at n = 64, else {_LEAST:.2f}."
    bench.tables.append(Table("Dask, against dask.array.linalg", note, rows))
    drawn = [(2**12, 8, 2, 0.0)] if bench.quick else _DRAWN
    rows = [{**_times_as_fast(bench, *_drawn(*case), _LEAST), "delay, ms": int(1e3 * case[3])} for case in drawn]
    note = f"Gaussian chunks that are drawn in each pass, after a delay as if read from afar. Target: {_LEAST:.2f}."
    bench.tables.append(Table("Dask, not persisted", note, rows))
    rows = [_peak_megabytes(rows) for rows in (m // 2, 5 * m)]
    bench.tables.append(
        Table("Dask's memory", "Peak MB by tracemalloc, on chunks of 8 MB that are drawn as needed.", rows)
    )
