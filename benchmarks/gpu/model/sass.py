"""A kernel's machine code, as NVRTC compiles and nvdisasm prints it, with the schedule that the compiler chose."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata

from mrcqr.cuda.kernels import disk
from mrcqr.cuda.vendor import nvrtc

INSTRUCTION_BYTES = 16
NO_SCOREBOARD = 7
_LINE = re.compile(r"^(\S+):$|/\*[0-9a-f]{4,}\*/\s+(?:@(\S+) )?([\w.]+)(.*?);\s+/\* 0x\w+ \*/\s+/\* 0x(\w+) \*/", re.M)


@dataclass(frozen=True, eq=False)
class Instruction:
    guard: str
    name: str
    options: tuple[str, ...]
    operands: tuple[str, ...]
    # The control bits, as Jia et al. decoded them (arXiv 1804.06826). They hold every fixed latency.
    stall: int  # cycles until the warp's next instruction
    signals_result: int  # the scoreboard that counts it until its result has arrived
    signals_read: int  # and until its operands have been read
    awaits: tuple[int, ...]  # scoreboards


@dataclass(frozen=True, eq=False)
class Program:
    code: list[Instruction]
    labels: dict[str, int]
    registers: int
    static_shared: int
    first_parameter: int  # its offset in the constant bank


def _disassembler() -> str:
    """The wheel's, or else a toolkit's."""
    with suppress(metadata.PackageNotFoundError):
        return str(next(x for x in metadata.files("nvidia-cuda-nvdisasm") or () if x.name == "nvdisasm").locate())
    return shutil.which("nvdisasm") or f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin/nvdisasm"


def _listing(source: str, options: list[str]) -> str:
    """The assembler's report, and the code. They are kept beside the product's kernels."""
    key = (source, *options, str(nvrtc.version()), "listing")
    if (found := disk.recall(key)) is None:
        image, log = nvrtc.compile_source(source, [*options, "--ptxas-options=-v"])
        with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
            cubin.write(image)
            cubin.flush()
            found = log.encode() + subprocess.check_output([_disassembler(), "-c", "-hex", "-ndf", cubin.name])
        disk.keep(key, found)
    return found.decode()


@cache
def compiled(source: str, macros: tuple[tuple[str, str], ...], architecture: int) -> Program:
    """The source has one kernel."""
    listing = _listing(source, nvrtc.options_for(dict(macros), architecture))
    code: list[Instruction] = []
    labels = {}
    for label, guard, opcode, rest, high_word in _LINE.findall(listing):
        if label:
            labels[label] = len(code)
            continue
        name, *options = opcode.split(".")
        operands = tuple(re.findall(r"[^,\s]+", rest.replace(".reuse", "")))
        control = int(high_word, 16) >> 41
        awaits = tuple(board for board in range(6) if control >> 11 + board & 1)
        code.append(
            Instruction(guard, name, tuple(options), operands, control & 15, control >> 5 & 7, control >> 8 & 7, awaits)
        )
    used = {what: int(count) for count, what in re.findall(r"(\d+) (?:bytes )?(registers|smem)", listing)}
    return Program(code, labels, used["registers"], used.get("smem", 0), 0x210 if architecture >= 90 else 0x160)
