"""CSV, TSV and whitespace tables, as spreadsheets save them: the delimiter and the rows."""

from __future__ import annotations

import csv
import itertools
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TextIO

from ..backend import T
from .files import Hints, Loaded, find_column
from .headers import Row, find_header, holds_row_labels, may_be_header
from .numbers import Numbers, is_number

_DELIMITERS = "\t;|, "  # the likeliest first, where several would do; a space stands for any white space
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_LINES = 200
_MOST_SAMPLE_LINES = 5000
_BATCH_CELLS = 2**16
_COMMENT = re.compile(r"\s*[#%](\s|$)")


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Empty ones are left out."""
    is_comment = is_labelled = False

    def prepared() -> Iterator[str]:
        nonlocal is_comment, is_labelled
        for line in lines:
            is_labelled = line.startswith('"') and not line.rstrip().endswith('"')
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
                yield Row(reader.line_num, cells, is_comment, is_labelled)
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} cannot be read ({error}); look for an unclosed quotation mark"
        ) from None


def _delimiter(sample: list[str]) -> str:
    """The one under which the largest share of the cells are numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE):  # as Excel writes it
        return declared[1]

    sample = sample[max(next((k for k, line in enumerate(sample) if _holds_numbers(line)), 0) - 3, 0) :]

    def score(delimiter: str) -> float:
        rows = [row.cells for row in _rows(sample, delimiter) if not row.is_comment]
        rows = rows[len(rows) // 3 :]  # mostly below the titles and the header
        cells = [cell for row in rows for cell in row if cell]
        is_used = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return is_used * (1 + sum(map(is_number, cells)) / max(len(cells), 1))

    best = max(_DELIMITERS, key=score)
    return best if score(best) else "\t"


def _refuse_lone_commas(rows: list[Row], header: Row | None, start: int) -> None:
    """1,5 under a single name may be one number or two."""
    above, data = [row for row in rows if row.line < start], [row for row in rows if row.line >= start]
    could_be_one = all(len(row.cells) <= 2 and re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in data)
    if header is None and above and could_be_one and (row := next((x for x in data if len(x.cells) == 2), None)):
        raise ValueError(
            f"line {row.line}, column 1 is {','.join(row.cells)!r}, which may be one number or two; "
            "pass --decimal , for one, or --delimiter , for two"
        )


def _holds_numbers(line: str) -> bool:
    words = re.findall(r'[^\s;|,"]+', line)
    return not _COMMENT.match(line) and 2 * sum(map(is_number, words)) >= len(words) > 0


def _first(items: Iterator[T], is_data: Callable[[T], bool]) -> list[T]:
    """Enough to show the table, however long a preamble it has."""
    taken, count = [], 0
    for item in itertools.islice(items, _MOST_SAMPLE_LINES):
        taken.append(item)
        if (count := count + is_data(item)) >= max(_SAMPLE_LINES, len(taken) * 2 // 3):
            break
    return taken


def read_table(text: TextIO, hints: Hints) -> Loaded:
    sample = _first(filter(str.strip, text), _holds_numbers) or [""]
    text.seek(0)
    delimiter = _DELIMITER_NAMES.get(hints.delimiter or "", hints.delimiter) or _delimiter(sample)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter takes one character, or tab or space, not {delimiter!r}")
    if hints.decimal == delimiter == "," and not hints.delimiter and '"' not in "".join(sample):
        delimiter = " "
    rows = _rows(text, delimiter)
    top = _first(rows, lambda row: not row.is_comment and any(map(is_number, row.cells)))
    header, start = find_header(top, hints.header, delimiter)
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
    if len(kept) > 1 and any(labels) and not labels[kept[0]] and holds_row_labels(leading, kept[0]):
        _say(f"column {kept.pop(0) + 1} has no name and only labels the rows, so it is left out; name it to keep it")

    def place(batch: list[Row], k: int) -> str:
        line, j = batch[k // len(kept)].line, kept[k % len(kept)]
        doubt = " (pass --header if that line names the columns)" * (header is None and line == leading[0].line)
        return f"line {line}, column {j + 1}" + (f" ({labels[j]})" if labels[j] else "") + doubt

    numbers, data = (
        Numbers(hints.decimal, delimiter != ";"),
        itertools.chain(leading, (x for x in rows if not x.is_comment)),
    )
    while batch := list(itertools.islice(data, _BATCH_CELLS // width + 1)):
        numbers.add([cell for row in batch for cell in _kept_cells(row, kept, blank, width)], partial(place, batch))
    if header is None and may_be_header(leading):
        _say(f"line {leading[0].line} is read as data; pass --header if it names the columns")
    return Loaded(numbers.finish().reshape(-1, len(kept)), [names[j] for j in kept])


def _say(note: str) -> None:
    print("mrcqr:", note, file=sys.stderr)


def _kept_cells(row: Row, kept: list[int], blank: set[int], width: int) -> list[str]:
    if len(row.cells) == len(kept) == width:
        return row.cells
    cells = row.cells + [""] * (width - len(row.cells))
    if (stray := next((j for j in [*sorted(blank), *range(width, len(cells))] if cells[j]), None)) is not None:
        raise ValueError(
            f"line {row.line}, column {stray + 1} is {cells[stray][:40]!r}, outside the table's columns; delete it, "
            "or name the delimiter by --delimiter"
        )
    return [cells[j] for j in kept]
