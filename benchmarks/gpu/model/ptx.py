"""What one block of a kernel does, counted by following its PTX with the launch's real arguments.

Only integers and predicates are computed: they decide the loops and the addresses. Loaded data counts as zero, and a
comparison of floating-point numbers as one of a larger with a smaller.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mrcqr.backend import Array

_SECTOR, _LINE, _BANKS = 32, 128, 32
_LONG_DIVISION = 10  # FP64 instructions in a division, a reciprocal or a square root
_PARAMETER_STRIDE = 2**12
_SIMPLE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", "abs")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "min": np.minimum, "max": np.maximum},
    **dict.fromkeys(("mov", "cvt", "cvta"), lambda x: x),
    "mad": lambda x, y, z: x * y + z,
    "selp": lambda x, y, chosen: np.where(chosen, x, y),
    "shl": operator.lshift,
    "shr": operator.rshift,
    "div": lambda x, y: (x - np.fmod(x, y + (y == 0))) // (y + (y == 0)),
    "rem": lambda x, y: np.fmod(x, y + (y == 0)),
}


class Instruction(NamedTuple):
    guard: str
    parts: tuple[str, ...]  # of the opcode
    operands: tuple[str, ...]

    @property
    def waits(self) -> int:
        """2 for the block, 1 for the warp."""
        return 2 if self.parts[:2] == ("bar", "sync") else int(self.parts[0] in ("bar", "shfl", "mma"))


@dataclass
class Counts:
    vector_flops: float = 0  # every FP64 instruction counts as a whole warp's FMA
    tensor_flops: float = 0  # at the rate of the best shape
    shared_cycles: float = 0  # with bank conflicts, shuffles, and a cycle for each line of global memory touched
    global_bytes: float = 0  # each sector once for reading, and once for writing
    longest_warp: float = 0  # instructions


@cache
def _parse(ptx: str, symbol: str) -> tuple[list[Instruction], dict[str, int]]:
    body = ptx[ptx.index(f".entry {symbol}(") :]
    body = re.sub(r"//.*", "", body[body.index("\n{") : body.index("\n}\n")])
    code: list[Instruction] = []
    labels = {}
    for label, guard, opcode, rest in re.findall(
        r"(\$\w+):|(?:@(\S+)\s+)?(?<![.\w])([a-z][\w.]*)([^;]*);|\.[^;]*;", body
    ):
        if label:
            labels[label] = len(code)
        elif opcode:
            code.append(Instruction(guard, tuple(opcode.split(".")), tuple(re.findall(r"\{.*?\}|[^,\s]+", rest))))
    return code, labels


def _as_type(value: Any, kind: str) -> Array:
    """Registers hold 64 bits; an operation sees as many as its type has."""
    if kind == "pred":
        return np.asarray(value, bool)
    narrow = np.asarray(value).astype(f"{'i' if kind[0] == 's' else 'u'}{int(kind[1:]) // 8}")
    return narrow if kind[1:] == "64" else narrow.astype(np.int64)


class _Block:
    def __init__(self, symbol: str, block: int, blocks: int, threads: int, arguments: Sequence[Sequence[int]]) -> None:
        self.counts, self.issued = Counts(), np.zeros(threads // 32)
        self.registers: dict[str, Any] = {"%tid.x": np.arange(threads), "%ntid.x": threads}
        self.registers |= {"%ctaid.x": block, "%nctaid.x": blocks}
        self.registers |= {f"{symbol}_param_{k}": k * _PARAMETER_STRIDE for k in range(len(arguments))}
        self._arguments, self._threads = arguments, threads
        self.sectors: dict[str, list[Array]] = {}
        self._conflicts: dict[tuple[bytes, int], int] = {}

    def value(self, operand: str) -> Any:
        if operand[0] in "-0123456789":
            return 0 if operand[:2] in ("0d", "0f") else np.int64((int(operand.rstrip("U"), 0) + 2**63) % 2**64 - 2**63)
        return ~self.registers[operand[1:]] if operand[0] == "!" else self.registers.get(operand, 0)

    def _address(self, operand: str) -> Array:
        base, _, offset = operand[1:-1].partition("+")
        return np.broadcast_to(np.asarray(self.value(base)).astype(np.int64) + int(offset or 0), self._threads)

    def run(self, instruction: Instruction, active: Array, warps: int) -> None:
        (name, *options), operands = instruction.parts, instruction.operands
        kind, counts = options[-1] if options else "", self.counts
        result: Any = None
        if name in ("ld", "st", "atom") and options[0] != "param":
            self._access(name, options, self._address(next(x for x in operands if x[0] == "[")), active)
        elif name == "ld":
            k, offset = divmod(int(self._address(operands[1])[active][0]), _PARAMETER_STRIDE)
            result = self._arguments[k][offset // 8] >> 8 * (offset % 8)
        elif name == "mma":
            counts.tensor_flops += 2 * 16 * 8 * 4 * warps  # the shape of 8 rows runs at half the rate
        elif name == "shfl":
            counts.shared_cycles += warps
        elif any(option in ("f16", "f32", "f64") for option in options):
            if "f64" in options and name not in ("mov", "selp", "neg", "abs", "copysign"):
                counts.vector_flops += 64 * warps * (_LONG_DIVISION if name in ("div", "rcp", "sqrt") else 1)
            result = np.bool_(options[0] in ("gt", "ge", "ne")) if name == "setp" else None
        elif name != "bar" and "{" not in "".join(operands):
            result = self._integer(name, options, [_as_type(self.value(x), kind) for x in operands[1:]])
        if result is not None:
            self.registers[operands[0]] = np.where(active, result, self.registers.get(operands[0], result))

    def _integer(self, name: str, options: list[str], x: list[Any]) -> Any:
        if name == "setp":
            return getattr(operator, options[0])(*x)
        if name == "bfi":
            mask = ((x[0] * 0 + 1 << x[3]) - 1) << x[2]
            result = x[1] & ~mask | x[0] << x[2] & mask
        elif name == "bfe" and options[-1][0] == "u":
            result = x[0] >> x[1] & (x[0] * 0 + 1 << x[2]) - 1
        elif "hi" in options:
            result = np.asarray(np.multiply(x[0], x[1], dtype=object) >> int(options[-1][1:])).astype(x[0].dtype)
        else:
            result = _SIMPLE[name](*x)
        return result if options[-1] == "pred" else np.asarray(result).astype(np.int64)

    def _access(self, name: str, options: list[str], addresses: Array, active: Array) -> None:
        width = int(options[-1][1:]) // 8 * next((int(x[1]) for x in options if x in ("v2", "v4")), 1)
        warp = np.flatnonzero(active) // 32
        if options[0] == "shared":
            key = ((np.where(active, addresses, -1)).tobytes(), width)
            if key not in self._conflicts:
                words = np.unique((warp << 32 | addresses[active] // 4 % 2**32)[:, None] + np.arange(-(-width // 4)))
                by_bank = np.zeros((self._threads // 32, _BANKS), int)
                np.add.at(by_bank, (words >> 32, words % _BANKS), 1)
                worst = by_bank.max(axis=1)
                self._conflicts[key] = int(np.maximum(worst, (worst > 0) * width // 8).sum())
            self.counts.shared_cycles += self._conflicts[key]
        else:
            self.counts.shared_cycles += len(np.unique(addresses[active] // _LINE * 32 + warp))
            self.sectors.setdefault(name, []).append(addresses[active] // _SECTOR)


def follow(ptx: str, symbol: str, block: int, blocks: int, threads: int, arguments: Sequence[Sequence[int]]) -> Counts:
    """`arguments` are the words of each. Threads that part ways run in turn, the one furthest behind first."""
    code, labels = _parse(ptx, symbol)
    state, joins = _Block(symbol, block, blocks, threads, arguments), set(labels.values())
    waiting: dict[int, Array] = {0: np.ones(threads, bool)}

    def go_to(place: int, who: Array) -> None:
        if who.any():
            waiting[place] = waiting.get(place, False) | who

    with np.errstate(all="ignore"):
        while waiting:
            place = min(waiting, key=lambda at: (code[at].waits, at))
            active = waiting.pop(place)
            warps = active.reshape(-1, 32).any(axis=1)
            count = int(warps.sum())
            while True:
                instruction, place = code[place], place + 1
                state.issued += warps
                taken = active & np.asarray(state.value(instruction.guard), bool) if instruction.guard else active
                if instruction.parts[0] in ("bra", "ret"):
                    if instruction.operands:
                        go_to(labels[instruction.operands[0]], taken)
                    go_to(place, active & ~taken)
                    break
                if taken is active or taken.any():
                    state.run(instruction, taken, count)
                if waiting and (place in joins or code[place].waits):
                    go_to(place, active)
                    break
    counts = state.counts
    counts.global_bytes = _SECTOR * sum(len(np.unique(np.concatenate(x))) for x in state.sectors.values())
    counts.longest_warp = float(state.issued.max())
    return counts
