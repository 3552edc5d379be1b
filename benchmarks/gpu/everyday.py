"""The calls that people make on a GPU besides the paper's: row-major input, one-off calls, and the library's own QR."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

import mrcqr
from mrcqr.cli import paper
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Table


def run(bench: Bench) -> None:
    m = 2**10 if bench.standins else 2**13 if bench.quick else paper.ROWS
    rows: list[dict[str, Cell]] = []

    def finished(call: Callable[[], object]) -> None:
        call()
        bench.library.wait()

    for n in bench.steps((16,) if bench.quick else (16, 32, 64, 128), "everyday calls"):
        on_host = conditioned(m, n, 1e12)
        for layout, arrange in (("row-major", np.ascontiguousarray), ("column-major", np.asfortranarray)):
            a = bench.library.put(arrange(on_host))
            with mrcqr.Plan.like(a) as plan, mrcqr.Plan.like(a, kernels="vendor") as vendor:
                calls: dict[str, Callable[[], object]] = {
                    "a plan": partial(plan.factor, a, out=tuple(plan.factor(a))),
                    "a vendor plan": partial(vendor.factor, a, out=tuple(vendor.factor(a))),
                    "one-off": partial(mrcqr.qr, a),
                    bench.library.qr_name: partial(bench.library.qr, a),
                }
                times = bench.race({name: partial(finished, call) for name, call in calls.items()})
            rows.append({"n": n, "layout": layout, **{name: 1e3 * seconds for name, seconds in times.items()}})
    note = f"m = {m}, condition 1e12, default options. Best ms on the host's clock, until the stream has finished."
    bench.tables.append(Table("Everyday calls", note, rows))
