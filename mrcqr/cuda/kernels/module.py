"""The kernels as one module, and prepared launches of them. An address of 0 is a null pointer."""

from __future__ import annotations

import re
import struct
from contextlib import ExitStack
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ...backend import DType
from ...strided import Matrix
from ..vendor import driver, nvrtc
from ..vendor.driver import Call, Handle

THREADS, TILE = 256, 32  # as in common.cuh
_FILES = ("common.cuh", "entries.cu", "srtt.cu", "sketches.cu", "sums.cu", "audit.cu", "triangles.cu", "verdict.cu")
_ENTRIES_PER_THREAD = 8


@cache
def source() -> str:
    folder = resources.files(__package__)
    return "".join(f'#line 1 "{name}"\n{folder.joinpath(name).read_text(encoding="utf-8")}' for name in _FILES)


@cache
def signatures() -> dict[str, list[str]]:
    """Each kernel's parameters, by name."""
    found = re.findall(r"^KERNEL\((\w+)\)\(([^)]*)\)", source(), re.MULTILINE)
    return {name: re.findall(r"(\w+)(?:,|$)", parameters) for name, parameters in found}


def _macros(dtype: DType) -> dict[str, str]:
    return {"REAL": "double" if dtype.char in "dD" else "float", "PARTS": "2" if dtype.kind == "c" else "1"}


def symbol(name: str, dtype: DType) -> str:
    return f"{name}_{''.join(_macros(dtype).values())}"


@cache
def compiled(architecture: int, dtype: DType) -> bytes:
    return nvrtc.compile_source(source(), _macros(dtype), architecture)


def load(architecture: int, dtype: DType, cleanup: ExitStack) -> dict[str, Handle]:
    module = driver.load_module(compiled(architecture, dtype), cleanup)
    return {name: driver.function_of(module, symbol(name, dtype)) for name in signatures()}


class Kernels:
    """One plan's launches, all on its `stream`."""

    def __init__(self, functions: dict[str, Handle]) -> None:
        self._functions = functions
        self.stream: Handle = None

    def launch(self, name: str, threads: int, /, **arguments: Any) -> Call:
        """Floats pass as doubles, a Matrix as the struct of that name, and all else as 64-bit integers."""
        assert arguments.keys() == set(signatures()[name]), f"{name} takes {signatures()[name]}"
        values: list[Any] = []
        offsets = []
        for parameter in signatures()[name]:
            offsets.append(8 * len(values))
            value = arguments[parameter]
            values += value if isinstance(value, Matrix) else [value]
        words = np.empty(len(values) + len(offsets), np.int64)  # the arguments, then the table of pointers to them
        struct.pack_into("".join("d" if isinstance(x, float) else "q" for x in values), words.data, 0, *values)
        start = words.ctypes.data
        words[len(values) :] = [start + offset for offset in offsets]
        function, blocks, table = self._functions[name], ceil_div(threads, THREADS), start + 8 * len(values)
        launch = driver.launch_kernel

        def enqueue(_alive: object = words) -> None:
            (status,) = launch(function, blocks, 1, 1, THREADS, 1, 1, 0, self.stream, table, 0)
            if status:
                driver.fail(launch, status)

        return enqueue

    def over_entries(self, name: str, a: Matrix, padded_rows: int, to_row_major: bool, /, **arguments: Any) -> Call:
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
