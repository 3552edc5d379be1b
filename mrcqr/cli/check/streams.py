"""A plan in a pipeline of CUDA streams, and in a graph. Each check returns its worst error in eps."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ...plan import Plan
from ..libraries import OnGpu
from .judge import judge
from .matrices import graded
from .target import Target


def _buffers(target: Target, shape: tuple[int, int]) -> tuple[Any, Any, Any]:
    """A, Q and R, holding NaN, which a missing wait would let through."""
    a, q, r = (target.put(np.full(size, np.nan)) for size in (shape, shape, (shape[1], shape[1])))
    return a, q, r


def across_streams(target: Target, shape: tuple[int, int]) -> float:
    """One stream makes each input, and two others take turns on one plan."""
    library = cast(OnGpu, target.library)
    producer, *consumers = (library.new_stream() for _ in range(3))
    calls = [(graded(shape, "float64", 1e8, seed), *_buffers(target, shape)) for seed in range(4)]
    with Plan(shape, device=target.device) as plan, producer:
        results = []
        for index, (data, a, q, r) in enumerate(calls):
            library.write(a, data)
            results.append(plan.factor(a, out=(q, r), stream=consumers[index % 2], check=False))
        factors = [tuple(map(target.get, result.verify())) for result in results]
    return max(judge(data, *found) for (data, *_), found in zip(calls, factors, strict=True))


def in_a_graph(target: Target, shape: tuple[int, int]) -> float:
    """Two calls of one plan on forked streams, replayed on new data."""
    library = cast(OnGpu, target.library)
    origin, branch = (library.new_stream() for _ in range(2))
    calls, results, worst = [_buffers(target, shape) for _ in range(2)], [], 0.0

    def enqueue() -> None:
        branch.wait_event(library.record(origin))
        for stream, (a, q, r) in zip((origin, branch), calls, strict=True):
            with stream:
                results.append(plan.factor(a, out=(q, r), check=False))
        origin.wait_event(library.record(branch))

    with Plan(shape, device=target.device) as plan, origin:
        launch = library.captured(enqueue)
        for replay in range(2):
            inputs = [graded(shape, "float64", 1e8, seed=2 * replay + index) for index in range(2)]
            for data, (a, _, _) in zip(inputs, calls, strict=True):
                library.write(a, data)
            launch()
            for data, result in zip(inputs, results, strict=True):
                worst = max(worst, judge(data, *map(target.get, result.verify())))
    return worst
