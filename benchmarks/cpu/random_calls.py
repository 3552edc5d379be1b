"""Seeded random calls of the drop-ins beside the libraries' own, to find the cliffs that no fixed table has."""

from __future__ import annotations

import importlib
import math
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import mrcqr
import mrcqr.scipy
from mrcqr.backend import Array

from ..bench import Bench, Cell, Table, against

CALLS, _WORST = 600, 20
_MOST_ENTRIES, _MOST_WORK = 4e6, 4e8
_LEAST_RATIO, _LEAST_ABOVE_A_MILLISECOND = 0.4, 0.8
_KINDS = ("Gaussian", "offset", "graded columns", "graded rows", "ill-conditioned", "rank-deficient")
# The library, the function, its keywords, and whether it takes stacks.
_JOBS: dict[str, tuple[str, str, dict[str, Any], bool]] = {
    "numpy qr": ("numpy", "qr", {}, True),
    "numpy qr, R": ("numpy", "qr", {"mode": "r"}, True),
    "numpy svd": ("numpy", "svd", {"full_matrices": False}, True),
    "numpy svd, values": ("numpy", "svd", {"compute_uv": False}, True),
    "numpy lstsq": ("numpy", "lstsq", {}, True),
    "numpy cond": ("numpy", "cond", {}, True),
    "numpy matrix_rank": ("numpy", "matrix_rank", {}, True),
    "numpy pinv": ("numpy", "pinv", {}, True),
    "scipy qr": ("scipy", "qr", {"mode": "economic"}, True),
    "scipy qr, R": ("scipy", "qr", {"mode": "r"}, False),
    "scipy qr, pivoted": ("scipy", "qr", {"mode": "economic", "pivoting": True}, False),
    "scipy svd": ("scipy", "svd", {"full_matrices": False}, False),
    "scipy svdvals": ("scipy", "svdvals", {}, False),
    "scipy orth": ("scipy", "orth", {}, False),
    "scipy lstsq": ("scipy", "lstsq", {}, False),
    "scipy rq": ("scipy", "rq", {"mode": "economic"}, False),
    "scipy pinv": ("scipy", "pinv", {}, False),
    "torch svd": ("torch", "svd", {"full_matrices": False}, True),
    "torch svdvals": ("torch", "svdvals", {}, True),
    "torch qr": ("torch", "qr", {}, True),
    "torch qr, R": ("torch", "qr", {"mode": "r"}, True),
}


class Case(NamedTuple):
    job: str
    shape: tuple[int, ...]
    dtype: str
    layout: str
    sides: int
    kind: str
    seed: int


def draw(seed: int, most_entries: float = _MOST_ENTRIES) -> Case:
    rng = np.random.default_rng([seed, 24])

    def up_to(most: float) -> int:
        return int(math.exp(rng.uniform(0, math.log(most + 1))))

    job = str(rng.choice(list(_JOBS)))
    while True:
        m, n = up_to(10**6), up_to(1000)
        m, n = (n, m) if rng.random() < (0.9 if job == "scipy rq" else 0.2) else (m, n)
        stack = (up_to(10**5),) if _JOBS[job][3] and rng.random() < 0.35 else ()
        sides = (up_to(10**5) if rng.random() < 0.5 else 1) if "lstsq" in job else 0
        entries = math.prod(stack) * (m * n + (m + n) * sides + 100)
        if entries <= most_entries and entries * min(m, n) <= _MOST_WORK:
            dtype, layout = rng.choice(list("ddffDF")), rng.choice(["C", "F", "strided"])
            return Case(job, (*stack, m, n), np.dtype(dtype).name, str(layout), sides, str(rng.choice(_KINDS)), seed)


def _operands(case: Case) -> list[Array]:
    rng, (*stack, m, n) = np.random.default_rng(case.seed), case.shape
    is_complex = case.dtype.startswith("complex")

    def normal(*shape: int) -> Array:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] if is_complex else rng.standard_normal(shape)

    a, digits, k = normal(*case.shape), np.finfo(case.dtype).precision, min(m, n)
    if case.kind == "offset":
        a += 10.0 ** (digits / 4)
    elif case.kind.startswith("graded"):
        a *= np.logspace(0, -digits / 2, n) if "columns" in case.kind else np.logspace(0, -digits / 2, m)[:, None]
    elif case.kind != "Gaussian":
        weights = np.logspace(0, -0.7 * digits, k) if case.kind == "ill-conditioned" else np.arange(k) <= 0.7 * (k - 1)
        a = a[..., :k] * weights @ normal(k, n)
    found = [a]
    if case.sides:  # fitted closely, or not at all
        found.append(a @ normal(n, case.sides) * rng.choice([0, 1e6]) + normal(*stack, m, case.sides))
    found = [x.astype(case.dtype) for x in found]
    if case.layout == "strided":
        return [x.repeat(2, axis=-1)[..., ::2] for x in found]
    return [np.ascontiguousarray(x.mT).mT for x in found] if case.layout == "F" else found


def contest(case: Case) -> tuple[Callable[[], object], Callable[[], object]]:
    """Theirs and ours. NumPy's `lstsq` takes no stack, so a loop over it races `mrcqr.lstsq`."""
    library, name, keywords, _ = _JOBS[case.job]
    operands: list[Any] = _operands(case)
    if name == "lstsq" and len(case.shape) > 2:
        return lambda: list(map(np.linalg.lstsq, *operands)), partial(mrcqr.lstsq, *operands, scale=False)
    if library == "torch":
        torch = importlib.import_module("torch")
        operands, modules = [torch.from_numpy(operands[0])], (torch.linalg, importlib.import_module("mrcqr.torch"))
    else:
        modules = (np.linalg, mrcqr.linalg) if library == "numpy" else (scipy.linalg, mrcqr.scipy)
    theirs, ours = (partial(getattr(module, name), *operands, **keywords) for module in modules)
    return theirs, ours


def _screened(calls: tuple[Callable[[], object], ...]) -> list[float]:
    """A first look, of a few calls each."""
    found = []
    for call in calls:
        times: list[float] = []
        while len(times) < 2 or (sum(times) < 0.01 and len(times) < 30):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        found.append(min(times))
    return found


def _least_ratio(seconds: float) -> float:
    return _LEAST_ABOVE_A_MILLISECOND if seconds > 1e-3 else _LEAST_RATIO


def run(bench: Bench, seeds: range = range(CALLS)) -> None:
    cases = [draw(seed, 2e4) for seed in seeds[:40]] if bench.quick else list(map(draw, seeds))
    cases = [case for case in cases if find_spec(_JOBS[case.job][0])]
    timed = []
    for case in bench.steps(cases, "random calls"):
        calls = contest(case)
        theirs, ours = _screened(calls)
        if theirs / ours < _least_ratio(ours):  # it may be noise, or the last call's threads still spinning
            theirs, ours = bench.race(dict(zip(("theirs", "ours"), calls, strict=True)), 3, ["theirs"]).values()
        timed.append((theirs / ours / _least_ratio(ours), theirs, ours, case))
    timed.sort()
    rows: list[dict[str, Cell]] = []
    for _, theirs, ours, case in timed[:_WORST]:
        row: dict[str, Cell] = {"seed": case.seed, "job": case.job, "shape": " x ".join(map(str, case.shape))}
        row |= {"sides": case.sides or None, "type": case.dtype, "layout": case.layout, "data": case.kind}
        rows.append(row | {"theirs, µs": 1e6 * theirs, "times as fast": against(theirs / ours, _least_ratio(ours))})
    note = f"Of {len(timed)}. The aim is {_LEAST_ABOVE_A_MILLISECOND} above a millisecond, and {_LEAST_RATIO} below."
    summary: list[dict[str, Cell]] = []
    for name, is_long in (("up to 1 ms", False), ("longer", True)):
        if ratios := [theirs / ours for _, theirs, ours, _ in timed if (ours > 1e-3) == is_long]:
            least, tenth, median, most = map(float, np.quantile(ratios, [0, 0.1, 0.5, 1]))
            misses = sum(ratio < _least_ratio(is_long) for ratio in ratios)
            summary.append({"our time": name, "calls": len(ratios), "misses": misses, "least": least})
            summary[-1] |= {"first decile": tenth, "median": median, "most": most}
    bench.tables += [Table("The worst random calls", note, rows), Table("All random calls", "Times as fast.", summary)]
