"""Matrix Market files."""

from __future__ import annotations

import io
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.sparse import issparse

from ...backend import Array
from ...options import require_memory
from .numbers import BARE_EXPONENT
from .text import Text

# It may have lost a percent sign, gained a space or a quotation mark, or sunk below other comments.
BANNER = re.compile(r"\A(?:\s*[%#].*\n)*?[\s%#\"]*matrix ?market\b(?=[\s,;]+(?:matrix|vector)\b)(.*)", re.IGNORECASE)


def read_matrix_market(text: Text, banner: re.Match[str]) -> Array:
    import scipy.io  # here, as it is slow to import

    words = re.findall(r"[\w-]+", banner[1].lower())
    if words[0] == "vector":
        raise ValueError(
            "is a Matrix Market vector, which is not read; make it a matrix of one column: write 'matrix' for 'vector' "
            "in the first line, and add a column index of 1 to the size line and to any entry that has a row index"
        )
    if len(words) < 4:
        raise ValueError("its first line is cut short; it should be like '%%MatrixMarket matrix array real general'")
    below = itertools.islice(text, banner[0].count("\n") + 1, None)
    # Control-Z ends files from some Windows tools.
    stripped = ((text.line, line.strip().rstrip("\x1a")) for line in below)
    lines = ((number, _in_c_notation(line)) for number, line in stripped if line and not line.startswith("%"))
    size = next(lines, (0, ""))[1]
    if not size:
        raise EOFError("there is no size line")
    header = " ".join(["%%MatrixMarket", *words]) + f"\n{size}\n"
    m, n, entries, layout, field, symmetry = scipy.io.mminfo(io.StringIO(header))
    # A, Q and LAPACK's copy.
    needed = 3 * m * n * (16 if field == "complex" else 8)
    require_memory(needed, f"the declared {m} x {n} matrix", "check the size line, or save it as .npy to stream it")
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}; correct the first line")
    if layout == "array" and symmetry != "general":
        entries = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    body = _checked_entries(_one_triangle(lines, symmetry) if layout == "coordinate" else lines, entries, layout, field)
    if not entries:
        return np.zeros((m, n))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the sparse type, which is discarded
        matrix = scipy.io.mmread(io.StringIO(header + body))
    return np.asarray(matrix.toarray() if issparse(matrix) else matrix)


def _in_c_notation(line: str) -> str:
    return BARE_EXPONENT.sub(r"\1e\2", line) if line[-4:-3] in "+-" or line.count(".") > 1 else line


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
