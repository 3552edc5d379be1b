"""CSV, TSV and whitespace tables, as spreadsheets save them: the delimiter, the header and the rows."""

from __future__ import annotations

import csv
import itertools
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple, TextIO

import numpy as np

from ..backend import Array
from .files import Hints, Loaded, find_column
from .numbers import Numbers, is_number

_DELIMITERS = "\t;|, "  # the likeliest first, where several would do; a space stands for any white space
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_LINES = 200
_BATCH_CELLS = 2**16
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "-", "--", "?", ".", "#div/0!", "#value!"}
_COMMENT = re.compile(r"\s*[#%](\s|$)")


class _Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and without the empty ones at the end
    is_comment: bool


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[_Row]:
    """Empty ones are left out."""
    is_comment = False

    def prepared() -> Iterator[str]:
        nonlocal is_comment
        for line in lines:
            is_comment = bool(comment := _COMMENT.match(line))
            line = line[comment.end() :].replace('"', "") if comment else line.replace("\x1a", "")
            yield line.replace("\t", " ").strip() + "\n" if delimiter == " " else line

    reader = csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = list(map(str.strip, raw))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(reader.line_num, cells, is_comment)
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} cannot be read ({error}); look for an unclosed quotation mark"
        ) from None


def _delimiter(sample: list[str]) -> str:
    """The one under which the largest share of the cells are numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE):  # as Excel writes it
        return declared[1]

    def score(delimiter: str) -> float:
        rows = [row.cells for row in _rows(sample, delimiter) if not row.is_comment]
        rows = rows[len(rows) // 3 :]  # mostly below the titles and the header
        cells = [cell for row in rows for cell in row if cell]
        is_used = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return is_used * (1 + sum(map(is_number, cells)) / max(len(cells), 1))

    best = max(_DELIMITERS, key=score)
    return best if score(best) else "\t"


def _is_text(row: _Row) -> bool:
    return not any(map(is_number, row.cells)) and not all(x.lower() in _MISSING for x in row.cells if x)


def _holds_units(row: _Row) -> bool:
    """As a row below the names may."""
    cells = [cell for cell in row.cells if cell]
    return len(set(cells)) < len(cells) or any(cell[0] in "([" or not re.search(r"\w", cell) for cell in cells)


def _top(rows: list[_Row], has_header: bool) -> tuple[_Row | None, int]:
    """The header, and the line on which the data starts."""
    numeric = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            "holds no table of numbers, and is not a .npy, .npz, .mat or Matrix Market file; check the path"
        )
    width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
    full = [row for row in numeric if len(row.cells) == width]
    most = max(sum(map(is_number, row.cells)) for row in full)
    first = next(row for row in full if sum(map(is_number, row.cells)) == most)

    def can_be_header(row: _Row) -> bool:
        named = sum(map(bool, row.cells))
        return len(row.cells) == width if row.is_comment else named >= min(2, width) or not row.cells[0]

    above = rows[: rows.index(first)]
    if has_header:
        header = next((row for row in rows if len(row.cells) == width and can_be_header(row)), first)
        return header, header.line + 1
    texts = [row for row in above if _is_text(row)]
    headers = [row for row in texts if can_be_header(row) and width <= len(row.cells)]
    if headers:
        return next((row for row in reversed(headers) if not _holds_units(row)), headers[-1]), headers[-1].line + 1
    titles = itertools.takewhile(lambda row: row.is_comment or _is_text(row), above)
    return None, max((row.line + 1 for row in titles), default=1)


def _refuse_lone_commas(rows: list[_Row], header: _Row | None, start: int) -> None:
    """1,5 under a single name may be one number or two."""
    above, data = [row for row in rows if row.line < start], [row for row in rows if row.line >= start]
    could_be_one = all(len(row.cells) <= 2 and re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in data)
    if header is None and above and could_be_one and (row := next((x for x in data if len(x.cells) == 2), None)):
        raise ValueError(
            f"line {row.line}, column 1 is {','.join(row.cells)!r}, which may be one number or two; "
            "pass --decimal , for one, or --delimiter , for two"
        )


def read_table(text: TextIO, hints: Hints) -> Loaded:
    sample = list(itertools.islice((line for line in text if line.strip()), _SAMPLE_LINES)) or [""]
    text.seek(0)
    delimiter = _DELIMITER_NAMES.get(hints.delimiter or "", hints.delimiter) or _delimiter(sample)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter takes one character, or tab or space, not {delimiter!r}")
    if hints.decimal == delimiter == "," and not hints.delimiter and '"' not in "".join(sample):
        delimiter = " "
    rows = _rows(text, delimiter)
    top = list(itertools.islice(rows, _SAMPLE_LINES))
    header, start = _top(top, hints.header)
    if delimiter == "," and not hints.delimiter:
        _refuse_lone_commas(top, header, start)

    leading = [row for row in top if row.line >= start and not row.is_comment]
    if not leading:
        raise ValueError("has a header and no rows; check that it was saved whole")
    labels = [] if header is None else header.cells
    width = len(labels) or Counter(len(row.cells) for row in leading).most_common(1)[0][0]
    labels += [""] * (width - len(labels))
    names = [" ".join(label.split()) or str(j + 1) for j, label in enumerate(labels)]
    ignored = {find_column(names, name, "--ignore") for name in hints.ignore}
    blank = {
        j for j in range(width) if not labels[j] and not any(row.cells[j : j + 1] not in ([], [""]) for row in leading)
    }
    kept = [j for j in range(width) if j not in ignored | blank]
    if not kept:
        raise ValueError("has no column left; give --ignore fewer")

    def place(batch: list[_Row], k: int) -> str:
        line, j = batch[k // len(kept)].line, kept[k % len(kept)]
        doubt = " (pass --header if that line names the columns)" * (header is None and line == leading[0].line)
        return f"line {line}, column {j + 1}" + (f" ({labels[j]})" if labels[j] else "") + doubt

    numbers, data = (
        Numbers(hints.decimal, delimiter != ";"),
        itertools.chain(leading, (x for x in rows if not x.is_comment)),
    )
    while batch := list(itertools.islice(data, _BATCH_CELLS // width + 1)):
        numbers.add([cell for row in batch for cell in _kept_cells(row, kept, blank, width)], partial(place, batch))
    matrix = numbers.finish().reshape(-1, len(kept))
    if header is not None and not labels[kept[0]] and len(kept) > 1 and _counts_rows(matrix[:, 0]):
        print(f"mrcqr: column {kept[0] + 1} has no name and only numbers the rows, so it is left out", file=sys.stderr)
        matrix, kept = matrix[:, 1:], kept[1:]
    return Loaded(matrix, [names[j] for j in kept])


def _kept_cells(row: _Row, kept: list[int], blank: set[int], width: int) -> list[str]:
    if len(row.cells) == len(kept) == width:
        return row.cells
    cells = row.cells + [""] * (width - len(row.cells))
    if (stray := next((j for j in [*sorted(blank), *range(width, len(cells))] if cells[j]), None)) is not None:
        raise ValueError(
            f"line {row.line}, column {stray + 1} is {cells[stray][:40]!r}, outside the table's columns; delete it, "
            "or name the delimiter by --delimiter"
        )
    return [cells[j] for j in kept]


def _counts_rows(column: Array) -> bool:
    """As the index that pandas and R write."""
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
