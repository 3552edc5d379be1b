"""A plan's own CUDA graphs. A call that keeps being repeated is launched as one, which spares the host its launches."""

from __future__ import annotations

from contextlib import ExitStack

from ...errors import BackendError, OutOfMemoryError
from ..kernels.launch import Launch
from ..vendor import driver
from ..vendor.driver import Call, Handle

# Making a graph takes as long as several calls, so a loop over ever new arrays should make none.
_PLAIN_REPEATS = 4
_MOST_GRAPHS = 16


class Repeated:
    """The calls of one whole factorization."""

    __slots__ = ("count", "graph", "recording")

    def __init__(self) -> None:
        self.recording: list[tuple[str, list[Call]]] = []  # by stages
        self.count = 0
        self.graph: Handle = None


class Graphs:
    """They last until `close`, as one may be launched at any time until then."""

    def __init__(self) -> None:
        self.room = 0  # for so many more; none until graphs have passed their trial
        self._cleanup = ExitStack()

    def allow(self) -> None:
        self.room = _MOST_GRAPHS

    def launch(self, repeated: Repeated, stream: Handle) -> bool:
        """False if it has no graph, so that the caller must make its calls. The stream is not being captured."""
        if repeated.graph is None:
            repeated.count += 1
            if repeated.count != _PLAIN_REPEATS or not self.room or not self._build(repeated):
                return False
        driver.launch_graph(repeated.graph, stream)
        return True

    def _build(self, repeated: Repeated) -> bool:
        """Only our own kernels can be added to a graph one by one."""
        calls = [call for _, stage in repeated.recording for call in stage]
        nodes = [call.node for call in calls if isinstance(call, Launch)]
        if len(nodes) < len(calls):
            return False
        try:
            graph = driver.new_graph(nodes)
        except (BackendError, OutOfMemoryError):
            self.room = 0
            return False
        self._cleanup.callback(driver.destroy_graph, graph)
        repeated.graph, self.room = graph, self.room - 1
        return True

    def close(self) -> None:
        self._cleanup.close()
