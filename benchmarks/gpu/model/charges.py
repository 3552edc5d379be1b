"""What a launch or a library call would cost."""

from __future__ import annotations

import ctypes
import math
import struct
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

from mrcqr.cli import paper
from mrcqr.cuda.kernels.launch import Launch, words_of
from mrcqr.cuda.kernels.module import Module
from mrcqr.cuda.kernels.variants import TILE_ROWS
from mrcqr.cuda.runtime.workspace import Workspace

from .gpus import H100, Gpu
from .grids import Grid, cycles_of, extrapolated
from .multiprocessor import Cycles
from .sass import compiled
from .trace import IN_MEMORY

CALL_MS, WAIT_MS, SMALL_ROUTINE_MS = 0.004, 0.05, 0.02
_GEMM_SHARE = 0.99  # of the tensor cores' rate, which the paper's Gram product reached at 128 columns
_L2_BYTES = 20 << 20  # that an array may count on
_SPACING = 2**40  # no array is as long, and no address as small
_FEW_TILES = 3
_BUSIEST_BLOCK = {"conclude": 3, "judge": 3}  # which has R's inverse, with unit columns


class Charge(NamedTuple):
    """Milliseconds, as the fields of `Cycles`."""

    total: float
    memory: float = 0
    arithmetic: float = 0
    shared: float = 0
    issue: float = 0


def beyond_the_cache(arrays: Sequence[Any], work: Workspace, length: int) -> list[range]:
    """The addresses of these arrays and of X, each of so many bytes, if they are too large for the L2 cache."""
    starts = [*(array.__cuda_array_interface__["data"][0] for array in arrays), work.at.get("arena", 0)]
    return [range(start, start + length) for start in starts if length > _L2_BYTES]


def name_of(call: Any) -> str:
    return str(call.name if isinstance(call, Launch) else call.func.__name__)


def of_call(gpu: Gpu, call: Any, in_memory: Sequence[range], n: int, fft_columns: int = 0) -> Charge:
    if isinstance(call, Launch):
        return of_launch(gpu, call, in_memory)
    return of_vendor_call(gpu, name_of(call), call.args, n, fft_columns)


def of_launch(gpu: Gpu, launch: Launch, in_memory: Sequence[range]) -> Charge:
    """`in_memory` are the addresses of the arrays that are too large for the L2 cache."""
    addresses: dict[int, int] = {}

    def relevant(word: int | float) -> int:
        """Addresses are renumbered, so that launches which differ in no more are followed once."""
        if isinstance(word, float):
            return int(struct.unpack("q", struct.pack("d", word))[0])
        if not _SPACING <= word < 2**48:
            return int(word)
        start = IN_MEMORY * any(word in array for array in in_memory)
        return addresses.setdefault(word, start + _SPACING * (len(addresses) + 1) + word % 256)

    # What is loaded is not known, so a sweep that looks for a refusal would find one.
    arguments = {name: 0 if name == "refusal" else value for name, value in launch.arguments.items()}
    words = tuple(map(relevant, words_of(tuple(arguments.values()))))
    rows = launch.arguments["input"].a.rows if "input" in launch.arguments else 0
    cycles = _of_grid(gpu, launch.function.module, launch.blocks, launch.threads, launch.shared, words, rows)
    return Charge(*(1e3 * count / gpu.hertz for count in cycles))


@cache
def _of_grid(
    gpu: Gpu, module: Module, blocks: int, threads: int, shared: int, words: tuple[int, ...], rows: int
) -> Cycles:
    """A sweep over so many `rows`, its second word, is followed for a few tiles."""
    grid = Grid(compiled(module.source, tuple(module.macros.items()), gpu.architecture), blocks, threads, shared)
    if not rows:
        return cycles_of(gpu, grid, words, _BUSIEST_BLOCK.get(module.name, 0))

    def cycles_at(tiles: int) -> Cycles:
        return cycles_of(gpu, grid, (words[0], min(tiles * blocks * TILE_ROWS, rows), *words[2:]))

    return extrapolated(cycles_at, math.ceil(rows / (blocks * TILE_ROWS)), _FEW_TILES)


def _nearest(measured: Iterable[int], n: int) -> int:
    return min(measured, key=lambda columns: abs(math.log(columns / n)))


def _half_of_householder(rows: int, n: int) -> float:
    """The paper timed geqrf and orgqr together."""
    columns = _nearest(paper.TOTAL, n)
    return max(paper.TOTAL[columns][-1] / 2 * rows / paper.ROWS * n / columns, SMALL_ROUTINE_MS)


def _of_gemm(gpu: Gpu, name: str, arguments: tuple[Any, ...]) -> Charge:
    rows, columns, depth = arguments[3:6]
    is_gram = "batched" in name  # both operands are the same rows
    count = arguments[-1] if is_gram else 1
    adds = not is_gram and ctypes.c_double.from_address(arguments[11]).value != 0
    read = rows * depth + (not is_gram) * depth * columns + adds * rows * columns
    memory = 8e3 * count * (read / gpu.read_rate + rows * columns / gpu.write_rate)
    lanes = gpu.double_lanes * (2 if gpu.double_lanes > 2 else 1)
    arithmetic = 1e3 * count * rows * columns * depth / (lanes * gpu.multiprocessors * gpu.hertz)
    return Charge(max(memory, arithmetic / _GEMM_SHARE), memory, arithmetic)


def of_vendor_call(gpu: Gpu, name: str, arguments: tuple[Any, ...], n: int, fft_columns: int) -> Charge:
    """By the name of the binding, for doubles. What is scaled from the paper's times holds for its H100 alone."""
    if name.startswith("dgemm"):
        return _of_gemm(gpu, name, arguments)
    if name == "_zero":
        return Charge(1e3 * arguments[1] / gpu.write_rate)
    if name == "dpotrf" or (name in ("dtrsm_64", "dtrmm_64") and max(arguments[5:7]) <= n):
        return Charge(SMALL_ROUTINE_MS)
    if gpu != H100:
        return Charge(math.nan)
    if name == "dtrsm_64":
        nearest = _nearest(paper.STAGES, n)
        scaled = paper.STAGES[nearest][0] / 2 * max(arguments[5:7]) / paper.ROWS * n / nearest
        return Charge(max(scaled, SMALL_ROUTINE_MS))
    if name == "dgeqrf":  # bound by its n steps; a sample, with five times a sketch's rows, is taken to cost twice
        steps = paper.SKETCH["double"][2] * n / paper.SKETCH_N * (2 if arguments[1] > 8 * n else 1)
        return Charge(max(steps, _half_of_householder(arguments[1], n)))
    if name == "dorgqr":  # the paper's time for a sketch's QR may include its steps
        return Charge(_half_of_householder(arguments[1], n))
    assert name == "xt_exec", name
    return Charge(paper.SKETCH["half"][1] * fft_columns / paper.SKETCH_N)
