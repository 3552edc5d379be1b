"""CSV, TSV and whitespace tables, as spreadsheets save them.

The top of the file shows the header and the columns. The rest goes to `bulk.py` in blocks, and only a block that is
not plain is read line by line, which can name a bad cell.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from ...backend import Array
from . import bulk
from .bulk import Columns
from .dialect import delimiter_of, rows_of, sample_of
from .headers import Row, doubts_about, find_header, holds_row_labels
from .hints import Hints, Loaded, find_column
from .numbers import TRUTHS, Numbers, is_missing, is_value
from .text import Text
from .totals import row_of_totals

_BATCH_CELLS = 2**16
_BLOCK_BYTES = 2**22


def _refuse_lone_commas(rows: list[Row], header: Row | None, start: int) -> None:
    """1,5 under a single name may be one number or two."""
    above, data = [row for row in rows if row.line < start], [row for row in rows if row.line >= start]
    could_be_one = all(len(row.cells) <= 2 and re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in data)
    if header is None and above and could_be_one and (row := next((x for x in data if len(x.cells) == 2), None)):
        raise ValueError(
            f"line {row.line}, column 1 is {','.join(row.cells)!r}, which may be one number or two; "
            "pass --decimal , for one, or --delimiter , for two"
        )


def _truth_columns(top: list[Row]) -> set[int]:
    """By the lower rows, since "true" may also be a column's name."""
    rows = [row for row in top if not row.is_comment]
    return {j for row in rows[len(rows) // 2 :] for j, cell in enumerate(row.cells) if cell in TRUTHS}


def _with_digits(row: Row, truths: Iterable[int]) -> Row:
    for j in truths:
        if j < len(row.cells) and row.cells[j] in TRUTHS:
            row.cells[j] = str(TRUTHS[row.cells[j]])
    return row


class _Body:
    """The rows of numbers, as they are read."""

    def __init__(self, columns: Columns, labels: list[str], decimal: str | None, doubtful_line: int | None) -> None:
        """`doubtful_line` may be a header that was taken for data."""
        self._columns, self._labels, self._doubtful_line = columns, labels, doubtful_line
        self.numbers = Numbers(decimal, columns.delimiter != ";")
        self.dropped = 0
        self._lines: list[Sequence[int] | Array] = []  # of the rows that are kept, batch by batch

    def add_rows(self, rows: Iterable[Row]) -> None:
        data = (_with_digits(row, self._columns.truths) for row in rows if row.cells and not row.is_comment)
        while batch := list(itertools.islice(data, _BATCH_CELLS // self._columns.width + 1)):
            kept = [(row.line, self._kept_cells(row)) for row in batch]
            if self._columns.drops_missing:
                kept = [(line, cells) for line, cells in kept if not any(map(is_missing, cells))]
                self.dropped += len(batch) - len(kept)
            self._lines.append(lines := [line for line, _ in kept])
            self.numbers.add([cell for _, cells in kept for cell in cells], partial(self._place, lines))

    def add_rest(self, text: Text) -> None:
        while block := text.block(_BLOCK_BYTES):
            lines = _count_lines(block)
            if (values := bulk.parse(block, lines, self._columns, self.numbers.settled_mark)) is not None:
                self._add_values(values, range(text.line + 1, text.line + lines + 1))
                text.line += lines
            else:
                text.give_back(block)
                self.add_rows(_up_to(text.line + lines, rows_of(text, self._columns.delimiter, text.line)))

    def _add_values(self, values: Array, lines: Sequence[int] | Array) -> None:
        if self._columns.drops_missing:
            whole = np.flatnonzero(~np.isnan(values).any(axis=1))
            self.dropped += len(values) - len(whole)
            values, lines = values[whole], lines[0] + whole
        self.numbers.add_values(values)
        self._lines.append(lines)

    def line_of(self, row: int) -> int:
        return int(next(itertools.islice(itertools.chain(*self._lines), row, None)))

    def _place(self, lines: list[int], k: int) -> str:
        kept = self._columns.kept
        line, j = lines[k // len(kept)], kept[k % len(kept)]
        label = f" ({self._labels[j]})" if self._labels[j] else ""
        doubt = " (pass --header if that line names the columns)" if line == self._doubtful_line else ""
        return f"line {line}, column {j + 1}{label}{doubt}"

    def _kept_cells(self, row: Row) -> list[str]:
        _, width, kept, blank, *_ = self._columns
        if len(row.cells) == len(kept) == width:
            return row.cells
        cells = row.cells + [""] * (width - len(row.cells))
        if (stray := next((j for j in [*sorted(blank), *range(width, len(cells))] if cells[j]), None)) is not None:
            raise ValueError(
                f"line {row.line}, column {stray + 1} is {cells[stray][:40]!r}, outside the table's columns; delete "
                "it, name the delimiter by --delimiter, or pass over lines at the top by --skip-rows"
            )
        return [cells[j] for j in kept]


def _count_lines(block: bytes) -> int:
    newlines = np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))  # several times as fast as bytes.count
    return int(newlines) if block.endswith(b"\n") else int(newlines) + 1


def _up_to(last_line: int, rows: Iterator[Row]) -> Iterator[Row]:
    """The last may go on beyond it, inside quotation marks."""
    for row in rows:
        yield row
        if row.line >= last_line:
            return


def read_table(text: Text, hints: Hints) -> Loaded:
    delimiter = delimiter_of(text, hints)
    top = sample_of(
        (row for row in rows_of(text, delimiter, text.line) if row.cells),
        lambda row: not row.is_comment and any(map(is_value, row.cells)),
        lambda row: sum(map(len, row.cells)) + len(row.cells),
    )
    truths = _truth_columns(top)
    top = [_with_digits(row, truths) for row in top]
    header, start = find_header(top, hints.header, delimiter)
    if delimiter == "," and not hints.delimiter:
        _refuse_lone_commas(top, header, start)

    leading = [row for row in top if row.line >= start and not row.is_comment]
    if not leading:
        raise ValueError("has a header and no rows; check that it was saved whole")
    notes = doubts_about(top, header, leading, hints.header)
    labels = [] if header is None else header.cells
    width = len(labels) or Counter(len(row.cells) for row in leading).most_common(1)[0][0]
    labels += [""] * (width - len(labels))
    names = [" ".join(label.split()) or str(j + 1) for j, label in enumerate(labels)]
    ignored = {find_column(names, name, "--ignore") for name in hints.ignore}
    blank = {j for j in range(width) if not labels[j] and not any(any(row.cells[j : j + 1]) for row in leading)}
    kept = [j for j in range(width) if j not in ignored and j not in blank]
    if not kept:
        raise ValueError("has no column left; give --ignore fewer")
    if len(kept) > 1 and any(labels) and not labels[kept[0]] and holds_row_labels(leading, kept[0]):
        first = kept.pop(0) + 1
        notes.append(f"column {first} has no name and only labels the rows, so it is left out; name it to keep it")

    columns = Columns(delimiter, width, kept, blank, truths, hints.drop_missing)
    body = _Body(columns, labels, hints.decimal, leading[0].line if header is None else None)
    body.add_rows(leading)
    body.add_rest(text)
    matrix = body.numbers.finish(len(kept))
    if header is None and not (hints.delimiter or hints.skip_rows):
        notes += _look_for_a_size_line(matrix, leading[0].line, delimiter)
    if (row := row_of_totals(matrix)) is not None:
        notes.append(
            f"line {body.line_of(row)} is the sum of the rows above it, and is read as data; delete it if it is a total"
        )
    return Loaded(matrix, [names[j] for j in kept], [*notes, *body.numbers.notes], body.dropped)


def _look_for_a_size_line(matrix: Array, line: int, delimiter: str) -> list[str]:
    """Several formats are a table of numbers under one."""
    sizes, rest = matrix[:1].ravel().tolist(), matrix[1:]
    if delimiter == " " and len(sizes) == 3 and sizes[2] == len(rest) > 1:
        places = rest[:, :2]
        if ((places >= 1) & (places <= sizes[:2]) & (places % 1 == 0)).all():
            raise ValueError(
                f"line {line} gives a size, and the rest are entries by row and column: put '%%MatrixMarket matrix "
                "coordinate real general' above it, or pass --delimiter space if this is a plain table"
            )
    if sizes == list(rest.shape):
        return [f"line {line} is read as data; pass --skip-rows {line} if it gives the size"]
    return []
