"""On a GPU, this times both steps with our QR and with PyTorch's.

With --standins it counts their waits and launches on the CPU emulation, and projects the time of their QRs. That needs
the CUDA build of PyTorch, as `scripts/test --real` installs it.
"""

from __future__ import annotations

import argparse
import importlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

from mrcqr.cli import markdown
from mrcqr.cli.bench.clocks import race

_LAYERS = 12
_PASSES = 2  # for the projection; Gaussian gradients take one, and those of deficient rank two or three
_FOR_THE_REPORT = ("iteration_condition", "iteration_summary", "_zero", "flag_unusual", "worst_condition")
Row = dict[str, str]


def _captured(step: Callable[[], None]) -> Any:
    import torch

    step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        step()
    return graph


def _measured() -> Iterator[Row]:
    import torch

    import mrcqr.torch

    from .steps import STEPS, new_state

    def finished(enqueue: Callable[[], None]) -> None:
        enqueue()
        torch.cuda.synchronize()

    for name, (step, rank) in STEPS.items():
        ours, theirs = (partial(step, new_state(_LAYERS, rank), qr) for qr in (mrcqr.torch.qr, torch.linalg.qr))
        entrants = {"ours": ours, "ours in a graph": _captured(ours).replay, "torch.linalg.qr": theirs}
        times = race({key: partial(finished, enqueue) for key, enqueue in entrants.items()}, rounds=5)
        row = {"Step": name, "GPU": torch.cuda.get_device_name()}
        yield row | {f"{key}, ms": f"{1e3 * seconds:.2f}" for key, seconds in times.items()}


def _counted(machine: Any, depths: list[int]) -> Iterator[Row]:
    import mrcqr.torch

    from .steps import STEPS, new_state

    for (name, (step, rank)), layers in product(STEPS.items(), depths):
        ours = partial(step, new_state(layers, rank), mrcqr.torch.qr)
        _captured(ours)
        before = machine.waits()
        with importlib.import_module("tests.cuda.launches").noting_all() as calls:
            ours()
        waits, launches = machine.waits() - before, len(calls)
        if breaches := machine.take_breaches():
            raise RuntimeError(breaches)
        yield {
            "Step": name,
            "Rank": str(rank),
            "Layers": str(layers),
            "Waits": str(waits),
            "Our launches": str(launches),
        }


def _projected() -> Iterator[Row]:
    import numpy as np

    from ..model.calls import Projection, project
    from ..model.charges import CALL_MS, product_ms
    from ..model.checks import against_published
    from ..model.gpus import H100_SXM
    from .steps import STEPS, shapes_of

    def with_no_report(qr: Projection) -> Projection:
        """The drop-in leaves out the launches that only a plan's report needs."""
        steps = [step for step in qr.steps if step[0] not in _FOR_THE_REPORT]
        return qr._replace(steps=steps, overhead=CALL_MS * len(steps))

    error = max(check.ratio for check in against_published(quick=False))
    for name, (_, rank) in STEPS.items():
        shapes = shapes_of(_LAYERS)
        qrs = [project(H100_SXM, (count, m, rank), "f", "C", check=False, passes=_PASSES) for count, m, _ in shapes]
        qrs = [with_no_report(qr) for qr in qrs]
        best, worst = (sum(qr.milliseconds(factor) for qr in qrs) for factor in (1, error))
        entries = sum(map(np.prod, shapes))  # each is read by four products, and written by two
        moving = 4e3 * entries * (4 / H100_SXM.read_rate + 2 / H100_SXM.write_rate)
        products = max(product_ms(H100_SXM, 4 * entries * rank, np.dtype("f")), moving)
        yield {
            "Step": name,
            "The QRs, ms": f"{best:.2f} to {worst:.2f}",
            "The products at least, ms": f"{products:.2f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu.training", description=__doc__)
    parser.add_argument("--standins", action="store_true", help="count and project, with no GPU")
    parser.add_argument("--quick", action="store_true", help="with --standins, only count, and at one depth")
    arguments = parser.parse_args()

    def show(title: str, rows: Iterator[Row]) -> None:
        print(title, "", *markdown.table(list(rows)), "", sep="\n", flush=True)

    if not arguments.standins:
        show(f"Measured, for {_LAYERS} layers", _measured())
        return
    machine = importlib.import_module("tests.standins.real").start(frameworks=True)
    show("Counted on the CPU emulation", _counted(machine, [2] if arguments.quick else [2, 3]))
    if not arguments.quick:
        show(f"PROJECTED for an H100 SXM, for {_LAYERS} layers", _projected())


main()
