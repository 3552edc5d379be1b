"""The two ways of timing a call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Container, Mapping
from contextlib import ExitStack
from itertools import pairwise
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from ..libraries import OnGpu


class Timed(NamedTuple):
    """A call, and what must precede each run of it off the clock."""

    run: Callable[[], object]
    prepare: Callable[[], object] | None = None


Entrant = Timed | Callable[[], object]
Mark = Callable[[str], None]  # starts a stage of this name


def race(
    entrants: Mapping[str, Entrant], rounds: int, peers: Container[str] = (), seconds: float = 4, quick: bool = False
) -> dict[str, float]:
    """Each one's best time in seconds, on the host's clock. They take turns, so that a slow spell hits all alike.

    One that has used so many `seconds` stops after its second run. `peers` that take under a second also run on one
    BLAS thread, which at middle sizes can be twice as fast as several.
    """
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(1 if quick else rounds):
        for name, entrant in entrants.items():
            if len(times[name]) >= 2 and sum(times[name]) > seconds:
                continue
            best = _turn(entrant, quick)
            if name in peers and best < 1:
                with threadpool_limits(1, "blas"):
                    best = min(best, _turn(entrant, quick))
            times[name].append(best)
    return {name: min(found) for name, found in times.items()}


def _turn(entrant: Entrant, quick: bool) -> float:
    run, prepare = entrant if isinstance(entrant, Timed) else (entrant, None)
    time.sleep(0 if quick else 0.1)  # the last entrant's BLAS threads spin for a while
    spent, best = 0.0, math.inf
    while not spent or spent < (0 if quick else 0.05):
        if prepare is not None:
            prepare()
        start = time.perf_counter()
        run()
        elapsed = time.perf_counter() - start
        spent, best = spent + elapsed, min(best, elapsed)
    return best


def by_events(library: OnGpu, run: Callable[[Mark], object], trials: int) -> dict[str, float]:
    """Mean milliseconds on the current stream, with any gaps that the host leaves: "total", and each marked stage's."""
    from ...cuda.interop import named_device
    from ...cuda.interop.streams import stream_address
    from ...cuda.vendor import driver

    marks: list[tuple[str, driver.Handle]] = []
    stream = driver.stream_of(stream_address(library.current_stream()))
    index = driver.device_index(named_device(library.device))
    with ExitStack() as outer, driver.Context(index, outer).current(), ExitStack() as events:

        def mark(stage: str) -> None:
            marks.append((stage, driver.new_event(events, timed=True)))
            driver.record(marks[-1][1], stream)

        for _ in range(trials):
            mark("start")
            run(mark)
        mark("end")
        driver.wait_on_host(marks[-1][1])
        found = {"total": driver.milliseconds_between(marks[0][1], marks[-1][1]) / trials}
        for (stage, start), (_, stop) in pairwise(marks):
            found[stage] = found.get(stage, 0) + driver.milliseconds_between(start, stop) / trials
    return found
