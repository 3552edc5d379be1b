"""A table's plain lines, a block at a time, by Arrow's parser if it is installed and otherwise by NumPy's.

Each gives None for a block unless `tables.py` would read the very same numbers from it, line by line.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array
from .numbers import MISSING_SPELLINGS, TRUTHS

_LEADING_PERCENT = re.compile(rb"^[^\w\n]*%", re.MULTILINE)


class Columns(NamedTuple):
    """What the top of a table has shown."""

    delimiter: str
    width: int
    kept: Sequence[int]
    blank: Collection[int]  # which must stay empty
    truths: Collection[int]  # of True and False
    drops_missing: bool


def parse(block: bytes, lines: int, columns: Columns, decimal: str | None) -> Array | None:
    """A row for each line, with NaN for a missing cell if those are to be dropped. With no mark, a number has none."""
    if not _has_plain_lines(block, columns):
        return None
    if decimal != ".":  # a point then spoils a number, and is harmless in a column that is left out
        block = block.replace(b".", b"!" if columns.delimiter == "@" else b"@")
    by_arrow = columns.delimiter != " " and columns.delimiter.isascii() and find_spec("pyarrow") is not None
    try:
        values = (_by_arrow if by_arrow else _by_numpy)(block, columns, decimal or ".")
    except ValueError:  # ArrowInvalid is one
        return None
    is_sound = not np.isinf(values).any() if columns.drops_missing else np.isfinite(values).all()
    return values if is_sound and len(values) == lines else None


def _has_plain_lines(block: bytes, columns: Columns) -> bool:
    """In a column that is left out, a parser would not notice a comment, or quotation marks read another way."""
    if block.isspace() or block.startswith(codecs.BOM_UTF8):  # Arrow would take that for the file's byte-order mark
        return False
    if len(columns.kept) < columns.width and (
        b"#" in block or b"\x1a" in block or (b"%" in block and _LEADING_PERCENT.search(block))
    ):
        return False
    return b'"' not in block or not (columns.delimiter == " " or b' "' in block or block.count(b'"') % 2)


def _by_arrow(block: bytes, columns: Columns, decimal: str) -> Array:
    import pyarrow
    import pyarrow.csv

    types = {j: pyarrow.bool_() if j in columns.truths else pyarrow.float64() for j in columns.kept}
    types |= {j: pyarrow.binary(0) for j in columns.blank}
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(block),
        read_options=pyarrow.csv.ReadOptions(column_names=list(map(str, range(columns.width)))),
        parse_options=pyarrow.csv.ParseOptions(delimiter=columns.delimiter, newlines_in_values=b'"' in block),
        convert_options=pyarrow.csv.ConvertOptions(
            column_types={str(j): kind for j, kind in types.items()},
            include_columns=list(map(str, types)),
            null_values=MISSING_SPELLINGS if columns.drops_missing else [],
            true_values=[word for word, value in TRUTHS.items() if value],
            false_values=[word for word, value in TRUTHS.items() if not value],
            decimal_point=decimal,
        ),
    )
    values = np.empty((table.num_rows, len(columns.kept)), order="F")
    for target, column in zip(values.T, table.columns, strict=False):
        np.concatenate([_as_doubles(chunk) for chunk in column.chunks], out=target)
    return values


def _as_doubles(chunk: Any) -> Array:
    """From its buffers, since `to_numpy` imports pandas, which takes longer than all the parsing."""

    def bits(buffer: Any) -> Array:
        return np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")[used]

    used = slice(chunk.offset, chunk.offset + len(chunk))
    validity, data = chunk.buffers()
    values = np.frombuffer(data, float, used.stop)[used] if chunk.type.bit_width == 64 else bits(data)
    if values.dtype == float and np.isnan(values[bits(validity) > 0] if chunk.null_count else values).any():
        raise ValueError("a spelling of NaN that is not on the list")
    return np.where(bits(validity), values, np.nan) if chunk.null_count else values


def _by_numpy(block: bytes, columns: Columns, decimal: str) -> Array:
    if columns.delimiter == " " and not block.isascii():  # NumPy takes a no-break space for a delimiter
        raise ValueError("a character that may be white space")
    if decimal == ",":
        if columns.delimiter == ",":
            raise ValueError("the commas cannot be made points")
        block = block.replace(b",", b".")
    # Every column is a field, so that a row with more cells is noticed.
    fields = [(str(j), "f8" if j in columns.kept else "U1") for j in range(columns.width)]
    try:
        rows = np.loadtxt(
            block.decode().split("\n"),
            fields,
            comments=None,
            delimiter=None if columns.delimiter == " " else columns.delimiter,
            converters=dict.fromkeys(set(columns.truths) & set(columns.kept), TRUTHS.__getitem__),
            quotechar='"',
            ndmin=1,
        )
    except (KeyError, TypeError) as error:
        raise ValueError(error) from None
    values = np.column_stack([rows[str(j)] for j in columns.kept])
    if any(np.strings.str_len(rows[str(j)]).any() for j in columns.blank) or np.isnan(values).any():
        raise ValueError("a cell outside the table, or a missing one")
    return values
