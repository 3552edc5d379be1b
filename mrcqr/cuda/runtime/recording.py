"""Replaying the library calls of a step. A steady loop then spends its Python time on little but the calls."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import nvtx

from ..vendor.driver import Call

# A step yields its calls, and before them the name of the stage that they belong to.
Steps = Iterator[Call | str]
Tape = list[tuple[str, list[Call]]]

_MOST_TAPES = 512
_PROFILED = isinstance(nvtx.get_domain("mrcqr"), nvtx.Domain)  # with no tool attached, the domain is a dummy


class Tapes:
    def __init__(self) -> None:
        self._tapes: dict[Hashable, Tape] = {}
        self._noted: tuple[Hashable, Tape] | None = None
        self.observer: Callable[[str], None] | None = None  # told of each stage as it is enqueued

    def replay(self, step: Callable[..., Steps], *arguments: Any) -> None:
        """Run `step(*arguments)`, whose calls must depend on nothing but its arguments and the plan."""
        key = (step.__name__, arguments)
        tape = self._tapes.get(key)
        if tape is None:
            tape = self._remember(key, _stages(step(*arguments)))
        self._play(tape)

    def _remember(self, key: Hashable, tape: Tape) -> Tape:
        if len(self._tapes) >= _MOST_TAPES:
            self._tapes.clear()
        self._tapes[key] = tape
        return tape

    def repeat(self, key: Hashable) -> bool:
        """Play all that was played from the last `repeat(key)` to `keep`. If there is none, start taking note."""
        tape = self._tapes.get(key)
        self._noted = (key, []) if tape is None else None
        if tape is not None:
            self._play(tape)
        return tape is not None

    def keep(self) -> None:
        if self._noted is not None:
            self._remember(*self._noted)
            self._noted = None

    def drop_notes(self) -> None:
        self._noted = None

    def run(self, steps: Iterable[Call | str]) -> None:
        self._play(_stages(steps))

    def _play(self, tape: Tape) -> None:
        if self._noted is not None:
            self._noted[1].extend(tape)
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


def _stages(steps: Iterable[Call | str]) -> Tape:
    tape: Tape = []
    for step in steps:
        if isinstance(step, str):
            tape.append((step, []))
        else:
            tape[-1][1].append(step)
    return [entry for entry in tape if entry[1]]
