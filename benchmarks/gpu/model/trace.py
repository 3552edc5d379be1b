"""What each warp of one block does, found by following the machine code with a launch's real arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrcqr.backend import Array

from .registers import Registers
from .sass import INSTRUCTION_BYTES, Instruction, Program

IN_MEMORY = 2**50  # addresses from here on are too large for the L2 cache; what lies below is taken to be in it
COUNTING = 2**60  # a load from so many times this address gives that count, where other data counts as zero
_SECTOR, _LINE, _BANKS = 32, 128, 32
_JOINS = {"BAR": 2, "BSYNC": 1, "WARPSYNC": 1, "SHFL": 1, "DMMA": 1}  # threads wait there for the block, or the warp
_NO_EFFECT = {*_JOINS, "BSSY", "BREAK", "NOP", "YIELD", "DEPBAR", "LDGDEPBAR", "ENDCOLLECTIVE", "MEMBAR", "ERRBAR"}
_NO_EFFECT.remove("SHFL")
_SPILLS = {"LDL", "STL"}  # which are taken to stay in L1
_MOST_STEPS = 2_000_000  # of one warp
_GLOBAL = {"LDG", "STG", "LDGSTS", "ATOMG", "RED", "REDG", "CCTL"}


class Access(NamedTuple):
    """A warp's use of memory by one instruction."""

    wavefronts: int = 0  # cycles of the unit that shared memory and L1 have in common
    from_l2: int = 0  # bytes, in either direction
    read: int = 0  # of those, what main memory gives
    written: int = 0


Trace = list[tuple[Instruction, Access]]
_NONE = Access()


def _width(instruction: Instruction) -> int:
    return next((int(x.lstrip("US")) // 8 for x in instruction.options if x.lstrip("US").isdigit()), 4)


def _wavefronts(addresses: Array, active: Array, width: int) -> int:
    """Of one warp in shared memory. Wide accesses go by halves or quarters, unless neighbouring lanes share theirs."""
    phases = max(width // 4, 1)
    lanes = np.arange(32)
    if phases > 1 and any((~active | ~active[lanes ^ k] | (addresses == addresses[lanes ^ k])).all() for k in (1, 2)):
        phases //= 2
    words = addresses[:, None] // 4 + np.arange(-(-width // 4))
    used = (np.unique(words[some][active[some]]) for some in np.split(lanes, phases))
    return sum(int(np.bincount(x % _BANKS).max(initial=1)) for x in used)


class _Memory:
    def __init__(self, l1_bytes: int) -> None:
        self._l1_sectors = l1_bytes // _SECTOR
        self._loaded: dict[int, int] = {}  # each sector, and how many had been loaded before it
        self._loads = 0
        self._written: set[int] = set()
        self._in_l2: set[int] = set()
        self._conflicts: dict[tuple[bytes, int], list[Access]] = {}

    def shared(self, addresses: Array, active: Array, width: int) -> list[Access]:
        relative = np.where(active, addresses - addresses[active.argmax()] // 16 * 16, -1)
        key = relative.tobytes(), width
        if key not in self._conflicts:
            by_warp = zip(relative.reshape(-1, 32), active.reshape(-1, 32), strict=True)
            self._conflicts[key] = [Access(_wavefronts(x, on, width)) if on.any() else _NONE for x, on in by_warp]
        return self._conflicts[key]

    def in_global(self, addresses: Array, active: Array, name: str) -> list[Access]:
        found, is_store = [], name == "STG"
        for lanes in np.where(active, addresses // _SECTOR, -1).reshape(-1, 32).tolist():
            sectors = set(lanes) - {-1}
            lines = len({sector // (_LINE // _SECTOR) for sector in sectors})
            if is_store:
                moved, new = sectors, sectors - self._written
                self._written |= new
            elif name == "CCTL":  # a prefetch
                moved, new = set(), sectors - self._in_l2
                self._in_l2 |= new
            else:
                oldest = self._loads - self._l1_sectors
                moved = {sector for sector in sectors if self._loaded.get(sector, oldest) <= oldest}
                new = moved - self._in_l2
                self._in_l2 |= new
                self._loads += len(moved)
                self._loaded.update(dict.fromkeys(moved, self._loads))
            far = _SECTOR * sum(sector >= IN_MEMORY // _SECTOR for sector in new)
            found.append(Access(lines, _SECTOR * len(moved), far * (not is_store), far * is_store))
        return found

    def of(self, instruction: Instruction, registers: Registers, active: Array) -> list[Access]:
        places = [x for x in instruction.operands if x[-1] == "]"]

        def addresses(place: str, wide: bool) -> Array:
            return np.broadcast_to(registers.address(place, wide), active.shape)

        if instruction.name not in _GLOBAL:
            return self.shared(addresses(places[0], wide=False), active, _width(instruction))
        found = self.in_global(addresses(places[-1], wide=True), active, instruction.name)
        if instruction.name == "LDGSTS":
            landing = self.shared(addresses(places[0], wide=False), active, _width(instruction))
            return [x._replace(wavefronts=max(x.wavefronts, y.wavefronts)) for x, y in zip(found, landing, strict=True)]
        return found


def _count_at(load: Instruction, registers: Registers, active: Array) -> int:
    addresses = np.broadcast_to(registers.address(load.operands[-1], wide=True), active.shape)[active]
    return int(addresses[0] // COUNTING) if addresses.size else 0


def _constants(program: Program, blocks: int, threads: int, words: Sequence[int]) -> Array:
    sizes = np.zeros(program.first_parameter // 4, np.int64)
    sizes[0], sizes[3] = threads, blocks
    return np.concatenate([sizes, np.array(words, np.int64).view(np.uint32)])


def follow(program: Program, block: int, blocks: int, threads: int, words: Sequence[int], l1_bytes: int) -> list[Trace]:
    """`words` are the arguments'. Threads that part ways run in turn, the one furthest behind first."""
    code, labels = program.code, program.labels
    registers, memory = Registers(threads, block, _constants(program, blocks, threads, words)), _Memory(l1_bytes)
    traces: list[Trace] = [[] for _ in range(threads // 32)]
    joins = set(labels.values()) | {place for place, x in enumerate(code) if x.name in _JOINS}
    waiting: dict[int, Array] = {0: np.ones(threads, bool)}

    def go_to(place: int, who: Array) -> None:
        if who.any():
            waiting[place] = waiting.get(place, False) | who

    def urgency(place: int) -> tuple[int, bool, int]:
        """A subroutine lies behind the code that calls it, and must finish first."""
        return _JOINS.get(code[place].name, 0), place < subroutines, place

    subroutines = min((place for label, place in labels.items() if label[0] == "$"), default=len(code))
    with np.errstate(all="ignore"):
        while waiting:
            if len(traces[0]) > _MOST_STEPS:
                raise RuntimeError("the model cannot leave a loop, whose end must depend on the data")
            place = min(waiting, key=urgency)
            active = waiting.pop(place)
            everyone, warps = active.all(), np.flatnonzero(active.reshape(-1, 32).any(axis=1)).tolist()
            while True:
                instruction, place = code[place], place + 1
                name, operands = instruction.name, instruction.operands
                taken = active & registers[instruction.guard] if instruction.guard else active
                if (name in _GLOBAL or name in ("LDS", "STS")) and taken.any():
                    accesses = memory.of(instruction, registers, taken)
                    for warp in warps:
                        traces[warp].append((instruction, accesses[warp]))
                elif name != "BAR" or taken.any():
                    step = instruction, Access(_width(instruction) // 4) if name in _SPILLS else _NONE
                    for warp in warps:
                        traces[warp].append(step)

                if name == "CALL" and ("f64" in operands[0] or "slowpath" in operands[0] or "_f32" in operands[0]):
                    continue  # for extreme operands of a division or a root
                if name in ("BRA", "CALL", "RET", "EXIT") and "DIV" not in instruction.options:
                    if name == "RET":
                        returns = np.broadcast_to(registers[operands[0]], threads) // INSTRUCTION_BYTES
                        for target in np.unique(returns[taken]).tolist():
                            go_to(target, taken & (returns == target))
                    elif name != "EXIT":
                        taken = taken & registers[operands[0]] if len(operands) > 1 else taken
                        go_to(labels[operands[-1][2:-1]], taken)
                    go_to(place, active & ~taken)
                    break
                if name not in _NO_EFFECT and name != "BRA" and (operands[0][-1] != "]" or name in _SPILLS):
                    count = _count_at(instruction, registers, taken) if name == "LDG" else 0
                    registers.run(instruction, None if everyone and taken is active else taken)
                    if count:
                        registers.assign(operands[0], count)
                if waiting and place in joins:
                    go_to(place, active)
                    break
    return traces
