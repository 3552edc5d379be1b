"""Small and middle sizes, and awkward input, where fixed costs or a poor route would show."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.linalg

import mrcqr
from mrcqr.backend import Array
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table, against
from . import peers

Contest = tuple[str, Callable[[], object], Callable[[], object]]  # job, peer, ours
_ROUNDS = 15  # short calls are the most at the mercy of a slow spell
_PLANNED = {(100, 5): 1, (1000, 8): 1, (4000, 8): 2.5, (10_000, 16): 2.5, (30_000, 10): 2.5, (2**20, 2): 2.5}
_ONE_OFF = [(100, 5), (1000, 5), (300, 20), (4000, 3), (16_000, 1), (1000, 30), (1300, 100), (300, 300), (100, 1000)]


def run(bench: Bench) -> None:
    _reused_plans(bench)
    rows: list[dict[str, Cell]] = []
    for job, peer, ours in _contests(bench.quick):
        bench.bar.set_postfix_str(job)
        times = bench.race({"peer": peer, "ours": ours}, _ROUNDS, ["peer"])
        share = against(times["ours"] / (1.5 * times["peer"] + 50e-6), 1, at_most=True)
        rows.append({"job": job, **{f"{who}, µs": 1e6 * t for who, t in times.items()}, "share of allowance": share})
    bench.bar.set_postfix_str("")
    note = "The peer is NumPy, or SciPy for pivoting. The allowance is 1.5 times its time plus 50 µs."
    bench.tables.append(Table("One-off calls on small and awkward input", note, rows))


def _reused_plans(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = []
    for (m, n), target in bench.steps(list(_PLANNED.items())[: 3 if bench.quick else None], "plans"):
        a = conditioned(m, n, 1e12)
        columns, r = np.asfortranarray(a), np.empty((n, n))
        with mrcqr.Plan((m, n)) as plan:
            times = bench.race(
                {
                    "scipy": peers.scipy_qr(columns, columns.copy("F")),
                    "row-major": partial(plan.factor, a, out=(a.copy(), r)),
                    "column-major": partial(plan.factor, columns, out=(columns.copy("F"), r)),
                },
                _ROUNDS,
                ["scipy"],
            )
        ratios = {name: against(times["scipy"] / times[name], target) for name in ("row-major", "column-major")}
        rows.append({"shape": f"{m} x {n}", "SciPy, µs": 1e6 * times["scipy"], **ratios, "target": target})
    bench.tables.append(
        Table("A reused plan at middle sizes", "Times as fast as `scipy.linalg.qr`; condition 1e12.", rows)
    )


def _contests(quick: bool) -> Iterator[Contest]:
    rng = np.random.default_rng(0)
    shrink = 10 if quick else 1

    def qr(job: str, a: object, plain: Callable[[], Array] | None = None) -> Contest:
        return f"qr, {job}", lambda: np.linalg.qr(plain() if plain else np.asarray(a)), partial(mrcqr.qr, a)

    for m, n in _ONE_OFF[: 2 if quick else None]:
        yield qr(f"{m} x {n}", rng.random((m, n)))
    for m, n, count in [
        (50, 3, 1),
        (3000, 3, 1),
        (100, 5000 // shrink, 1),
        (2100 // shrink, 1000 // shrink, 1),
        (40, 2, 200_000 // shrink),
    ]:
        a, b = rng.standard_normal((m, n)), rng.standard_normal((m, count))
        job = f"lstsq, {m} x {n}" + (f" with {count} right-hand sides" if count > 1 else "")
        yield job, partial(np.linalg.lstsq, a, b), partial(mrcqr.lstsq, a, b)
    for m, n in [(10, 3), (50, 3), (200, 20)]:
        a = rng.standard_normal((m, n))
        yield f"svd, {m} x {n}", partial(np.linalg.svd, a, full_matrices=False), partial(mrcqr.svd, a)
    a = rng.standard_normal((800 // shrink, 800 // shrink))
    pivoting = partial(scipy.linalg.qr, a, mode="economic", pivoting=True, check_finite=False)
    yield f"pivoted_qr, {len(a)} x {len(a)}", pivoting, partial(mrcqr.pivoted_qr, a)

    for m, n in [(1000, 5), (100_000 // shrink, 20)]:
        yield qr(f"{m} x {n} near 1e-160", rng.standard_normal((m, n)) * 1e-160)
        yield qr(f"{m} x {n} near 1e-20, float32", np.float32(1e-20) * rng.standard_normal((m, n), np.float32))
    stack = rng.standard_normal((20_000 // shrink, 3, 3), np.float32)
    stack[7, 1, 1] = 1e22
    yield qr(f"a float32 stack of {len(stack)} x 3 x 3 with one 1e22", stack)

    if find_spec("pandas") is None:
        return
    frame = importlib.import_module("pandas").DataFrame(rng.standard_normal((100_000 // shrink, 8)))
    for kind, mixed in (
        ("a bool column", frame.assign(flag=frame[0] > 0)),
        ("nullable columns", frame.astype("Float64")),
    ):
        yield qr(f"a DataFrame of {len(frame)} rows with {kind}", mixed, partial(mixed.to_numpy, float))
