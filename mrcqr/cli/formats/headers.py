"""What stands above and beside a table's numbers: titles, the header, units and row labels."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import NamedTuple

from .numbers import is_missing, is_number

_FORMULA_ERROR = re.compile(r"#[\w/]+[!?]|#{3,}")
_AMOUNT = re.compile(
    r"([<>~\u2264\u2265\u2248]=? ?)?[-+(]?[$\u20ac\u00a3\u00a5]? ?-?[\d.,]*\d(e-?\d+)? ?[$\u20ac\u00a3\u00a5%*-]?\)?"
    r"|-?\d+[.,]\d+ ?[^\W\d]{1,3}",
    re.I,
)
_WHOLE = re.compile(r"[0-9]+")


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and without the empty ones at the end
    is_comment: bool
    is_labelled: bool  # as R writes a row's name: the first cell is in quotes and the last is not


def stands_for_a_value(cell: str) -> bool:
    """As NA and #REF! do."""
    return is_missing(cell) or cell.lower() in ("inf", "-inf") or bool(_FORMULA_ERROR.fullmatch(cell))


def _is_text(row: Row) -> bool:
    return not any(map(is_number, row.cells)) and not all(map(stands_for_a_value, row.cells))


def _is_pandas_header(row: Row) -> bool:
    """Of a frame whose columns were given no names, above its index."""
    return len(row.cells) > 2 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _omits_row_names(row: Row, data: list[Row], delimiter: str) -> bool:
    """R's write.table gives them no cell in the header."""
    if row.is_comment or not _is_text(row) or len(row.cells) != len(data[0].cells) - 1:
        return False
    firsts = [x.cells[0] for x in data]
    are_names = not any(map(is_number, firsts)) or firsts == [str(k + 1) for k in range(len(data))]
    return all(x.is_labelled for x in data) or (delimiter != " " and len(row.cells) > 1 and are_names)


def _holds_units(row: Row) -> bool:
    """As a row below the names may."""
    cells = [cell for cell in row.cells if cell]
    return len(set(cells)) < len(cells) or any(cell[0] in "([" or not re.search(r"\w", cell) for cell in cells)


def _holds_amounts(row: Row) -> bool:
    """Such as $5, 8%, <0.1, 3- and 1.5 kg. Under a header they are data, and refused as such."""
    return all(_AMOUNT.fullmatch(cell) or stands_for_a_value(cell) for cell in row.cells)


def find_header(rows: list[Row], has_header: bool, delimiter: str) -> tuple[Row | None, int]:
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

    def can_be_header(row: Row) -> bool:
        named = sum(map(bool, row.cells))
        return len(row.cells) == width if row.is_comment else named >= min(2, width) or not row.cells[0]

    above = rows[: rows.index(first)]
    if _is_pandas_header(full[0]) and any(row.cells[0] for row in full):
        return full[0], full[0].line + 1
    is_headed = any(len(row.cells) == width and not row.is_comment for row in above)
    if above and not is_headed and _omits_row_names(above[-1], full[full.index(first) :], delimiter):
        return above[-1]._replace(cells=["", *above[-1].cells]), above[-1].line + 1
    if has_header:
        header = next((row for row in rows if len(row.cells) == width and can_be_header(row)), first)
        return header, header.line + 1
    texts = [row for row in above if _is_text(row)]
    headers = [row for row in texts if can_be_header(row) and width <= len(row.cells)]
    if delimiter == " ":  # a line of more words is a title
        headers = [row for row in headers if len(row.cells) == width]
    headers[1:] = [row for row in headers[1:] if not _holds_amounts(row) or len(row.cells) > len(headers[0].cells)]
    if headers:
        return next((row for row in reversed(headers) if not _holds_units(row)), headers[-1]), headers[-1].line + 1
    titles = itertools.takewhile(lambda row: row.is_comment or (_is_text(row) and not _holds_amounts(row)), above)
    return None, max((row.line + 1 for row in titles), default=1)


def holds_row_labels(data: list[Row], column: int) -> bool:
    """As the index that pandas and R write: text, or whole numbers."""
    cells = ["".join(row.cells[column : column + 1]) for row in data]
    if all(map(_WHOLE.fullmatch, cells)):
        return len(set(cells)) > 1 or (len(cells) == 1 and cells[0] in ("0", "1"))
    return all(cells) and not any(map(is_number, cells))


def _may_be_header(data: list[Row]) -> bool:
    """Whether the first row counts upwards, as years do, and is the only one of whole numbers."""
    first, *others = (row.cells for row in data)
    if len(first) < 2 or not others or not all(map(_WHOLE.fullmatch, first)):
        return False
    counts = all(int(right) == int(left) + 1 for left, right in itertools.pairwise(first))
    return counts and not any(all(map(_WHOLE.fullmatch, cells)) for cells in others)


def doubts_about(top: list[Row], header: Row | None, data: list[Row], is_declared: bool) -> list[str]:
    """Notes for the user: every line that is passed over, but for comments, and a first line that may be misread."""
    notes = []
    skipped = [row for row in top if row.line < data[0].line and not row.is_comment]
    lines = [row.line for row in skipped if header is None or row.line != header.line]
    if lines:
        runs = [[line for _, line in run] for _, run in itertools.groupby(enumerate(lines), lambda x: x[1] - x[0])]
        listed = ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs)
        named = "" if header is None else f"; line {header.line} names the columns"
        noun = "lines" if len(lines) > 1 else "line"
        notes.append(f"skipped {noun} {listed}, as titles or units{named}")
    if header is None and _may_be_header(data):
        notes.append(f"line {data[0].line} is read as data; pass --header if it names the columns")
    if header is not None and not is_declared and _holds_amounts(header) and not _is_pandas_header(header):
        notes.append(f"line {header.line} is taken for the names of the columns; if it is data, correct or delete it")
    return notes
