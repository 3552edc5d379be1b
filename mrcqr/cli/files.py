"""What the readers of all formats share."""

from __future__ import annotations

import codecs
import io
from collections.abc import Sequence
from typing import IO, NamedTuple, TextIO

from ..backend import Array
from ..errors import InputError

STREAMED_BYTES = 64 * 2**20  # a .npy this large is mapped, not loaded
_SNIFFED_BYTES = 2**16


class Hints(NamedTuple):
    """What the user says about a file that cannot say it itself."""

    array: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool = False
    ignore: Sequence[str] = ()


class Loaded(NamedTuple):
    matrix: Array
    names: list[str]  # of the columns; their numbers, from 1, if they have none

    @staticmethod
    def unnamed(matrix: Array) -> Loaded:
        return Loaded(matrix, [str(j + 1) for j in range(matrix.shape[1])])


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


def as_text(file: IO[bytes]) -> TextIO:
    head = file.read(_SNIFFED_BYTES)
    file.seek(0)
    return io.TextIOWrapper(file, _encoding(head), errors="replace")


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # another code page would differ only in names and comments
    return "utf-8-sig"
