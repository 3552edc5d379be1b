"""The CPU race: a reused plan against the machine's floor, LAPACK, MKL and CholQR2, and the costs around it."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import mrcqr
from mrcqr.backend import Array
from mrcqr.cli.samples import conditioned
from mrcqr.cpu.runtime.blas_threads import cores

from ..bench import Bench, Cell, Entrant, Table, Timed, against
from . import peers

_LAYOUTS = {"row-major": np.ascontiguousarray, "column-major": np.asfortranarray}
_TITLES = ("Q and R", "R alone, and least squares", "Costs around the race")
Rows = list[dict[str, Cell]]


def run(bench: Bench) -> None:
    m = 2**14 if bench.quick else 2**20
    tables: tuple[Rows, Rows, Rows] = [], [], []
    for n in bench.steps((20,) if bench.quick else (8, 20, 64, 100, 200), "race"):
        _race(bench, m, n, *tables)
    notes = (
        f"Times as fast as each peer at m = {m}, with a reused plan, at condition 1e12 unless it says Gaussian. "
        "The floor is the larger of a read plus a copy of A, and 3mn² flops at the DGEMM rate. CholQR2 runs on a "
        "Gaussian matrix, by trsm or by explicit inverses, whichever is faster. Targets: 2 floors (1.6 from n = 100); "
        "from n = 20, SciPy 8 (6 at n = 20), PyTorch 4 and CholQR2 3.",
        "The floor is the larger of a read of A, and 2mn² flops. `lstsq` is a one-off call against "
        "`solve(a.T @ a, a.T @ b)`. Targets: 2 floors (2.5 at n = 20, 1.6 from n = 100); `lstsq` 1.3 (1 at n = 8).",
        "A one-off call's Q gets memory that was just freed. "
        "Targets: a one-off `qr(a)` at most 1.3 times a plan with `out`; memory beyond A and Q 15% from n = 64.",
    )
    bench.tables += map(Table, _TITLES, notes, tables)
    _misses(bench, m)
    _linearity(bench, m)


def _race(bench: Bench, m: int, n: int, full: Rows, alone: Rows, costs: Rows) -> None:
    hard, easy = conditioned(m, n, 1e12), np.random.default_rng(0).standard_normal((m, n))
    inputs = {name: (layout(hard), layout(easy)) for name, layout in _LAYOUTS.items()}
    memory, r, b = np.ones(m * n), np.empty((n, n)), np.random.default_rng(1).standard_normal(m)
    outputs = {"row-major": memory.reshape(m, n), "column-major": memory.reshape(n, m).T}
    (hard, easy), scratch, size = inputs["column-major"], outputs["column-major"], 256 if bench.quick else 2000
    with mrcqr.Plan((m, n)) as plan, mrcqr.Plan((m, n), mode="r") as r_plan, ThreadPoolExecutor(cores()) as pool:
        entrants: dict[str, Entrant | None] = {
            "scipy": peers.scipy_qr(hard, scratch),
            "torch": peers.torch_qr(hard),
            "mkl": peers.mkl_r_alone(hard, scratch),
            "by trsm": peers.cholqr2(easy, scratch, by_inverse=False),
            "by inverse": peers.cholqr2(easy, scratch, by_inverse=True),
            "dgemm": peers.dgemm(size),
        }
        entrants["read"], entrants["copy"] = peers.memory_passes(hard, scratch, pool)
        for name, (a, gaussian) in inputs.items():
            entrants[name] = partial(plan.factor, a, out=(outputs[name], r))
            entrants[f"{name} Gaussian"] = partial(plan.factor, gaussian, out=(outputs[name], r))
            entrants[f"{name} one-off"] = Timed(partial(mrcqr.qr, a), partial(np.ones_like, a))
            entrants[f"{name} R"] = partial(r_plan.factor, a, out=r)
            entrants[f"{name} lstsq"] = partial(mrcqr.lstsq, a, b)
            entrants[f"{name} Gaussian lstsq"] = partial(mrcqr.lstsq, gaussian, b)
            entrants[f"{name} normal"] = peers.normal_equations(gaussian, b)
        present = {name: entrant for name, entrant in entrants.items() if entrant}
        rivals = ["scipy", "mkl", "by trsm", "by inverse", *(f"{name} normal" for name in inputs)]
        times = bench.race(present, 5 if n < 100 else 3, rivals)

    rate, cholqr2 = 2 * size**3 / times["dgemm"], min(times["by trsm"], times["by inverse"])
    floor = max(times["read"] + times["copy"], 3 * m * n * n / rate)
    r_floor = max(times["read"], 2 * m * n * n / rate)
    for name, (a, _) in inputs.items():
        ours, r_time, normal = times[name], times[f"{name} R"], times[f"{name} normal"]
        head: dict[str, Cell] = {"n": n, "layout": name}
        full.append(
            {
                **head,
                "ms": 1e3 * ours,
                "floor, ms": 1e3 * floor,
                "over the floor": against(ours / floor, 2 if n < 100 else 1.6, at_most=True),
                "scipy.linalg.qr": against(times["scipy"] / ours, {8: 0, 20: 6}.get(n, 8)),
                "torch.linalg.qr": against(times["torch"] / ours, 4 if n >= 20 else 0) if "torch" in times else None,
                "CholQR2": against(cholqr2 / ours, 3 if n >= 20 else 0),
                "CholQR2, ours Gaussian": cholqr2 / times[f"{name} Gaussian"],
            }
        )
        alone.append(
            {
                **head,
                "ms": 1e3 * r_time,
                "floor, ms": 1e3 * r_floor,
                "over the floor": against(r_time / r_floor, {8: 2, 20: 2.5, 64: 2}.get(n, 1.6), at_most=True),
                "MKL's dgeqr": times["mkl"] / r_time if "mkl" in times else None,
                "lstsq": against(normal / times[f"{name} lstsq"], {8: 1, 200: 0}.get(n, 1.3)),
                "lstsq, Gaussian": normal / times[f"{name} Gaussian lstsq"],
            }
        )
        tracemalloc.start()
        mrcqr.qr(a, out=(outputs[name], r))
        share = 100 * tracemalloc.get_traced_memory()[1] / a.nbytes
        tracemalloc.stop()
        costs.append(
            {
                **head,
                "one-off / plan": against(times[f"{name} one-off"] / ours, 1.3, at_most=True),
                "memory, % of A": against(share, 15 if n >= 64 else 100, at_most=True),
                "DGEMM, GFlop/s": rate / 1e9,
            }
        )


def _misses(bench: Bench, m: int) -> None:
    n, rng = 20 if bench.quick else 64, np.random.default_rng(0)
    q = np.ones((m, n))
    kinds: dict[str, Callable[[], Array]] = {
        "a singular sample": lambda: (
            rng.standard_normal((m, n)) * (np.arange(m) % 20_000 == 7)[:, None] ** (np.arange(n) == 0)
        ),
        "very heavy tails": lambda: rng.standard_cauchy((m, n)) ** 3,
        "a few rows of weight 1e10": lambda: (
            rng.standard_normal((m, n)) * rng.permutation(np.r_[[1e10] * 3, np.ones(m - 3)])[:, None]
        ),
    }
    rows: Rows = []
    for kind, make in kinds.items():
        a = make()
        full, alone = partial(mrcqr.qr, a, out=(q, None)), partial(mrcqr.qr, a, "r")
        entrants = {"qr": full, "R": alone}
        times = bench.race(entrants | {f"{k} sketch": partial(v, method="mrcqr") for k, v in entrants.items()}, 3)
        rows.append(
            {"matrix": kind, **{k: against(times[k] / times[f"{k} sketch"], 1.5, at_most=True) for k in entrants}}
        )
    note = f"A one-off call's time over that of going straight to the sketch, at n = {n}. Target: 1.5."
    bench.tables.append(Table("When the sample of rows misses", note, rows))


def _linearity(bench: Bench, m: int) -> None:
    rng = np.random.default_rng(0)
    a = rng.random((10 * m, 20))
    q = np.ones_like(a)
    sizes = (m, 3 * m, 10 * m)
    times = bench.race({str(rows): partial(mrcqr.qr, a[:rows], out=(q[:rows], None), method="mrcqr") for rows in sizes})
    rows: list[dict[str, Cell]] = [{"m": size, "ns for each row": 1e9 * times[str(size)] / size} for size in sizes]
    bench.tables.append(Table("Time against rows", "n = 20.", rows))
