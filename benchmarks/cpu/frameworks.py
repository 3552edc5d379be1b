"""`mrcqr.torch.qr` and `mrcqr.jax.qr` against the libraries' own, where those are installed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from mrcqr.backend import Array
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table, against

_TARGET = 3
_Calls = dict[str, Callable[[], object]]


def _in_torch(a: Array, weights: Array, with_gradient: bool) -> _Calls:
    torch, ours = import_module("torch"), import_module("mrcqr.torch")
    tensor, to_q = torch.tensor(a, requires_grad=with_gradient), torch.tensor(weights)

    def call(qr: Any) -> object:
        q, r = qr(tensor)
        return with_gradient and torch.autograd.grad((q, r), tensor, (to_q, to_q[: len(r)]))

    return {"ours": partial(call, ours.qr), "theirs": partial(call, torch.linalg.qr)}


def _in_jax(a: Array, weights: Array, with_gradient: bool) -> _Calls:
    jax, ours = import_module("jax"), import_module("mrcqr.jax")
    jax.config.update("jax_enable_x64", val=True)
    given = jax.numpy.asarray(a), jax.numpy.asarray(weights)

    def compiled(qr: Any) -> Callable[[], object]:
        def both(x: Any, to_q: Any) -> Any:
            factors, pull_back = jax.vjp(lambda y: tuple(qr(y)), x)
            return factors, with_gradient and pull_back((to_q, to_q[: x.shape[1]]))

        function = jax.jit(both).lower(*given).compile()
        return lambda: jax.block_until_ready(function(*given))

    return {"ours": compiled(ours.qr), "theirs": compiled(jax.numpy.linalg.qr)}


def run(bench: Bench) -> None:
    m, n = (2**12 if bench.quick else 2**18), 64
    rows: list[dict[str, Cell]] = []
    for library, calls in (("torch", _in_torch), ("jax", _in_jax)):
        if find_spec(library) is None:
            continue
        for dtype in ["float64"] if bench.quick else ["float64", "float32"]:
            a = np.ascontiguousarray(conditioned(m, n, 1e4), dtype)
            weights = np.random.default_rng(0).standard_normal((m, n)).astype(dtype)
            forward, both = (bench.race(calls(a, weights, with_gradient)) for with_gradient in (False, True))
            ratio = both["theirs"] / both["ours"]
            rows.append(
                {
                    "library": library,
                    "type": dtype,
                    "forward, ms": 1e3 * forward["ours"],
                    "forward": forward["theirs"] / forward["ours"],
                    "with backward, ms": 1e3 * both["ours"],
                    "with backward": against(ratio, _TARGET) if library == "torch" else ratio,
                }
            )
    note = f"{m} x {n} at condition 1e4: our time, and how many times as fast we are. The aim for torch is {_TARGET}."
    bench.tables.append(Table("PyTorch and JAX", note, rows))
