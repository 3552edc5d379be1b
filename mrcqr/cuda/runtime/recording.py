"""Replaying the library calls of a step. A steady loop then spends its Python time on little but the calls."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import nvtx

from ...backend import T
from ..vendor.driver import Call, Handle
from .graphs import Graphs, Repeated

# A step yields its calls, and before them the name of the stage that they belong to.
Steps = Iterator[Call | str]
Recording = list[tuple[str, list[Call]]]

_MOST_RECORDINGS = 512
_MOST_ADDRESSES = 4
_PROFILED = isinstance(nvtx.get_domain("mrcqr"), nvtx.Domain)  # with no tool attached, the domain is a dummy


class Recorder:
    def __init__(self) -> None:
        self._recordings: dict[Hashable, Any] = {}  # a step's Recording, or a whole call's Repeated
        self._by_address: dict[int, dict[Hashable, Any]] = {}
        self._noted: tuple[Hashable, Repeated] | None = None
        self.graphs = Graphs()
        self.observer: Callable[[str], None] | None = None  # told of each stage as it is enqueued

    def move_to(self, address: int) -> None:
        """The calls hold the workspace's address. A pool may take turns between a few."""
        if address not in self._by_address and len(self._by_address) >= _MOST_ADDRESSES:
            self._by_address.clear()
        self._recordings = self._by_address.setdefault(address, {})

    def replay(self, step: Callable[..., Steps], *arguments: Any) -> None:
        """Run `step(*arguments)`, whose calls must depend on nothing but its arguments and the plan."""
        key = (step.__name__, arguments)
        recording = self._recordings.get(key)
        if recording is None:
            recording = self._remember(key, _stages(step(*arguments)))
        self._play(recording)

    def launch(self, stage: str, prepare: Callable[..., Call], *arguments: Any) -> None:
        """`replay` for a step that is the one call `prepare(*arguments)`."""
        key = (prepare.__name__, arguments)
        self._play(self._recordings.get(key) or self._remember(key, [(stage, [prepare(*arguments)])]))

    def _remember(self, key: Hashable, recording: T) -> T:
        if len(self._recordings) >= _MOST_RECORDINGS:
            self._recordings.clear()
        self._recordings[key] = recording
        return recording

    def repeat(self, key: Hashable, stream: Handle | None) -> bool:
        """Play all that was played from the last `repeat(key)` to `keep`. If there is none, start taking note.

        With a stream, which is not being captured, a graph may do it. A profiler is shown the stages instead.
        """
        repeated = self._recordings.get(key)
        self._noted = (key, Repeated()) if repeated is None else None
        if repeated is None:
            return False
        if stream is None or _PROFILED or self.observer is not None or not self.graphs.launch(repeated, stream):
            self._play(repeated.recording)
        return True

    def keep(self) -> None:
        if self._noted is not None:
            self._remember(*self._noted)
            self._noted = None

    def drop_notes(self) -> None:
        self._noted = None

    def run(self, steps: Iterable[Call | str]) -> None:
        self._play(_stages(steps))

    def _play(self, recording: Recording) -> None:
        if self._noted is not None:
            self._noted[1].recording.extend(recording)
        watched = _PROFILED or self.observer is not None
        for stage, calls in recording:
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
        self._by_address.clear()
        self._recordings.clear()


def _stages(steps: Iterable[Call | str]) -> Recording:
    recording: Recording = []
    for step in steps:
        if isinstance(step, str):
            recording.append((step, []))
        else:
            recording[-1][1].append(step)
    return [entry for entry in recording if entry[1]]
