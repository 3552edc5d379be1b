"""The numbers in a table's cells. Whether a point or a comma marks decimals is decided once, for the whole file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ...backend import Array

_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009'\u2019"
_TIDY = str.maketrans({"\u2212": "-", "d": "e", "D": "e", **dict.fromkeys(_SPACES)})


TRUTHS = {
    spelled(word): value for word, value in (("true", 1), ("false", 0)) for spelled in (str, str.title, str.upper)
}
MISSING_SPELLINGS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "-", "--", "?", "."]
_MISSING = {word.lower() for word in MISSING_SPELLINGS}
# Fortran drops the letter to make room for a third digit.
BARE_EXPONENT = re.compile(r"(?<![\w.,])(\d?[.,]\d+)([-+][1-3]\d\d)(?![\w.,])", re.ASCII)


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACES}])\d{{3}}(?:\1\d{{3}})*)"
    usual = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+\u2212]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{usual}|\d?[{mark}]\d+[-+][1-3]\d\d)", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in _NAMES}
Place = Callable[[int], str]  # says where the k-th cell of a batch is


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_value(cell: str) -> bool:
    return cell in TRUTHS or is_number(cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _value(cell: str, mark: str) -> float:
    return float(cell.translate(_TIDY).replace(_OTHER[mark], "").replace(mark, "."))


class Numbers:
    """Converts cells batch by batch. 1,234 may be read two ways, so it waits for the rest of the file to say which."""

    def __init__(self, decimal: str | None, points_are_usual: bool) -> None:
        self._given, self._points_are_usual = decimal, points_are_usual
        self._shown: dict[str, str] = {}  # for each mark, a cell in which it can only be decimal
        self._grouped: set[str] = set()  # marks that some cell can only have between thousands
        self._doubtful: dict[str, str] = {}  # for each mark, a cell in which it may be either
        self._batches: list[tuple[Array, dict[str, list[int]]]] = []
        self.notes: list[str] = []

    @property
    def settled_mark(self) -> str | None:
        """Once there is one, a cell that holds no other mark reads one way, or the file is refused."""
        return self._given or (next(iter(self._shown)) if len(self._shown) == 1 else None)

    def add_values(self, rows: Array) -> None:
        self._batches.append((rows, {}))

    def add(self, cells: Sequence[str], place: Place) -> None:
        expects_points = self._given == "." if self._given else self._points_are_usual
        if expects_points and (plain := _plain(cells)) is not None:
            first = None if "." in self._shown else next((k for k, x in enumerate(cells) if "." in x), None)
            if first is not None:
                self._shown["."] = f"{place(first)} is {cells[first]!r}"
            self._batches.append((plain, {}))
            return
        doubtful: dict[str, list[int]] = {".": [], ",": []}
        values = np.array([self._read(cell, k, place, doubtful) for k, cell in enumerate(cells)])
        self._batches.append((values, doubtful))

    def _read(self, cell: str, k: int, place: Place, doubtful: dict[str, list[int]]) -> float:
        marks = [mark for mark in self._given or _NAMES if _PATTERNS[mark].fullmatch(cell)]
        if not marks:
            raise ValueError(f"{place(k)} {self._fault(cell)}")
        mark = marks[0]
        if (with_letter := BARE_EXPONENT.sub(r"\1e\2", cell)) != cell:
            self.notes = self.notes or [f"{place(k)} is {cell!r}, which is read as Fortran's {with_letter}"]
            return self._read(with_letter, k, place, doubtful)
        if len(marks) == 1:
            if mark not in self._shown and (mark in cell or _OTHER[mark] in cell):
                self._shown[mark] = f"{place(k)} is {cell!r}"
            self._grouped.update(_OTHER[mark] if _OTHER[mark] in cell else "")
        elif mark := next((x for x in marks if x in cell), ""):
            doubtful[mark].append(k)
            if mark not in self._doubtful:
                self._doubtful[mark] = f"{place(k)} is {cell!r}"
        if not math.isfinite(value := _value(cell, mark or ".")):
            raise ValueError(f"{place(k)} is {cell!r}, which is too large; scale that column down")
        return value

    def _fault(self, cell: str) -> str:
        if not cell:
            return "is empty; fill it in, or leave out such rows with --drop-missing"
        if is_missing(cell):
            return f"is {cell!r}, not a number; fill it in, or leave out such rows with --drop-missing"
        if self._given and is_number(cell):
            return f"is {cell!r}, which has no decimal {_NAMES[self._given]}; correct it, or change --decimal"
        return f"is {cell[:40]!r}, not a number; correct it, delete the row, or leave the column out with --ignore"

    def finish(self, width: int) -> Array:
        """All cells, in rows of this length."""
        if len(self._shown) == 2 and not self._given:
            raise ValueError(f"{self._shown['.']} but {self._shown[',']}; use one decimal mark throughout")
        if not (self._shown or "," in self._doubtful) and self._points_are_usual:
            self._shown["."] = ""
        for mark, where in self._doubtful.items():
            if mark in self._grouped:
                for values, cells in ((values, doubtful[mark]) for values, doubtful in self._batches if doubtful):
                    values[cells] = np.rint(1000 * values[cells])
            elif mark not in self._shown:
                raise ValueError(
                    f"{where}, whose {_NAMES[mark]} may mark decimals or thousands; "
                    "say which marks decimals, by --decimal . or --decimal ,"
                )
        rows = sum(values.size for values, _ in self._batches) // width
        return np.concatenate([values.reshape(-1, width) for values, _ in self._batches], out=np.empty((rows, width)))


def _plain(cells: Sequence[str]) -> Array | None:
    """The usual case, many times faster. Python also takes underscores, other scripts' digits and words like nan."""
    joined = "".join(cells)
    with suppress(ValueError):
        if joined.isascii() and "_" not in joined and np.isfinite(values := np.array(cells, float)).all():
            return values
    return None
