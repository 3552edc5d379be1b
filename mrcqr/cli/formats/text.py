"""A text file's encoding, and its lines, which are counted and may not be endless."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from typing import IO

LONGEST_LINE = 2**25  # bytes of UTF-8: room for a million numbers
_SNIFFED_BYTES = 2**16


class Text:
    """Gives lines as strings, or blocks of whole lines as UTF-8. Any line ending reads as a newline."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._encoding = file, _encoding(file)
        self._skipped = 0
        self.rewind()

    def skip(self, lines: int) -> None:
        """So many at the top are passed over from now on, though they are counted."""
        self._skipped = lines
        self.rewind()

    def rewind(self) -> None:
        self._file.seek(0)
        if self._encoding == "utf-8" and self._file.read(3) != codecs.BOM_UTF8:
            self._file.seek(0)
        self._decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        self._unread, self._unfinished_line, self._is_after_return = io.BytesIO(), b"", False
        self.line = 0  # the number of the last one read
        while self.line < self._skipped and next(self, None) is not None:
            pass

    def start(self, characters: int) -> str:
        start = self._read(4 * characters).decode(errors="replace")[:characters]
        self.rewind()
        return start

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        if not (line := self._unread.readline()):
            self.give_back(self.block(_SNIFFED_BYTES))
            if not (line := self._unread.readline()):
                raise StopIteration
        self.line += 1
        return line.decode(errors="replace")

    def block(self, size: int) -> bytes:
        """Whole lines, of about so many bytes, which the caller counts or gives back. Empty at the end."""
        if given_back := self._unread.read(size):
            return given_back + self._unread.readline()
        pieces, length = [self._unfinished_line], len(self._unfinished_line)
        self._unfinished_line = b""
        while more := self._read(size):
            end = more.rfind(b"\n") + 1
            length += more.find(b"\n") if end else len(more)
            if length > LONGEST_LINE:
                raise ValueError(
                    f"line {self.line + 1} is longer than {LONGEST_LINE:,} bytes; give each row a line, "
                    "or save it as .npy"
                )
            if end:
                self._unfinished_line = more[end:]
                return b"".join([*pieces, memoryview(more)[:end]])
            pieces.append(more)
        return b"".join(pieces)

    def give_back(self, block: bytes) -> None:
        self._unread = io.BytesIO(block + self._unread.read())

    def _read(self, size: int) -> bytes:
        """Decoding a large file would take as long as parsing it, so UTF-8 passes as it is. Empty at the end."""
        while True:
            more = raw = self._file.read(size)
            if self._encoding != "utf-8":
                more = self._decoder.decode(raw, final=not raw).encode()
            if more:
                is_split_ending = self._is_after_return and more.startswith(b"\n")
                self._is_after_return = more.endswith(b"\r")
                more = more[1:] if is_split_ending else more
            if more or not raw:
                return more.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in more else more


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
    return "utf-8"
