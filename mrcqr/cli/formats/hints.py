"""What the readers of all formats share."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...backend import Array
from ...errors import InputError

STREAMED_BYTES = 64 * 2**20  # a .npy this large is mapped, not loaded
STANDARD_INPUT = Path("-")


class Hints(NamedTuple):
    """What the user says about a file that cannot say it itself."""

    array: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool = False
    ignore: Sequence[str] = ()
    skip_rows: int = 0
    drop_missing: bool = False


class Loaded(NamedTuple):
    matrix: Array
    names: list[str]  # of the columns; their numbers, from 1, if they have none
    notes: Sequence[str] = ()  # on what was guessed or passed over
    dropped: int = 0  # rows with a missing value


def find_column(names: Sequence[str], wanted: str, flag: str) -> int:
    """By its name, or else by its number."""
    for fold in (str.strip, lambda name: name.strip().casefold(), lambda name: name.lstrip("#% ").casefold()):
        if len(found := [j for j, name in enumerate(names) if fold(name) == fold(wanted)]) == 1:
            return found[0]
        if found:
            raise InputError(f"{len(found)} columns are called {wanted!r}; give {flag} a number, counted from 1")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    raise InputError(f"there is no column {wanted!r}; give {flag} one of {listed}")
