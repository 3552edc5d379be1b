"""Prints the projected times as JSON. A real plan on a stand-in H100 gives the calls, which are noted and not run."""

from __future__ import annotations

import importlib
import json
import sys
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import mrcqr
from mrcqr.cli import paper
from mrcqr.cuda.kernels.launch import Launch
from mrcqr.cuda.runtime.recording import Recording

from ...bench import Cell, Table, against
from . import charges
from .charges import ASSUMPTIONS, Charge

_TARGETS = {16: 3.0, 32: 3.0, 64: 4.0, 128: 2.5}
_ACCEPTED = [1.2, 1.2, 1e6, 1e6, 1e6, 1e6, 1.1, 1.0, 1.0, 0.0]  # the record of one good pass at condition 1e12
_CROSSOVER_COLUMNS, _CROSSOVER_POWERS = (2, 8, 16, 64), (10, 13, 16, 17, 18, 20)
_STACK = (10_000, 256, 32)
_OTHERS: dict[str, dict[str, Any]] = {
    "R alone": {"mode": "r"},
    "vendor": {"kernels": "vendor"},
    "vendor, half SRTT": {"kernels": "vendor", "method": "mrcqr", "precision": "half"},
}


class Projection(NamedTuple):
    steps: list[tuple[str, Charge]]
    waits: int
    workspace: int

    @property
    def overhead(self) -> float:
        """Each wait has its copy to the host."""
        return (len(self.steps) + self.waits) * charges.CALL_MS + self.waits * charges.WAIT_MS

    @property
    def milliseconds(self) -> float:
        return sum(max(charge) for _, charge in self.steps) + self.overhead

    @property
    def without_overlap(self) -> float:
        return sum(max(x.memory + x.flops + x.shared, x.latency) for _, x in self.steps) + self.overhead


def project(shape: tuple[int, ...], **options: Any) -> Projection:
    """Of a checked call on column-major doubles."""
    importlib.import_module("tests.standins").load()
    cupy = importlib.import_module("tests.standins.fake_cupy")
    *stack, m, n = shape
    strides = (*[8 * m * n] * len(stack), 8, 8 * m)
    with cupy.cuda.Device(1):
        a, q, r = cupy.reserve(shape, float, strides), cupy.reserve(shape, float, strides), cupy.empty((*stack, n, n))
        with mrcqr.Plan.like(a, **options) as plan:
            work: Any = plan._engine.backend.work  # type: ignore[attr-defined]
            recording: Recording = []
            with (
                mock.patch.object(work.recorder, "_play", recording.extend),
                mock.patch.object(work.timeline, "read_now", return_value=[0.0] * 10 if stack else _ACCEPTED) as read,
                mock.patch.object(work, "download", return_value=np.eye(n)) as download,
            ):
                plan.factor(a, out=r if "mode" in options else (q, r))
            columns = next((fft.batch for fft in work.transforms.values() if fft.precision == "half"), 0)

            def charged(call: Any) -> tuple[str, Charge]:
                if isinstance(call, Launch):
                    return call.name, charges.of_launch(call)
                return call.func.__name__, charges.of_vendor_call(call.func.__name__, call.args, n, columns)

            steps = [charged(call) for _, calls in recording for call in calls]
            return Projection(steps, read.call_count + download.call_count, plan.workspace_bytes)


def _stages(title: str, projection: Projection) -> Table:
    rows: list[dict[str, Cell]] = [
        {"call": name, **{limit: float(ms) or None for limit, ms in charge._asdict().items()}, "ms": max(charge)}
        for name, charge in projection.steps
    ]
    rows += [{"call": "calls and waits", "ms": projection.overhead}, {"call": "in all", "ms": projection.milliseconds}]
    return Table(title, f"Milliseconds by each limit. {ASSUMPTIONS}", rows)


def _crossover(quick: bool) -> Table:
    rows: list[dict[str, Cell]] = []
    for kernels in ("fused", "vendor"):
        for n in _CROSSOVER_COLUMNS[: 1 if quick else None]:
            row: dict[str, Cell] = {"route": kernels, "n": n}
            for power in _CROSSOVER_POWERS[: 1 if quick else None]:
                if (m := 2**power // n) >= 12 * n:
                    householder = project((m, n), method="householder").milliseconds
                    ours = project((m, n), method="mrcqr", sketch="rows", kernels=kernels).milliseconds
                    row[f"2^{power}"] = householder / ours
            rows.append(row)
    note = f"Times as fast as cuSOLVER's Householder QR, by the number of entries in A. {ASSUMPTIONS}"
    return Table("Projected crossover", note, rows)


def tables(quick: bool) -> list[Table]:
    rows: list[dict[str, Cell]] = []
    details = []
    for n in list(_TARGETS)[: 1 if quick else None]:
        two_solves, gram, *_, sketch = paper.STAGES[n]
        theirs, ours = two_solves + gram + sketch, project((paper.ROWS, n))
        row: dict[str, Cell] = {"n": n, "the paper, ms": theirs, "fused, ms": ours.milliseconds}
        row |= {"fused": against(theirs / ours.milliseconds, _TARGETS[n]), "workspace, MB": ours.workspace / 2**20}
        row["fused, if nothing overlaps"] = theirs / ours.without_overlap
        others = list(_OTHERS.items())[-1 if quick else 0 :]
        rows.append(row | {name: theirs / project((paper.ROWS, n), **x).milliseconds for name, x in others})
        details.append(_stages(f"Projected stages at n = {n}", ours))
    note = f"Times as fast as the paper's half sketch: m = 2^20, checked, condition 1e12. {ASSUMPTIONS}"
    stack = [] if quick else [_stages(f"Projected stack of {_STACK}", project(_STACK))]
    return [Table("Projected time", note, rows), *details, *stack, _crossover(quick)]


if __name__ == "__main__":
    print(json.dumps(tables("--quick" in sys.argv)))
