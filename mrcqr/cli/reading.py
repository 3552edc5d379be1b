"""Reading a matrix from a .npy or Matrix Market file. The content decides the format, not the name."""

from __future__ import annotations

import codecs
import gzip
import io
import math
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from ..backend import Array
from ..errors import InputError

STREAMED_BYTES = 64 * 2**20  # a .npy this large is mapped, not loaded
_BANNER = "%%matrixmarket"


def read_matrix(path: Path) -> Array:
    try:
        with path.open("rb") as file:
            head = file.read(8)
            file.seek(0)
            if head.startswith(np.lib.format.MAGIC_PREFIX):
                return _read_npy(path, file)
            return _read_matrix_market(gzip.GzipFile(fileobj=file) if head.startswith(b"\x1f\x8b") else file)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: truncated or damaged ({error}); copy or save it again") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None


def require_memory(needed: int, what: str, fix: str) -> None:
    if hasattr(os, "sysconf") and needed > (present := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise InputError(f"{what} needs {needed / 1e9:.3g} GB of memory and there are {present / 1e9:.3g} GB; {fix}")


def _read_npy(path: Path, file: BinaryIO) -> Array:
    formats = np.lib.format
    try:
        read_header = (
            formats.read_array_header_1_0 if formats.read_magic(file)[0] == 1 else formats.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
    except Exception as error:  # the header is parsed as Python, and fails in as many ways
        raise EOFError(f"bad .npy header: {error}") from None
    if dtype.kind not in "biufc":
        raise ValueError(f"holds dtype {dtype}; save an array of plain numbers")
    if len(shape) != 2:
        raise ValueError(f"holds an array of shape {shape}; save a matrix, with two axes")
    declared, present = math.prod(shape) * dtype.itemsize, path.stat().st_size - file.tell()
    if present < declared:
        raise EOFError(f"{shape[0]} x {shape[1]} needs {declared} bytes, and the file has {present}")
    array: Array = np.load(path, mmap_mode="r" if declared >= STREAMED_BYTES else None)
    return array


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"  # other code pages differ only in comments


def _read_matrix_market(file: BinaryIO | gzip.GzipFile) -> Array:
    encoding = _encoding(file.read(4))
    file.seek(0)
    with io.TextIOWrapper(file, encoding, errors="replace") as text:
        banner = text.read(256).lstrip().partition("\n")[0].lower().split()
        if banner[:1] != [_BANNER]:
            raise ValueError("not a .npy or Matrix Market file; save it with numpy.save or scipy.io.mmwrite")
        text.seek(0)
        # Control-Z ends files from some Windows tools.
        stripped = ((number, line.strip().rstrip("\x1a")) for number, line in enumerate(text, 1))
        lines = ((number, line) for number, line in stripped if line and not line.startswith("%"))
        size = next(lines, (0, ""))[1]
        if not size:
            raise EOFError("there is no size line")
        header = " ".join(["%%MatrixMarket", *banner[1:]]) + f"\n{size}\n"
        m, n, entries, layout, field, symmetry = scipy.io.mminfo(io.StringIO(header))
        # A, Q and LAPACK's copy.
        needed = 3 * m * n * (16 if field == "complex" else 8)
        require_memory(needed, f"the declared {m} x {n} matrix", "check the size line, or save it as .npy to stream it")
        if symmetry != "general" and m != n:
            raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}; correct the first line")
        if layout == "array" and symmetry != "general":
            entries = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
        body = _checked_entries(
            _one_triangle(lines, symmetry) if layout == "coordinate" else lines, entries, layout, field
        )
    if not entries:
        return np.zeros((m, n))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the sparse type, which is discarded
        matrix = scipy.io.mmread(io.StringIO(header + body))
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def _one_triangle(lines: Iterator[tuple[int, str]], symmetry: str) -> Iterator[tuple[int, str]]:
    """SciPy mirrors every entry and adds, so a file that lists both triangles would be doubled."""
    if symmetry == "general":
        yield from lines
        return
    seen: dict[tuple[int, int], int] = {}
    for number, line in lines:
        yield number, line  # its form is checked first
        words = line.lower().replace("d", "e").split()
        row, column = int(words[0]), int(words[1])
        if row != column and (column, row) in seen:
            raise ValueError(
                f"a {symmetry} file lists one triangle, but lines {seen[column, row]} and {number} give both "
                f"({column}, {row}) and ({row}, {column}); drop one triangle, or write 'general' in the first line"
            )
        forbidden = {"skew-symmetric": words[2:], "hermitian": words[3:]}.get(symmetry, [])
        if row == column and any(map(float, forbidden)):
            raise ValueError(
                f"line {number} is {line[:60]!r}, which the diagonal of a {symmetry} matrix cannot hold; "
                "correct it, or list every entry and write 'general' in the first line"
            )
        seen[row, column] = number


def _checked_entries(lines: Iterator[tuple[int, str]], entries: int, layout: str, field: str) -> str:
    """SciPy reads a number's valid prefix and drops the rest, so that 1,5 becomes 1: check every line first."""
    value = r"[+-]?\d+" if "integer" in field else r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
    words = [r"\d+"] * (2 if layout == "coordinate" else 0) + [value] * {"pattern": 0, "complex": 2}.get(field, 1)
    pattern = re.compile(r"[ \t]+".join(words), re.IGNORECASE | re.ASCII)
    body = []
    for number, line in lines:
        if not pattern.fullmatch(line):
            raise ValueError(
                f"line {number} is {line[:60]!r}, but an entry of a {layout} {field} file is {len(words)} plain "
                "number(s) with a point for decimals; correct it, or copy the file again if it was cut short"
            )
        body.append(line)
    if len(body) < entries:
        raise EOFError(f"{entries} entries are declared and {len(body)} are present")
    if len(body) > entries:
        raise ValueError(f"{entries} entries are declared and {len(body)} are present; correct the size line")
    # Fortran writes exponents with a D, and SciPy refuses a leading plus.
    return "\n".join(body).lower().replace("d", "e").replace("+", "") + "\n"
