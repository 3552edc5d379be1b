"""What the suites share: the device, the clocks and the tables that they fill."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from mrcqr.cli.bench.clocks import Entrant as Entrant
from mrcqr.cli.bench.clocks import Timed as Timed
from mrcqr.cli.bench.clocks import race
from mrcqr.cli.libraries import ArrayLibrary

T = TypeVar("T")
Cell = str | int | float | None


class Table(NamedTuple):
    title: str
    note: str
    rows: list[dict[str, Cell]]


@dataclass
class Bench:
    library: ArrayLibrary
    quick: bool  # small sizes, which the stand-ins always get
    brief: bool  # few rounds too
    standins: bool
    output: Path
    bar: Any
    tables: list[Table] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)

    @property
    def on_gpu(self) -> bool:
        return self.library.on_gpu

    def steps(self, items: Sequence[T], label: str) -> Iterator[T]:
        yield from tqdm(items, label, leave=False)

    def race(
        self, entrants: Mapping[str, Entrant], rounds: int = 5, peers: Container[str] = (), seconds: float = 4
    ) -> dict[str, float]:
        return race(entrants, rounds, peers, seconds, self.quick)


def against(ratio: float, target: float, at_most: bool = False) -> str:
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:.2f}" + ("" if met else " (miss)")
