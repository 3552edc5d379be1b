"""PyTorch's process groups, behind the few methods of mpi4py's communicator that we use. Messages go by the host."""

from __future__ import annotations

import math
import operator
import pickle
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

_TAG = 0x6D72  # so that our messages match none of the application's receives


def is_process_group(comm: object) -> bool:
    module = sys.modules.get("torch.distributed")
    return module is not None and isinstance(comm, getattr(module, "ProcessGroup", ()))


class ProcessGroups:
    """The ranks of a grid, given this rank's group along each axis. They are numbered as in a row-major array."""

    def __init__(self, groups: Sequence[Any]) -> None:
        self._torch, self._dist = sys.modules["torch"], sys.modules["torch.distributed"]
        self._groups = groups
        self._global_ranks: list[int] = []

    def Get_size(self) -> int:
        return math.prod(group.size() for group in self._groups)

    def Get_rank(self) -> int:
        return reduce(lambda rank, group: rank * int(group.size()) + int(group.rank()), self._groups, 0)

    def allreduce(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """In the order of the ranks. One rank of each group combines, so all get the same bits."""
        for group in reversed(self._groups):
            terms: list[Any] | None = None if group.rank() else [None] * group.size()
            self._dist.gather_object(value, terms, self._root_of(group), group)
            value = self._from_root(None if terms is None else reduce(combine, terms), group)
        return value

    def bcast(self, value: Any) -> Any:
        return reduce(self._from_root, self._groups, value)

    def _root_of(self, group: Any) -> int:
        return int(self._dist.get_global_rank(group, 0))

    def _from_root(self, value: Any, group: Any) -> Any:
        self._dist.broadcast_object_list(box := [value], self._root_of(group), group)
        return box[0]

    def Dup(self) -> Self:
        """Collective, before `send` and `recv`. A tag stands for a new group, which would need the whole world."""
        self._global_ranks = self._global_ranks or self.allreduce([self._dist.get_rank()], operator.add)
        return self

    def Free(self) -> None:
        pass

    def _route_to(self, rank: int) -> tuple[tuple[int, Any, int], str]:
        """The peer, the group and the tag; and the device that this group sends from."""
        group = self._groups[0] if len(self._groups) == 1 else None
        is_for_gpus = self._dist.get_backend(group) in ("nccl", "cuda:nccl")
        return (self._global_ranks[rank], group, _TAG), "cuda" if is_for_gpus else "cpu"

    def send(self, value: Any, dest: int) -> None:
        torch, (envelope, device) = self._torch, self._route_to(dest)
        message = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8).to(device)
        self._dist.send(torch.tensor([len(message)], device=device), *envelope)
        self._dist.send(message, *envelope)

    def recv(self, source: int) -> Any:
        torch, (envelope, device) = self._torch, self._route_to(source)
        self._dist.recv(length := torch.empty(1, dtype=torch.int64, device=device), *envelope)
        self._dist.recv(message := torch.empty(int(length), dtype=torch.uint8, device=device), *envelope)
        return pickle.loads(message.cpu().numpy().tobytes())
