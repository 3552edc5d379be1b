"""A cost model of the CUDA path on an H100, calibrated on the paper's stage table. Every figure is projected.

The sketch, one trsm and the Gram matrix cost what they cost in the paper. What we add or replace is charged by
bytes or flops, whichever takes longer.
"""

from __future__ import annotations

from typing import NamedTuple

from mrcqr.cuda.layout import chunk_rows

from . import paper
from .bench import Bench, Cell, Table, against

_TARGET = 1.3
_SMALL_STEPS_MS = 0.05  # assumed, for the two inverses and the verdict
# The half cast reads 8 bytes and writes 2 for each entry; the widest Gram matrix runs nearest the flop peak.
BYTES_PER_MS = 10 * paper.ROWS * paper.SKETCH_N / paper.SKETCH["half"][0]
FLOPS_PER_MS = 2 * paper.ROWS * 128**2 / paper.STAGES[128][1]


class Stage(NamedTuple):
    passes: float  # bytes moved, over the bytes of A
    flops: float  # over m n^2
    milliseconds: float


def stages(n: int, copies: bool) -> dict[str, Stage]:
    """Of a call with a half sketch. Only an unchecked call in place makes no copy of A."""
    two_solves, gram, *_, sketch = paper.STAGES[n]

    def charged(passes: float, flops: float = 0) -> Stage:
        entries = paper.ROWS * n
        return Stage(passes, flops, max(passes * 8 * entries / BYTES_PER_MS, flops * entries * n / FLOPS_PER_MS))

    return {
        "column scales": charged(1),
        "sketch": Stage(1.75, 0, sketch),
        "copy": charged(2 * copies),
        "solve": Stage(2, 1, two_solves / 2),
        "gram": Stage(1, 2, gram),
        "partial sums": charged(n / chunk_rows(n)),  # written once, and read back from the L2 cache
        "exact band": charged(1),
        "small steps": Stage(0, 0, _SMALL_STEPS_MS),
        "finish": charged(2, 2),
    }


def with_sample(n: int) -> float:
    """A checked call that starts from a sample of rows, whose QR is taken to cost twice a sketch's."""
    kept = [stage for name, stage in stages(n, True).items() if name not in ("column scales", "sketch")]
    return sum(stage.milliseconds for stage in kept) + 2 * paper.SKETCH["double"][2] * n / paper.SKETCH_N


def run(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = []
    for n, (two_solves, gram, *_, sketch) in paper.STAGES.items():
        theirs = two_solves + gram + sketch
        row: dict[str, Cell] = {"n": n, "the paper, ms": theirs}
        for name, copies in (("unchecked in place", False), ("checked", True)):
            ours = sum(stage.milliseconds for stage in stages(n, copies).values())
            row |= {f"{name}, ms": ours, f"{name}, speed-up": against(theirs / ours, _TARGET)}
        row |= {"from a sample, ms": with_sample(n), "from a sample, speed-up": theirs / with_sample(n)}
        passes = sum(stage.passes for stage in stages(n, False).values())
        rows.append(row | {"bandwidth floor, ms": passes * 8 * paper.ROWS * n / BYTES_PER_MS})
    note = (
        f"PROJECTED for an H100 at m = 2^20 with a half sketch, from {BYTES_PER_MS / 1e9:.2f} TB/s and "
        f"{FLOPS_PER_MS / 1e9:.0f} TFlop/s. The aim is a speed-up of {_TARGET}."
    )
    bench.tables.append(Table("Projected time", note, rows))
    rows = [
        {"stage": name, "passes over A": float(passes), "flops / mn²": flops, "ms": ms}
        for name, (passes, flops, ms) in stages(paper.SKETCH_N, True).items()
    ]
    bench.tables.append(Table("Projected stages", f"PROJECTED, for a checked call at n = {paper.SKETCH_N}.", rows))
