"""The list of checks for a device."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ...plan import Plan
from .. import paper
from . import guarantee, speed, streams
from .target import Target

_TYPES = ("float64", "float32", "complex128", "complex64")


class Case(NamedTuple):
    """One cell of one of the report's tables. `run` must pickle."""

    table: str
    row: str
    column: str
    run: Callable[[], Any]

    @staticmethod
    def of(table: str, row: str, column: str, function: Callable[..., Any], *arguments: object) -> Case:
        return Case(table, row, column, partial(function, *arguments))

    @property
    def title(self) -> str:
        return ", ".join(filter(None, self[:3]))


class Done(NamedTuple):
    case: Case
    value: Any
    failure: str | None


def require_usable(device: str) -> None:
    Plan((8, 2), device=device).close()


def _on(target: Target, check: Callable[..., Any], *arguments: object) -> Any:
    with target.chosen():
        return check(target, *arguments)


def _name(shape: tuple[int, int]) -> str:
    return "{} x {}".format(*shape)


def cases_for(device: str, quick: bool) -> list[Case]:
    targets, cases = Target.all_on(device), []
    on_gpu = targets[0].on_gpu
    shape, count = ((1201, 8), 3) if quick else ((2501, 24), None)  # odd row counts give a ragged last tile
    others = [(40_001, 7)] if quick else [(300_001, 5), (20_001, 12), (5001, 40), (3001, 64), (2001, 100), (2501, 150)]
    for dtype in _TYPES:
        checks: dict[str, tuple[Any, ...]] = {
            **{route: (guarantee.of_a_route, route, shape, dtype, count) for route in guarantee.ROUTES},
            "a stack": (guarantee.of_a_stack, (96, 8), dtype),
            "a stack of tall matrices": (guarantee.of_a_stack, (7501, 8) if quick else (2501, 40), dtype),
            "the solvers": (guarantee.of_the_solvers, shape, dtype),
        }
        if dtype == "float64":
            checks |= {f"default, {_name(other)}": (guarantee.of_a_shape, other, dtype) for other in others}
        if dtype == "float64" and on_gpu:
            checks |= {"three streams": (streams.across_streams, shape), "a graph": (streams.in_a_graph, shape)}
        for target in targets:
            table = f"Accuracy, {target.kernels}"
            cases += [Case.of(table, row, dtype, _on, target, *check) for row, check in checks.items()]

    full_rows = paper.ROWS if on_gpu else 2**16
    rows = 2**11 if quick else full_rows
    usual = targets[0]._replace(kernels="auto") if on_gpu else targets[0]
    shapes = [(rows, n) for n in ((8,) if quick else (20, 60, 100))]
    return cases + [Case.of("Speed", _name(timed), "", _on, usual, speed.of_a_shape, timed) for timed in shapes]
