"""A text file's encoding, and its lines, which are counted and may not be endless."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from typing import IO

LONGEST_LINE = 2**25  # characters: room for a million numbers
_SNIFFED_BYTES = 2**16


class Text:
    """Any line ending reads as a newline."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = io.TextIOWrapper(file, _encoding(file), errors="replace")
        self._given_back: io.StringIO | None = None
        self._skipped = self.line = 0  # the number of the last one read

    def close(self) -> None:
        self._file.close()

    def skip(self, lines: int) -> None:
        """So many at the top are passed over from now on, though they are counted."""
        self._skipped = lines
        self.rewind()

    def rewind(self) -> None:
        self._file.seek(0)
        self.line, self._given_back = 0, None
        while self.line < self._skipped and next(self, None) is not None:
            pass

    def start(self, characters: int) -> str:
        start = self._file.read(characters)
        self.rewind()
        return start

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        line = (self._given_back and self._given_back.readline()) or self._rest_of_line()
        if not line:
            raise StopIteration
        self.line += 1
        return line

    def _rest_of_line(self, lines_before: str = "") -> str:
        rest = self._file.readline(LONGEST_LINE + 1)
        if len(rest) > LONGEST_LINE:
            number = self.line + lines_before.count("\n") + 1
            raise ValueError(
                f"line {number} is longer than {LONGEST_LINE:,} characters; give each row a line, or save it as .npy"
            )
        return rest

    def block(self, characters: int) -> str:
        """Whole lines, which the caller counts or gives back. Those given back before must have been read."""
        lines = self._file.read(characters)
        return lines + self._rest_of_line(lines)

    def give_back(self, block: str) -> None:
        self._given_back = io.StringIO(block)


def _encoding(file: IO[bytes]) -> str:
    head = file.read(_SNIFFED_BYTES)
    file.seek(0)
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
