"""Replaying the library calls of a step. A steady loop then spends its Python time on little but the calls."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import nvtx

from .vendor.driver import Call

# A step yields its calls, and before them the name of the stage that they belong to.
Steps = Iterator[Call | str]

_MOST_TAPES = 512
_PROFILED = isinstance(nvtx.get_domain("mrcqr"), nvtx.Domain)  # with no tool attached, the domain is a dummy


class Tapes:
    def __init__(self) -> None:
        self._tapes: dict[Hashable, list[tuple[str, list[Call]]]] = {}
        self.observer: Callable[[str], None] | None = None  # told of each stage as it is enqueued

    def replay(self, step: Callable[..., Steps], *arguments: Any) -> None:
        """Run `step(*arguments)`, whose calls must depend on nothing but its arguments and the plan."""
        key = (step.__name__, arguments)
        tape = self._tapes.get(key)
        if tape is None:
            if len(self._tapes) >= _MOST_TAPES:
                self._tapes.clear()
            tape = self._tapes[key] = _stages(step(*arguments))
        self._play(tape)

    def run(self, steps: Iterable[Call | str]) -> None:
        self._play(_stages(steps))

    def _play(self, tape: list[tuple[str, list[Call]]]) -> None:
        watched = _PROFILED or self.observer is not None
        for stage, calls in tape:
            if watched:
                self._play_in_range(stage, calls)
            else:
                for call in calls:
                    call()

    def _play_in_range(self, stage: str, calls: list[Call]) -> None:
        if self.observer is not None:
            self.observer(stage)
        nvtx.push_range(stage, domain="mrcqr")
        try:
            for call in calls:
                call()
        finally:
            nvtx.pop_range("mrcqr")

    def clear(self) -> None:
        self._tapes.clear()


def _stages(steps: Iterable[Call | str]) -> list[tuple[str, list[Call]]]:
    tape: list[tuple[str, list[Call]]] = []
    for step in steps:
        if isinstance(step, str):
            tape.append((step, []))
        else:
            tape[-1][1].append(step)
    return [entry for entry in tape if entry[1]]
