"""Cutting a table's lines into cells: the delimiter, quotation marks and comments."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

from ...backend import T
from .headers import Row, stands_for_a_value
from .hints import Hints
from .numbers import is_value
from .text import LONGEST_LINE, Text

_DELIMITERS = "\t;|, "  # the likeliest first, where several would do; a space stands for any white space
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_LINES = 200
_MOST_SAMPLE_LINES = 5000
_COMMENT = re.compile(r"\s*[#%](\s|$)")
_WORD = re.compile(r'[^\s;|,"]+')


def _without_comment(line: str, delimiter: str) -> str:
    """One that follows a number. The # of "Main St #4,12" or of "#N/A" starts none."""
    data, mark, rest = line.partition("#")
    if not mark or data.count('"') % 2:
        return line
    words, first = _WORD.findall(data), _WORD.match(mark + rest)
    if not (words and is_value(words[-1])) or (first and stands_for_a_value(first[0])):
        return line
    is_cell = delimiter != " " and data.rstrip(" ").endswith(delimiter)
    is_last = delimiter == " " or delimiter not in rest
    if rest[:1].isspace():  # "# note" needs less evidence than "#note"
        is_comment = is_last or not is_cell
    else:
        is_comment = is_last and not is_cell
    return data + "\n" if is_comment else line


def rows_of(lines: Iterable[str], delimiter: str, lines_before: int = 0) -> Iterator[Row]:
    """Empty ones have no cells."""
    is_comment = is_labelled = False

    def prepared() -> Iterator[str]:
        nonlocal is_comment, is_labelled
        for line in lines:
            is_comment = bool(comment := _COMMENT.match(line))
            if comment:
                line = line[comment.end() :].replace('"', "")
            else:
                line = _without_comment(line, delimiter).replace("\x1a", "")
            is_labelled = line.startswith('"') and not line.rstrip().endswith('"')
            yield line.replace("\t", " ").strip() + "\n" if delimiter == " " else line

    reader = csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = list(map(str.strip, raw))
            while cells and not cells[-1]:
                cells.pop()
            yield Row(lines_before + reader.line_num, cells, is_comment, is_labelled)
    except csv.Error as error:
        raise ValueError(
            f"line {lines_before + reader.line_num} cannot be read ({error}); look for an unclosed quotation mark"
        ) from None


def _holds_numbers(line: str) -> bool:
    words = _WORD.findall(line[:4096])
    return not _COMMENT.match(line) and 2 * sum(map(is_value, words)) >= len(words) > 0


def sample_of(items: Iterator[T], is_data: Callable[[T], bool], size: Callable[[T], int]) -> list[T]:
    """Enough to show the table, however long a preamble it has."""
    taken, count, characters = [], 0, 0
    for item in itertools.islice(items, _MOST_SAMPLE_LINES):
        taken.append(item)
        count, characters = count + is_data(item), characters + size(item)
        if count >= max(_SAMPLE_LINES, len(taken) * 2 // 3) or characters > 2 * LONGEST_LINE:
            break
    return taken


def _likeliest_delimiter(sample: list[str]) -> str:
    """The one under which the largest share of the cells are numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE):  # as Excel writes it
        return declared[1]

    sample = sample[max(next((k for k, line in enumerate(sample) if _holds_numbers(line)), 0) - 3, 0) :]

    def score(delimiter: str) -> float:
        if not any(mark in line for line in sample for mark in (" \t" if delimiter == " " else delimiter)):
            return 0
        rows = [row.cells for row in rows_of(sample, delimiter) if row.cells and not row.is_comment]
        rows = rows[len(rows) // 3 :]  # mostly below the titles and the header
        cells = [cell for row in rows for cell in row if cell]
        is_used = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return 1 + sum(map(is_value, cells)) / max(len(cells), 1) if is_used else 0

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else "\t"


def delimiter_of(text: Text, hints: Hints) -> str:
    sample = sample_of(filter(str.strip, text), _holds_numbers, len) or [""]
    text.rewind()
    delimiter = _DELIMITER_NAMES.get(hints.delimiter or "", hints.delimiter) or _likeliest_delimiter(sample)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter takes one character, or tab or space, not {delimiter!r}")
    are_decimal = hints.decimal == delimiter == "," and not hints.delimiter and '"' not in "".join(sample)
    return " " if are_decimal else delimiter
