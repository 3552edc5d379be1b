"""What a launch or a library call would cost."""

from __future__ import annotations

import ctypes
import json
import math
import struct
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from mrcqr.backend import DType
from mrcqr.base.strided import BLAS_PREFIX, Matrix
from mrcqr.cli import paper
from mrcqr.cuda.kernels import disk
from mrcqr.cuda.kernels.launch import Launch, words_of
from mrcqr.cuda.kernels.variants import TensorVariant, Variant
from mrcqr.cuda.runtime.iteration_layout import CHUNK_ROWS, Iteration
from mrcqr.cuda.runtime.workspace import Workspace

from .gpus import H100, Gpu
from .grids import Grid, cycles_of, extrapolated
from .multiprocessor import Cycles
from .sass import compiled
from .trace import COUNTING, IN_MEMORY

CALL_MS, WAIT_MS, SMALL_ROUTINE_MS = 0.004, 0.05, 0.02
_GEMM_SHARE = 0.99  # of the tensor cores' rate, which the paper's Gram product reached at 128 columns
_L2_BYTES = 20 << 20  # that an array may count on
_SPACING = 2**40  # no array is as long, and no address as small
_FEW_TILES = 3
_TYPES = {prefix: np.dtype(char) for char, prefix in BLAS_PREFIX.items()}
_BUSIEST_BLOCKS = {"judge": (2, 3, 6)}  # one of these is; in other kernels it is the first


class Charge(NamedTuple):
    """Milliseconds, as the fields of `Cycles`."""

    total: float
    memory: float = 0
    arithmetic: float = 0
    shared: float = 0
    issue: float = 0


def beyond_the_cache(arrays: Sequence[Any], work: Workspace) -> list[range]:
    """The addresses of these arrays and of X, if the first array is too large for the L2 cache."""
    places = [(array.__cuda_array_interface__["data"][0], math.prod(array.shape)) for array in arrays]
    places.append((work.at.get("arena", 0), math.prod(work.shape)))
    ranges = [range(start, start + entries * work.dtype.itemsize) for start, entries in places]
    return ranges if len(ranges[0]) > _L2_BYTES else []


def name_of(call: Any) -> str:
    return str(call.name if isinstance(call, Launch) else call.func.__name__)


def of_call(gpu: Gpu, call: Any, in_memory: Sequence[range], n: int, fft_columns: int = 0, passes: int = 1) -> Charge:
    if isinstance(call, Launch):
        return of_launch(gpu, call, in_memory, passes)
    return of_vendor_call(gpu, name_of(call), call.args, n, fft_columns)


def of_launch(gpu: Gpu, launch: Launch, in_memory: Sequence[range], passes: int = 1) -> Charge:
    """`in_memory` are the addresses of the arrays that are too large for the L2 cache.

    Each member of an iterated stack is taken to need so many `passes`. If that is more than one, a repair runs too.
    """
    module = launch.function.module
    named = dict(launch.arguments)
    if "work" in named:
        panels = named["work"].panels
        if module.name == "iteration_sweep" and (size := 8 * panels.length * launch.blocks) > _L2_BYTES:
            in_memory = [*in_memory, range(panels.first, panels.first + size)]
        named["work"] = named["work"]._replace(states=(passes - 1) * COUNTING + _SPACING // 2)
        if passes > 1 and named["gate"].opens_if_set:
            named["gate"] = named["gate"]._replace(word=COUNTING + _SPACING // 2)
    arguments = tuple(named.values())
    source = module.source, tuple(module.macros.items()), gpu.architecture
    sizes = launch.blocks, launch.threads, launch.shared
    key = ("charge", _model_source(), repr((gpu, source, sizes, _words(arguments, in_memory))))
    if (known := disk.recall(key)) is not None:
        return Charge(*json.loads(known))

    grid = Grid(compiled(*source), *sizes)
    if loop := _loop_over_rows(launch):
        rows, rows_in_a_turn, few_turns = loop

        def cycles_at(turns: int) -> Cycles:
            return cycles_of(gpu, grid, _words(_shortened(arguments, rows, turns * rows_in_a_turn), in_memory))

        cycles = extrapolated(cycles_at, math.ceil(rows / rows_in_a_turn), few_turns)
    else:
        words = _words(arguments, in_memory)
        cycles = max(cycles_of(gpu, grid, words, block) for block in _BUSIEST_BLOCKS.get(module.name, (0,)))
    charge = Charge(*(1e3 * count / gpu.hertz for count in cycles))
    disk.keep(key, json.dumps(charge).encode())
    return charge


@cache
def _model_source() -> str:
    """Of the files that a launch's charge depends on."""
    names = "charges.py gpus.py grids.py multiprocessor.py multiprocessor.cpp registers.py sass.py trace.py"
    return "".join(Path(__file__).with_name(name).read_text() for name in names.split())


def _words(arguments: tuple[Any, ...], in_memory: Sequence[range]) -> list[int]:
    """Addresses are renumbered, so that launches which differ in no more are followed once."""
    addresses: dict[int, int] = {}

    def relevant(word: int | float) -> int:
        if isinstance(word, float):
            return int(struct.unpack("q", struct.pack("d", word))[0])
        if not _SPACING <= word < 2**48:
            return int(word)
        start = IN_MEMORY * any(word in array for array in in_memory)
        return addresses.setdefault(word, start + _SPACING * (len(addresses) + 1) + word % 256)

    return list(map(relevant, words_of(arguments)))


def _loop_over_rows(launch: Launch) -> tuple[int, int, int] | None:
    """For a sweep: its rows, those that the grid takes in one turn, and the turns after which it repeats itself."""
    arguments = launch.arguments
    if "input" in arguments:
        variant = cast(Variant, launch.function.module.variant)
        rows, tile_rows = arguments["input"].a.rows, variant.tile_rows(launch.name)
        if isinstance(variant, TensorVariant) and launch.name == "solve_gram":
            between_carries = variant.chain * variant.teams // tile_rows
            return rows, launch.blocks // variant.splits * tile_rows, max(between_carries, _FEW_TILES + 1)
        return rows, launch.blocks * tile_rows, _FEW_TILES
    if "job" in arguments:
        return arguments["job"].x.rows, launch.blocks * arguments.get("tile_rows", 32), _FEW_TILES
    if launch.name in ("iteration_sweep", "iteration_scan"):
        work = arguments["work"]
        return work.rows, CHUNK_ROWS * (work.shares if launch.name == "iteration_sweep" else 8 * work.scans), 1
    if launch.name == "sparse_sign":
        height = math.ceil(arguments["sketch_rows"] / arguments["bands"])
        return arguments["a"].rows, arguments["shares"] * height, 4 * _FEW_TILES
    return None


def _shortened(argument: Any, rows: int, most: int) -> Any:
    """With each matrix of so many rows cut to the first `most`."""
    if isinstance(argument, Matrix | Iteration):
        return argument._replace(rows=min(rows, most)) if argument.rows == rows else argument
    return tuple(_shortened(field, rows, most) for field in argument) if isinstance(argument, tuple) else argument


def _nearest(measured: Iterable[int], n: int) -> int:
    return min(measured, key=lambda columns: abs(math.log(columns / n)))


def _half_of_householder(rows: int, n: int) -> float:
    """The paper timed geqrf and orgqr together."""
    columns = _nearest(paper.TOTAL, n)
    return max(paper.TOTAL[columns][-1] / 2 * rows / paper.ROWS * n / columns, SMALL_ROUTINE_MS)


def _of_gemm(gpu: Gpu, name: str, arguments: tuple[Any, ...], dtype: DType) -> Charge:
    rows, columns, depth = arguments[3:6]
    is_batched = "batched" in name
    count = arguments[-1] if is_batched else 1
    is_gram = is_batched and arguments[7] == arguments[10]  # both operands are the same rows
    adds = not is_batched and any(ctypes.string_at(arguments[11], dtype.itemsize))
    read = rows * depth + (not is_gram) * depth * columns + adds * rows * columns
    memory = 1e3 * dtype.itemsize * count * (read / gpu.read_rate + rows * columns / gpu.write_rate)
    arithmetic = product_ms(gpu, count * rows * columns * depth, dtype)
    return Charge(max(memory, arithmetic / _GEMM_SHARE), memory, arithmetic)


def product_ms(gpu: Gpu, multiplications: float, dtype: DType) -> float:
    """At the GPU's peak, which for doubles is that of the tensor cores unless doubles are throttled."""
    lanes = gpu.single_lanes if dtype.char in "fF" else gpu.double_lanes * (2 if gpu.double_lanes > 2 else 1)
    return 1e3 * multiplications * (4 if dtype.kind == "c" else 1) / (lanes * gpu.multiprocessors * gpu.hertz)


def of_vendor_call(gpu: Gpu, name: str, arguments: tuple[Any, ...], n: int, fft_columns: int) -> Charge:
    """By the name of the binding. What is not a gemm is scaled from the paper's times for doubles on its H100."""
    if name == "_zero":
        return Charge(1e3 * arguments[1] / gpu.write_rate)
    slowness = H100.read_rate / gpu.read_rate
    if name == "xt_exec":
        return Charge(paper.SKETCH["half"][1] * fft_columns / paper.SKETCH_N * slowness)
    dtype, routine = _TYPES[name[0]], name[1:].removesuffix("_64")
    slowness *= dtype.itemsize / 8
    if routine.startswith("gemm"):
        return _of_gemm(gpu, name, arguments, dtype)
    if routine == "potrf" or (routine in ("trsm", "trmm") and max(arguments[5:7]) <= n):
        return Charge(SMALL_ROUTINE_MS)
    if routine in ("trsm", "trmm"):  # the paper has no time for the second
        nearest = _nearest(paper.STAGES, n)
        scaled = paper.STAGES[nearest][0] / 2 * max(arguments[5:7]) / paper.ROWS * n / nearest
        return Charge(max(scaled * slowness, SMALL_ROUTINE_MS))
    half = _half_of_householder(arguments[1], n) * slowness
    if routine == "geqrf":  # bound by its n steps; a sample, with five times a sketch's rows, is taken to cost twice
        return Charge(max(paper.SKETCH["double"][2] * n / paper.SKETCH_N * (2 if arguments[1] > 8 * n else 1), half))
    assert routine in ("orgqr", "ungqr"), name  # the paper's time for a sketch's QR may include its steps
    return Charge(half)
