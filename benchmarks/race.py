"""The CPU race: a reused plan against LAPACK, MKL and CholQR2, and the costs around it."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import mrcqr
from mrcqr.samples import conditioned

from . import peers
from .bench import Bench, Cell, Table, Timed, against

_LAYOUTS = {"row-major": np.ascontiguousarray, "column-major": np.asfortranarray}
_SMALL_SHAPES = [(100, 5), (1000, 5), (300, 20), (4000, 3), (16_000, 1), (1000, 30), (30_000, 10), (1300, 100)]
_SQUARISH_SHAPES = [(300, 300), (100, 1000), (1000, 1000)]


def run(bench: Bench) -> None:
    m = 2**14 if bench.quick else 2**20
    ratios: list[dict[str, Cell]] = []
    costs: list[dict[str, Cell]] = []
    for n in bench.steps((20,) if bench.quick else (20, 64, 100, 200), "race"):
        _race(bench, m, n, ratios, costs)
    note = (
        f"m = {m}, a reused plan, ours at condition 1e12 unless it says Gaussian. Targets: SciPy 8 (6 at n = 20), "
        "PyTorch 4, CholQR2 1.4 and 1.9, DGEMM share 0.55 from n = 100. CholQR2 runs on a Gaussian matrix, by "
        "trsm or by explicit inverses, whichever is faster."
    )
    bench.tables.append(Table("Times as fast as the peers", note, ratios))
    note = (
        "Targets: a one-off `qr(a)` at most 1.3 times a plan with `out`; memory beyond A and Q at most 15% from n = 64."
    )
    bench.tables.append(Table("Costs around the race", note, costs))
    _small(bench)
    _linearity(bench, m)


def _race(bench: Bench, m: int, n: int, ratios: list[dict[str, Cell]], costs: list[dict[str, Cell]]) -> None:
    hard, easy = conditioned(m, n, 1e12), np.random.default_rng(0).standard_normal((m, n))
    inputs = {name: (layout(hard), layout(easy)) for name, layout in _LAYOUTS.items()}
    memory, r = np.ones(m * n), np.empty((n, n))
    outputs = {"row-major": memory.reshape(m, n), "column-major": memory.reshape(n, m).T}
    (hard, easy), scratch, size = inputs["column-major"], outputs["column-major"], 256 if bench.quick else 3000
    entrants: dict[str, Timed | Callable[[], object]] = {
        "scipy": peers.scipy_qr(hard, scratch),
        "by trsm": peers.cholqr2(easy, scratch, False),
        "by inverse": peers.cholqr2(easy, scratch, True),
        "dgemm": peers.dgemm(size),
    }
    if torch_qr := peers.torch_qr(hard):
        entrants["torch"] = torch_qr
    with mrcqr.Plan((m, n)) as plan:
        for name, (a, gaussian) in inputs.items():
            entrants[name] = partial(plan.factor, a, out=(outputs[name], r))
            entrants[f"{name} Gaussian"] = partial(plan.factor, gaussian, out=(outputs[name], r))
            entrants[f"{name} one-off"] = partial(mrcqr.qr, a)
        times = bench.race(entrants)

    rate, cholqr2 = 2 * size**3 / times["dgemm"], min(times["by trsm"], times["by inverse"])
    for name, (a, _) in inputs.items():
        ours = times[name]
        head: dict[str, Cell] = {"n": n, "layout": name}
        ratios.append(
            {
                **head,
                "ms": 1e3 * ours,
                "scipy.linalg.qr": against(times["scipy"] / ours, 6 if n == 20 else 8),
                "torch.linalg.qr": against(times["torch"] / ours, 4) if "torch" in times else None,
                "CholQR2": against(cholqr2 / ours, 1.4),
                "CholQR2, ours Gaussian": against(cholqr2 / times[f"{name} Gaussian"], 1.9),
                "share of DGEMM": against(3 * m * n * n / ours / rate, 0.55 if n >= 100 else 0),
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
                "textbook CholQR2 / ours": times["by trsm"] / ours,
                "DGEMM, GFlop/s": rate / 1e9,
            }
        )


def _small(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = []
    for m, n in bench.steps(_SMALL_SHAPES[:2] if bench.quick else _SMALL_SHAPES + _SQUARISH_SHAPES, "small"):
        a = np.random.default_rng(0).random((m, n))
        times = bench.race({"numpy": partial(np.linalg.qr, a), "ours": partial(mrcqr.qr, a)})
        share = against(times["ours"] / (1.2 * times["numpy"] + 50e-6), 1, at_most=True)
        rows.append(
            {"shape": f"{m} x {n}", **{f"{k}, µs": 1e6 * t for k, t in times.items()}, "share of allowance": share}
        )
    note = "A one-off `qr(a)`. The allowance is 1.2 times `numpy.linalg.qr` plus 50 µs."
    bench.tables.append(Table("Small, squarish and wide matrices", note, rows))


def _linearity(bench: Bench, m: int) -> None:
    rng = np.random.default_rng(0)
    a = rng.random((10 * m, 20))
    q = np.ones_like(a)
    sizes = (m, 3 * m, 10 * m)
    times = bench.race({str(rows): partial(mrcqr.qr, a[:rows], out=(q[:rows], None), method="mrcqr") for rows in sizes})
    rows: list[dict[str, Cell]] = [{"m": size, "ns for each row": 1e9 * times[str(size)] / size} for size in sizes]
    bench.tables.append(Table("Time against rows", "n = 20.", rows))
