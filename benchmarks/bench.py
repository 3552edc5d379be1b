"""What the suites share: the device, the clocks and the tables that they fill."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mrcqr.backend import Array

T = TypeVar("T")
Cell = str | int | float | None
GPU_TRIALS = 5  # averaged, as in the paper


class Table(NamedTuple):
    title: str
    note: str
    rows: list[dict[str, Cell]]


class Timed(NamedTuple):
    """A call, and what must precede each run of it off the clock."""

    run: Callable[[], object]
    prepare: Callable[[], object] | None = None


Entrant = Timed | Callable[[], object]


@dataclass
class Bench:
    device: str
    cupy: Any
    quick: bool  # small sizes, which the stand-ins always get
    brief: bool  # few rounds too
    standins: bool
    output: Path
    bar: Any
    tables: list[Table] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)

    @property
    def on_gpu(self) -> bool:
        return self.device != "cpu"

    def steps(self, items: Sequence[T], label: str) -> Iterator[T]:
        yield from tqdm(items, label, leave=False)

    def current(self) -> AbstractContextManager[Any]:
        """Make the named GPU CuPy's current one."""
        index = self.device.partition(":")[2]
        return self.cupy.cuda.Device(int(index)) if index else nullcontext()

    def put(self, array: Array) -> Any:
        if not self.on_gpu:
            return array.copy("K")
        with self.current():
            return self.cupy.asarray(array)

    def get(self, array: Any) -> Array:
        with self.current():
            on_host: Array = array.get() if self.on_gpu else array
        return on_host

    def race(
        self, entrants: Mapping[str, Entrant], rounds: int = 5, peers: Container[str] = (), seconds: float = 4
    ) -> dict[str, float]:
        """Each one's best time in seconds. They take turns, so that a slow spell of the machine hits all alike.

        One that has used so many `seconds` stops after its second run. `peers` that take under a second also run on one
        BLAS thread, which at middle sizes can be twice as fast as several.
        """
        times: dict[str, list[float]] = {name: [] for name in entrants}
        for _ in range(1 if self.quick else rounds):
            for name, entrant in entrants.items():
                if len(times[name]) >= 2 and sum(times[name]) > seconds:
                    continue
                best = self._turn(entrant)
                if name in peers and best < 1:
                    with threadpool_limits(1, "blas"):
                        best = min(best, self._turn(entrant))
                times[name].append(best)
        return {name: min(found) for name, found in times.items()}

    def _turn(self, entrant: Entrant) -> float:
        run, prepare = entrant if isinstance(entrant, Timed) else (entrant, None)
        time.sleep(0 if self.quick else 0.1)  # the last entrant's BLAS threads spin for a while
        spent, best = 0.0, math.inf
        while not spent or spent < (0 if self.quick else 0.05):
            if prepare is not None:
                prepare()
            start = time.perf_counter()
            run()
            elapsed = time.perf_counter() - start
            spent, best = spent + elapsed, min(best, elapsed)
        return best

    def gpu_milliseconds(self, run: Callable[[], object], recorder: Any = None) -> dict[str, float]:
        """The mean by CUDA events after a warm-up: "total", and each stage's if a plan's recorder is given."""
        from mrcqr.cuda.vendor import driver

        trials = 1 if self.standins else GPU_TRIALS
        marks: list[tuple[str, Any]] = []
        with (
            ExitStack() as outer,
            self.current(),
            driver.Context(driver.device_index(self.device), outer).current(),
            ExitStack() as events,
        ):
            stream = driver.stream_of(self.cupy.cuda.get_current_stream().ptr)

            def mark(stage: str) -> None:
                marks.append((stage, driver.new_event(events, timed=True)))
                driver.record(marks[-1][1], stream)

            run()
            if recorder is not None:
                recorder.observer = mark
                events.callback(setattr, recorder, "observer", None)
            for _ in range(trials):
                mark("start")
                run()
            mark("end")
            driver.wait_on_host(marks[-1][1])
            found = {"total": driver.milliseconds_between(marks[0][1], marks[-1][1]) / trials}
            for (stage, start), (_, stop) in pairwise(marks):
                found[stage] = found.get(stage, 0) + driver.milliseconds_between(start, stop) / trials
        return found


def against(ratio: float, target: float, at_most: bool = False) -> str:
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:.2f}" + ("" if met else " (miss)")
