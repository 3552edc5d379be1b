"""The small calls that a program which has switched makes by the thousand."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import mrcqr

from ..bench import Bench, Cell, Table, against

_Contest = tuple[str, float, Callable[[], object], Callable[[], object]]  # job, target, peer, ours
_THIN = {(500, 1): 0.5, (500, 4): 0.5, (4000, 1): 0.5, (4000, 2): 0.5, (2500, 4): 1, (4000, 4): 1}
_WIDER = [(500, 8), (4000, 8), (1000, 16), (4000, 32), (16, 500, 8), (16, 2000, 8), (8, 1000, 32)]


def _least_squares(shrink: int) -> Iterator[_Contest]:
    def in_a_loop(a: object, b: object) -> Callable[[], object]:
        return lambda: list(map(np.linalg.lstsq, a, b))  # type: ignore[call-overload]

    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((80, 4)), rng.standard_normal(80)
    spellings: dict[str, tuple[Any, Any, dict[str, Any]]] = {
        "": (a, b, {}),
        ", b as a column": (a, b[:, None], {}),
        ", seed=0": (a, b, {"seed": 0}),
        ", rcond=1e-10": (a, b, {"rcond": 1e-10}),
        ", float32": (a.astype(np.float32), b.astype(np.float32), {}),
    }
    for name, (left, right, options) in spellings.items():
        ours = partial(mrcqr.lstsq, left, right, **options)
        yield f"mrcqr.lstsq, 80 x 4{name}", 0.55, partial(np.linalg.lstsq, left, right), ours
    count, a = 50_000 // shrink, np.vander(np.arange(1980.0, 2020), 2)
    b = 1e6 + a[:, :1] * rng.standard_normal(count) + rng.standard_normal((40, count))
    yield (
        f"mrcqr.lstsq, trends of {count} series of 40 years",
        1,
        partial(np.linalg.lstsq, a, b),
        partial(mrcqr.lstsq, a, b),
    )
    a, b = np.broadcast_to(a, (count, 40, 2)), np.ascontiguousarray(b.T)
    yield "the same as a stack, against a loop", 1, in_a_loop(a, b), partial(mrcqr.lstsq, a, b)
    for shape in ((10_000 // shrink, 3, 8), (1000 // shrink, 20, 60)):
        a, b = rng.standard_normal(shape), rng.standard_normal(shape[:2])
        yield f"mrcqr.lstsq, stack {shape}, against a loop", 1, in_a_loop(a, b), partial(mrcqr.lstsq, a, b)


def _pytorch() -> Iterator[_Contest]:
    torch, ours = importlib.import_module("torch"), importlib.import_module("mrcqr.torch")
    torch.manual_seed(0)
    for shape, target in (_THIN | dict.fromkeys(_WIDER, 1.2)).items():
        a = torch.randn(shape)
        yield f"torch qr, float32, {shape}", target, partial(torch.linalg.qr, a), partial(ours.qr, a)
    for members in ((5000, 8, 3), (20, 4000, 16)):
        clean = torch.randn(members)
        spoiled = clean.clone()
        spoiled[-1, 1, 1] = np.nan
        without, with_nan = partial(ours.qr, clean), partial(ours.qr, spoiled)
        yield (f"torch qr, {members} with a NaN, against ours without", 0.5, without, with_nan)


def _jax() -> Iterator[_Contest]:
    jax, ours = importlib.import_module("jax"), importlib.import_module("mrcqr.jax")

    def in_a_scan(qr: Callable[[Any], Any], a: Any) -> Callable[[], object]:
        loop = jax.jit(lambda x: jax.lax.scan(lambda q, _: (qr(q + x)[0], None), x, length=100)[0])
        return lambda: loop(a).block_until_ready()

    for shape in ((3, 3), (40, 10), (1000, 8), (1000, 32), (200, 8, 3)):
        a = jax.random.normal(jax.random.key(0), shape)
        yield f"jax qr, float32, {shape}, 100 in a scan", 0.7, in_a_scan(jax.numpy.linalg.qr, a), in_a_scan(ours.qr, a)


def run(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = []
    bench.tables.append(Table("Small calls", "Times as fast as the library's own function.", rows))
    for contests in (_least_squares(20 if bench.quick else 1), _pytorch(), _jax()):
        for job, target, peer, ours in contests:
            times = bench.race({"peer": peer, "ours": ours}, 15, ["peer"])  # a fast spell may be rare
            ratio = against(times["peer"] / times["ours"], target)
            rows.append({"job": job, "peer, µs": 1e6 * times["peer"], "times as fast": ratio, "target": target})
