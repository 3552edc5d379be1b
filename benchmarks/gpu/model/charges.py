"""What a library call or a launch would cost on the paper's H100 PCIe. docs/performance.md states the assumptions."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterable
from dataclasses import astuple
from functools import cache
from typing import Any, NamedTuple

from mrcqr.cli import paper
from mrcqr.cuda.kernels.launch import Launch, words_of
from mrcqr.cuda.kernels.module import Module
from mrcqr.cuda.vendor import nvrtc

from .ptx import Counts, follow

MULTIPROCESSORS, CYCLES_PER_MS = 114, 1.755e6
BYTES_PER_MS = 0.85 * 1.95e9
VECTOR_FLOPS_PER_MS, TENSOR_FLOPS_PER_MS = 0.7 * 26e9, 0.7 * 51e9
CYCLES_PER_INSTRUCTION = 4  # of a warp that has too few others to hide behind
CALL_MS, WAIT_MS, SMALL_ROUTINE_MS = 0.004, 0.05, 0.02
_SPACING = 2**40  # no array is as long, and no address as small
ASSUMPTIONS = (
    "PROJECTED for the paper's H100 PCIe. A stage takes the longest of its bytes at 85% of 1.95 TB/s, its flops at 70% "
    "of 26 (vector) and 51 (tensor) TFlop/s, and its shared-memory cycles; a grid too small to fill the GPU also "
    f"{CYCLES_PER_INSTRUCTION} cycles for each instruction. A call adds {1e3 * CALL_MS:.0f} µs and a wait "
    f"{1e3 * WAIT_MS:.0f} µs. trsm, cuFFT, geqrf and orgqr are scaled from the paper's times."
)


class Charge(NamedTuple):
    """Milliseconds by each limit."""

    memory: float = 0
    flops: float = 0
    shared: float = 0
    latency: float = 0


@cache
def ptx_of(module: Module, architecture: int) -> str:
    options = [f"-arch=compute_{architecture}", *nvrtc.options_for(module.macros, architecture)[1:]]
    return nvrtc.compile_source(module.source, options).image.decode().rstrip("\0")


def of_launch(launch: Launch) -> Charge:
    addresses: dict[int, int] = {}

    def relevant(word: int | float) -> int:
        """Addresses are renumbered, so that launches which differ in no more are followed once."""
        if isinstance(word, float):
            return 0
        is_address = _SPACING <= word < 2**48
        return addresses.setdefault(word, _SPACING * (len(addresses) + 1) + word % 256) if is_address else int(word)

    words = tuple(tuple(map(relevant, words_of(value))) for value in launch.arguments.values())
    return _of_grid(launch.function.module, launch.blocks, launch.threads, words)


@cache
def _of_grid(module: Module, blocks: int, threads: int, words: tuple[tuple[int, ...], ...]) -> Charge:
    """Every block is charged as the dearest of those followed: all of a few, or else the first and the last."""
    followed = [
        follow(ptx_of(module, 90), module.symbol, block, blocks, threads, words)
        for block in (range(blocks) if blocks <= 6 else (0, blocks - 1))
    ]
    counts = Counts(*map(max, zip(*map(astuple, followed), strict=True)))
    turns = math.ceil(blocks / MULTIPROCESSORS)
    flops = counts.vector_flops / VECTOR_FLOPS_PER_MS + counts.tensor_flops / TENSOR_FLOPS_PER_MS
    return Charge(
        turns * MULTIPROCESSORS * counts.global_bytes / BYTES_PER_MS,
        turns * MULTIPROCESSORS * flops,
        turns * counts.shared_cycles / CYCLES_PER_MS,
        (blocks < MULTIPROCESSORS) * CYCLES_PER_INSTRUCTION * counts.longest_warp / CYCLES_PER_MS,
    )


def _nearest(measured: Iterable[int], n: int) -> int:
    return min(measured, key=lambda columns: abs(math.log(columns / n)))


def _half_of_householder(rows: int, n: int) -> float:
    """The paper timed geqrf and orgqr together."""
    columns = _nearest(paper.TOTAL, n)
    return max(paper.TOTAL[columns][-1] / 2 * rows / paper.ROWS * n / columns, SMALL_ROUTINE_MS)


def of_vendor_call(name: str, arguments: tuple[Any, ...], n: int, fft_columns: int) -> Charge:
    """By the name of the binding, for doubles."""
    if name.startswith("dgemm"):
        rows, columns, depth = arguments[3:6]
        count, beta = (
            (arguments[-1], 0.0) if "batched" in name else (1, ctypes.c_double.from_address(arguments[11]).value)
        )
        is_gram = "batched" in name  # both operands are the same rows
        entries = rows * depth + (not is_gram) * depth * columns + (1 + bool(beta)) * rows * columns
        return Charge(8 * count * entries / BYTES_PER_MS, 2 * count * rows * columns * depth / TENSOR_FLOPS_PER_MS)
    if name == "dtrsm_64" and (rows := max(arguments[5:7])) > n:
        nearest = _nearest(paper.STAGES, n)
        scaled = paper.STAGES[nearest][0] / 2 * rows / paper.ROWS * n / nearest
        return Charge(latency=max(scaled, SMALL_ROUTINE_MS))
    if name == "dgeqrf":  # bound by its n steps; a sample, with five times a sketch's rows, is taken to cost twice
        steps = paper.SKETCH["double"][2] * n / paper.SKETCH_N * (2 if arguments[1] > 8 * n else 1)
        return Charge(latency=max(steps, _half_of_householder(arguments[1], n)))
    if name == "dorgqr":  # the paper's time for a sketch's QR may include its steps
        return Charge(latency=_half_of_householder(arguments[1], n))
    if name == "xt_exec":
        return Charge(latency=paper.SKETCH["half"][1] * fft_columns / paper.SKETCH_N)
    if name == "_zero":
        return Charge(memory=arguments[1] / BYTES_PER_MS)
    assert name in ("dpotrf", "dtrsm_64", "dtrmm_64") and n * n >= math.prod(arguments[5:7]) * (name != "dpotrf"), name
    return Charge(latency=SMALL_ROUTINE_MS)
