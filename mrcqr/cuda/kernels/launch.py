"""Prepared launches. An address of 0 is a null pointer."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from ...base.strided import Matrix
from ..vendor import driver
from ..vendor.driver import Handle, KernelNode, Traits
from .build import Function
from .module import THREADS, Module
from .variants import Occupancy, Variant

TILE = 32  # as in common.cuh
NOTHING = Matrix(0, 0, 0, 0, 0, 0)
_ENTRIES_PER_THREAD = 8


def words_of(argument: Any) -> Iterator[int | float]:
    """A tuple passes as the struct with its fields, a float as a double, and all else as a 64-bit integer."""
    if isinstance(argument, tuple):
        for field in argument:
            yield from words_of(field)
    else:
        yield argument


class Launch:
    __slots__ = ("_kernels", "_memory", "_table", "arguments", "blocks", "function", "name", "shared", "threads")

    def __init__(
        self, kernels: Launcher, name: str, blocks: int, threads: int, shared: int, arguments: dict[str, Any]
    ) -> None:
        self._kernels, self.name, self.function = kernels, name, kernels.function(name)
        self.blocks, self.threads, self.shared = blocks, threads, shared
        parameters = self.function.module.declaration.parameters
        assert arguments.keys() == set(parameters), f"{name} takes {parameters}"
        self.arguments = {parameter: arguments[parameter] for parameter in parameters}
        values: list[int | float] = []
        offsets = []
        for argument in self.arguments.values():
            offsets.append(8 * len(values))
            values += words_of(argument)
        # The arguments, then the table of pointers to them.
        self._memory = memory = np.empty(len(values) + len(offsets), np.int64)
        struct.pack_into("".join("d" if isinstance(x, float) else "q" for x in values), memory.data, 0, *values)
        start = memory.ctypes.data
        memory[len(values) :] = [start + offset for offset in offsets]
        self._table = start + 8 * len(values)

    @property
    def node(self) -> KernelNode:
        """For a graph, which copies the arguments."""
        return KernelNode(self.function.handle, self.blocks, self.threads, self.shared, self._table)

    def __call__(self) -> None:
        (status,) = driver.launch_kernel(
            self.function.handle,
            self.blocks,
            1,
            1,
            self.threads,
            1,
            1,
            self.shared,
            self._kernels.stream,
            self._table,
            0,
        )
        if status:
            driver.fail(driver.launch_kernel, status)


class Launcher:
    """One plan's launches, all on its `stream`."""

    def __init__(self, module: Callable[[str], Module], load: Callable[[Module], Function], traits: Traits) -> None:
        """`module` gives this plan's build of a kernel."""
        self.module, self._load, self.traits = module, load, traits
        self.stream: Handle = None

    def function(self, name: str) -> Function:
        """One that only a repair needs is compiled now."""
        return self._load(self.module(name))

    def variant(self, job: str) -> Variant:
        """This plan's build of a sweep."""
        return cast(Variant, self.module(job).variant)

    def occupancy(self, job: str, solves: bool, triangular: bool = True) -> Occupancy | None:
        return self.variant(job).occupancy(job, self.module(job).dtype, self.traits, solves, triangular)

    def sweep_blocks(self, job: str, rows: int, solves: bool, triangular: bool = True) -> int:
        """As many as can run at once, each of which takes every so many tiles. Those that share their rows are one."""
        variant, occupancy = self.variant(job), self.occupancy(job, solves, triangular)
        assert occupancy is not None
        at_once = self.traits.multiprocessors * occupancy.blocks // (variant.splits if job == "solve_gram" else 1)
        return min(ceil_div(rows, variant.tile_rows(job)), max(at_once, 1))

    def launch(self, name: str, threads: int, /, **arguments: Any) -> Launch:
        """At least so many threads, in blocks of the usual size."""
        return Launch(self, name, ceil_div(threads, THREADS), THREADS, 0, arguments)

    def in_blocks(self, name: str, /, *, blocks: int, threads: int, shared: int, **arguments: Any) -> Launch:
        return Launch(self, name, blocks, threads, shared, arguments)

    def over_entries(
        self, name: str, a: Matrix, padded_rows: int, /, to_row_major: bool = False, **arguments: Any
    ) -> Launch:
        """For a kernel that calls `for_entries`."""
        if a.row_major != to_row_major and a.columns > 1:
            tiles = ceil_div(padded_rows, TILE) * ceil_div(a.columns, TILE)
            return self.launch(name, tiles * THREADS, a=a, lanes=0, **arguments)
        lanes = whole_warps(ceil_div(padded_rows, _ENTRIES_PER_THREAD))
        return self.launch(name, lanes * a.columns, a=a, lanes=lanes, **arguments)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def whole_warps(threads: int) -> int:
    """So that each starts on a cache line."""
    return ceil_div(threads, 32) * 32
