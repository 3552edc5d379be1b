"""The registers of one block's threads, and the integer instructions on them, which decide loops and addresses.

Loaded data counts as zero, as does what floating-point instructions make of it, and a comparison of such numbers counts
as one of a larger with a smaller. A value is an array over the threads, of 32 bits in 64.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from mrcqr.backend import Array

from .sass import Instruction

_WORD = 2**32 - 1
_ZERO = np.int64(0)
_ARITHMETIC = {"DADD", "DMUL", "DFMA", "FADD", "FMUL", "FFMA", "LDS", "LDG"}
_LOGIC: dict[str, Callable[[Any, Any], Any]] = {"AND": operator.and_, "OR": operator.or_, "XOR": operator.xor}
_ON_DATA = re.compile(r"D(ADD|MUL|FMA|MMA)|F(ADD|MUL|FMA|SEL|SET|MNMX|CHK|RND)|F2F.*|H(ADD|MUL)2|LD[SG]|ATOM.?|I2FP")


@cache
def _is_predicate(operand: str) -> bool:
    return operand.lstrip("!U")[0] == "P"


@cache
def _following(register: str) -> str:
    """The upper half of a 64-bit operand."""
    if register[0] == "c":
        return f"{register[:-1]}+0x4]"
    found = re.fullmatch(r"(U?R)(\d+)", register)
    return f"{found[1]}{int(found[2]) + 1}" if found else "-1" if register[0] == "-" else "RZ"


def _signed(value: Any) -> Any:
    return (value ^ 2**31) - 2**31


def _joined(low: Any, high: Any) -> Array:
    return np.asarray(np.uint64(high) << np.uint64(32) | np.uint64(low))


def _lookup(table: int, a: Any, b: Any, c: Any) -> Any:
    """Any function of three bits, by its truth table."""
    terms = [(a if k & 4 else ~a) & (b if k & 2 else ~b) & (c if k & 1 else ~c) for k in range(8) if table >> k & 1]
    return reduce(operator.or_, terms, a ^ a)


class Registers:
    def __init__(self, threads: int, block: int, constants: Array) -> None:
        """`constants` are the words of the bank that holds the launch's sizes and arguments."""
        self._constants = constants
        self._values: dict[str, Any] = {"SR_TID.X": np.arange(threads), "SR_CTAID.X": np.int64(block)}
        self._values |= {"SR_LANEID": np.arange(threads) % 32, "PT": np.True_, "UPT": np.True_}

    def __getitem__(self, operand: str) -> Any:
        if (known := self._values.get(operand)) is not None:
            return known
        first = operand[0]
        if first.isdigit() or (first == "-" and operand[1].isdigit()):
            self._values[operand] = np.int64(int(operand, 0) & _WORD)
            return self._values[operand]
        if first == "-":  # as the adder has it, with the carry
            return 2**32 - self[operand[1:]]
        if first in "~!":
            return _WORD - self[operand[1:]] if first == "~" else ~self[operand[1:]]
        if first == "c":
            return self._constants.take(self.address(operand) // 4, mode="clip") * operand.startswith("c[0x0]")
        return np.False_ if _is_predicate(operand) else np.int64(0)

    def _wide(self, operand: str) -> Array:
        if operand[:2] == "-R":
            return -self._wide(operand[1:])
        return _joined(self[operand], self[_following(operand)])

    def address(self, operand: str, wide: bool = False) -> Any:
        total: Any = 0
        for term in operand[operand.rindex("[") + 1 : -1].split("+"):
            register, _, suffix = term.partition(".")
            if "R" not in register:
                total = total + int(register, 0)
            elif suffix == "64" or (wide and not suffix):
                total = total + self._wide(register).astype(np.int64)
            else:
                total = total + _signed(self[register]) * (int(suffix[1:]) if suffix[:1] == "X" else 1)
        return total

    def assign(self, register: str, value: int) -> None:
        self._values[register] = np.int64(value)

    def run(self, instruction: Instruction, active: Array | None) -> None:
        """`active` is None if all threads are."""
        if instruction.name == "LDG" and "64" in instruction.options:  # which may be a flag, and tested whole
            upper = _following(instruction.operands[0])
            self._values[upper] = _ZERO if active is None else np.where(active, 0, self[upper])
        if active is None and instruction.name in _ARITHMETIC:  # the commonest case
            self._values[instruction.operands[0]] = _ZERO
            return
        for name, value in self._results(instruction):
            if name[-1] not in "ZT":
                value = value if _is_predicate(name) else np.int64(value) & _WORD
                self._values[name] = value if active is None else np.where(active, value, self[name])

    def _results(self, instruction: Instruction) -> list[tuple[str, Any]]:
        name, options, operands = instruction.name.removeprefix("U"), instruction.options, instruction.operands
        target, *sources = operands
        if name in ("LDL", "STL"):
            return self._spill(name, options, target, sources[0])
        if name == "SHFL":
            return [(sources[0], self._shuffled(options[0], *(self[x] for x in sources[1:])))]
        if name in ("DSETP", "FSETP"):
            return [(target, _LOGIC[options[-1]](np.bool_(options[0][:2] in ("GT", "GE", "NE")), self[sources[3]]))]
        if _ON_DATA.fullmatch(name) or "F64" in options or (name == "MUFU" and options != ("RCP",)):
            return [(target, np.False_ if _is_predicate(target) else 0)]
        if name in ("MOV", "S2R", "S2UR", "R2UR", "LDC", "CS2R"):
            if "64" in options or (name == "CS2R" and not options):
                return _halves(target, self._wide(sources[0]))
            return [(target, self[sources[0]])]
        if name in ("IADD3", "VIADD", "IMAD", "LEA"):
            return self._sum(name, options, target, sources)
        if name == "ISETP":
            return self._comparison(options, operands)
        if name == "PLOP3":
            a, b, c, first, second = (self[x] for x in sources[1:])
            return [(target, _lookup(first, a, b, c)), (sources[0], _lookup(second, a, b, c))]
        if name == "LOP3":
            a, b, c, table, _ = (self[x] for x in operands[-5:])
            bits = _lookup(table, a, b, c) & _WORD
            return [(operands[-6], bits), *[(target, bits != 0)] * _is_predicate(target)]
        if name == "VOTEU":  # of a predicate that the compiler knows to be uniform
            return [(target, np.any(self[sources[-1]]))]
        if name == "R2P":
            register, _, byte = sources[0].partition(".B")
            bits = self[register] >> 8 * int(byte or 0)
            return [(f"P{k}", bits >> k & 1 != 0) for k in range(7) if self[sources[1]] >> k & 1]
        if name == "HFMA2":  # the compiler's other way to load a constant
            low, high = np.array([sources[3], sources[2]], np.float16).view(np.uint16).tolist()
            return [(target, high << 16 | low)]
        if name in ("I2F", "MUFU", "F2I"):
            return self._step_of_a_division(name, options, target, sources[0])
        return [(target, self._simple(name, options, [self[x] for x in sources]))]

    def _shuffled(self, mode: str, value: Any, other: Any, segments: Any) -> Any:
        """A counter may pass between lanes too."""
        if np.ndim(value) == 0:
            return value
        threads, shared_bits = np.arange(len(value)), segments >> 8 & 31 | ~31
        assert mode in ("IDX", "BFLY"), mode
        return value[threads ^ other & 31 if mode == "BFLY" else threads & shared_bits | other & ~shared_bits]

    def _spill(self, name: str, options: Sequence[str], target: str, source: str) -> list[tuple[str, Any]]:
        """A spilled counter must keep its value, so each word of the stack is a register too."""
        register, place = (target, source) if name == "LDL" else (source, target)
        offset = int(np.max(self.address(place)))
        moves = []
        for word in range(4 if "128" in options else 2 if "64" in options else 1):
            slot = f"stack {offset + 4 * word}"
            moves.append((register, self[slot]) if name == "LDL" else (slot, self[register]))
            register = _following(register)
        return moves

    def _sum(self, name: str, options: Sequence[str], target: str, sources: Sequence[str]) -> list[tuple[str, Any]]:
        """Predicates before the terms take the carries, and those after them bring one in."""
        terms = [x for x in sources if not _is_predicate(x)]
        start = sources.index(terms[0])
        carry = sum(np.int64(self[x]) for x in sources[start + len(terms) :])
        values = [self[x] for x in terms]
        if name == "IMAD" and ("WIDE" in options or "HI" in options):
            a, b = (x & _WORD if "U32" in options else _signed(x & _WORD) for x in values[:2])
            added = self._wide(terms[2])
            whole = np.uint64(a * b + carry) + added
            results = _halves(target, whole) if "WIDE" in options else [(target, whole >> np.uint64(32))]
            return results + [(x, whole < added) for x in sources[:start]]
        if name == "IMAD":
            values = [values[0] * values[1] & _WORD, values[2]]
        elif name == "LEA":
            a, b, *rest, shift = values
            if terms[0][0] == "-" and "HI" not in options:
                shifted = 2**32 - (-a << shift & _WORD)
            elif "HI" in options:
                high = rest[0] if rest else _signed(a) >> 31
                shifted = (high << shift | (a & _WORD) >> 32 - shift) & _WORD
            else:
                shifted = a << shift & _WORD
            values = [shifted, b]
        total = sum(values) + carry
        return [(target, total), *((x, total >> 32 > k) for k, x in enumerate(sources[:start]))]

    def _comparison(self, options: Sequence[str], operands: Sequence[str]) -> list[tuple[str, Any]]:
        a, b, other, *lower_half = (self[x] for x in operands[2:])
        if "U32" not in options:
            a, b = _signed(a), _signed(b)
        holds = getattr(operator, options[0].lower())(a, b)
        if lower_half:
            holds = np.where(a == b, lower_half[0], holds)
        combine = next(_LOGIC[x] for x in options if x in _LOGIC)
        return [(operands[0], combine(holds, other)), (operands[1], combine(~holds, other))]

    def _step_of_a_division(self, name: str, options: Sequence[str], target: str, source: str) -> list[tuple[str, Any]]:
        """Integers are divided by way of a reciprocal in single precision."""
        is_wide = "U64" in options
        if name == "I2F":
            exact = np.float64(self._wide(source) if is_wide else self[source])
            rounded = np.float32(exact)
            return [(target, np.where(rounded < exact, np.nextafter(rounded, np.inf), rounded).view(np.uint32))]
        number = np.uint32(self[source.strip("-|")]).view(np.float32)
        if name == "MUFU":
            return [(target, np.asarray(np.float32(1) / number).view(np.uint32))]
        return _halves(target, np.asarray(number).astype(np.uint64))[: 1 + is_wide]

    def _simple(self, name: str, options: Sequence[str], x: list[Any]) -> Any:
        unsigned = "U32" in options or "U64" in options
        if name == "SEL":
            return np.where(x[2], x[0], x[1])
        if name == "SHF":
            shift = x[1] & 31 if "W" in options else np.minimum(x[1], 63 if options[1][1:] == "64" else 32)
            whole = _joined(x[0], x[2]).astype(np.uint64 if unsigned else np.int64)
            shift = np.asarray(shift, whole.dtype)
            whole = (whole << shift if options[0] == "L" else whole >> shift).astype(np.int64)
            return whole >> 32 if "HI" in options else whole
        if name in ("IMNMX", "VIMNMX", "VIADDMNMX"):
            a, b = (value & _WORD if unsigned else _signed(value & _WORD) for value in (sum(x[:-2]), x[-2]))
            chosen = np.where(x[-1], np.minimum(a, b), np.maximum(a, b))
            return np.maximum(chosen, 0) if "RELU" in options else chosen
        if name == "VIMNMX3":
            a, b, c = (value & _WORD if unsigned else _signed(value & _WORD) for value in x[:3])
            return np.where(x[3], np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c))
        if name == "IABS":
            return abs(_signed(x[0]))
        if name == "SGXT":
            sign = 0 if unsigned else 1 << x[1] - 1
            return (x[0] & (1 << x[1]) - 1 ^ sign) - sign
        if name == "BMSK":
            return (1 << x[1]) - 1 << x[0]
        if name == "P2R":
            return x[1] & ~x[2] | sum(np.int64(self[f"P{k}"]) << k for k in range(7)) & x[2]
        if name == "PRMT":
            whole = _joined(x[0], x[2]).astype(np.int64)
            picks = [(whole >> 8 * (x[1] >> 4 * k & 7) & 255, x[1] >> 4 * k & 8) for k in range(4)]
            return sum(np.where(signed, (byte >> 7) * 255, byte) << 8 * k for k, (byte, signed) in enumerate(picks))
        raise NotImplementedError(f"the model does not know the instruction {name}")


def _halves(target: str, whole: Array) -> list[tuple[str, Any]]:
    return [(target, whole.astype(np.int64)), (_following(target), whole.astype(np.int64) >> 32)]
