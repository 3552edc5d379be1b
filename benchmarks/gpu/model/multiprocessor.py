"""The time that one multiprocessor takes over some blocks, instruction by instruction.

A warp issues in order. It waits for the cycles that the compiler wrote into its last instruction, for the scoreboards
that this one names, for its scheduler and for a unit. So dependent chains and barriers cost what the other warps cannot
fill. Memory is a queue with a latency, so the bytes in flight set its rate, as Little's law has it.
"""

from __future__ import annotations

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .gpus import BARRIER, BLOCK_START, BYTES_IN_FLIGHT, L2_BYTES_PER_CYCLE, MMA_LATENCY, SLOW_LATENCY, Gpu
from .sass import Instruction
from .trace import Access, Trace

_SCHEDULERS = 4
_BRANCH = 10  # cycles that the next instruction takes to arrive
_ACCESSES = {"LDS", "STS", "SHFL", "LDG", "STG", "ATOMG", "RED", "REDG", "LDL", "STL"}
_MEMORY = {*_ACCESSES, "CCTL", "LDGSTS"}
_KINDS = _ACCESSES, {"CCTL"}, {"LDGSTS"}, {"LDGDEPBAR"}, {"DEPBAR"}, {"BRA", "CALL", "RET"}, {"BAR"}  # as in the C++
_WITHOUT_A_UNIT = {"BRA", "BSSY", "BSYNC", "CALL", "RET", "EXIT", "WARPSYNC", "NOP", "YIELD", "BAR", "DEPBAR", "LDC"}
_DOUBLE, _SINGLE, _INTEGER, _SPECIAL, _OTHER = (_SCHEDULERS * k for k in range(5))


class Cycles(NamedTuple):
    """In all, and for how many of them each resource was busy."""

    total: float
    memory: float
    arithmetic: float  # the floating-point units, of the type that is the busier
    shared: float  # and L1
    issue: float


def _unit(instruction: Instruction, gpu: Gpu) -> tuple[int, bool, float, float]:
    """The unit, whether each scheduler has its own, the cycles that it is held, and a scoreboarded result's latency."""
    name, options = instruction.name, instruction.options
    is_throttled = gpu.double_lanes < _SCHEDULERS
    if name == "DMMA":  # on the vector unit's port, at twice its rate
        return _DOUBLE, True, (512 if options[0][0] == "1" else 256) * _SCHEDULERS / (2 * gpu.double_lanes), MMA_LATENCY
    if name in ("DADD", "DMUL", "DFMA", "DSETP") or (is_throttled and any("64" in x for x in options) and "2" in name):
        if is_throttled:
            return _DOUBLE, False, 32 / gpu.double_lanes, 32 / gpu.double_lanes + 2 * SLOW_LATENCY
        return _DOUBLE, True, 32 * _SCHEDULERS / gpu.double_lanes, 0
    if name in ("FADD", "FMUL", "FFMA", "IMAD", "HFMA2"):
        return _SINGLE, True, 2 if name == "IMAD" else 32 * _SCHEDULERS / gpu.single_lanes, 0
    if name in ("MUFU", "F2F", "I2F", "F2I"):
        return _SPECIAL, True, 8, SLOW_LATENCY
    if name in _MEMORY or name in _WITHOUT_A_UNIT or name[0] == "U":
        return _OTHER, True, 0, SLOW_LATENCY
    return _INTEGER, True, 2, SLOW_LATENCY


@cache
def _library() -> ctypes.CDLL:
    """Python would take minutes over the millions of instructions in a table."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "multiprocessor.so")
        command = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++17", "-O2", "-shared", "-fPIC", "-o"]
        subprocess.run([*command, built, Path(__file__).with_suffix(".cpp")], check=True)
        return ctypes.CDLL(str(built))


def _step(instruction: Instruction, access: Access, gpu: Gpu) -> list[float]:
    """As in multiprocessor.cpp."""
    name = instruction.name
    kind = next((number for number, names in enumerate(_KINDS, 1) if name in names), 0)
    awaits = sum(1 << board for board in instruction.awaits)
    groups_left = int(instruction.operands[1], 0) if name == "DEPBAR" else 0
    schedule = instruction.stall, instruction.signals_result, instruction.signals_read, awaits, groups_left
    return [kind, *_unit(instruction, gpu), *schedule, *access]


def simulate(gpu: Gpu, traces: Sequence[Trace], blocks: int, resident: int, busy_multiprocessors: int) -> Cycles:
    """So many blocks that each do the same, `resident` at a time. Main memory is shared with the other busy ones."""
    numbers: defaultdict[tuple[Instruction, Access], int] = defaultdict(count().__next__)
    numbered = np.fromiter(map(numbers.__getitem__, chain(*traces)), np.int32)
    starts = np.cumsum([0, *map(len, traces)])
    steps = np.array([_step(*step, gpu) for step in numbers], float)
    read, write = (busy_multiprocessors * gpu.hertz / rate for rate in (gpu.read_rate, gpu.write_rate))
    backlog = BYTES_IN_FLIGHT * max(read, 1 / L2_BYTES_PER_CYCLE) - gpu.memory_latency
    latencies = gpu.l1_latency, gpu.l2_latency, gpu.memory_latency
    costs = np.array([read, write, backlog, *latencies, L2_BYTES_PER_CYCLE, _BRANCH, BLOCK_START, BARRIER])
    busy = np.zeros(4)
    arrays = steps.ctypes, numbered.ctypes, starts.ctypes
    _library().simulate(*arrays, len(traces), blocks, resident, costs.ctypes, busy.ctypes)
    total, memory, arithmetic, shared = busy.tolist()
    return Cycles(total, memory, arithmetic, shared, blocks * len(numbered) / _SCHEDULERS)
