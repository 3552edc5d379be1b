"""The text files that Octave's `save` writes by default: each variable under lines like "# name: a"."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...backend import Array
from ...inputs.inspection import host_array
from ...options import require_memory
from .binary import chosen_matrix
from .text import Text

SIGNATURE = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
_KEYWORD = re.compile(r"[#%] (name|type|rows|columns|nnz|ndims): *(.*?)\s*")
_MATRIX = re.compile(r"(global )?(sparse )?(float )?(bool |complex |u?int\d+ )?(diagonal )?matrix")


class _Variable(NamedTuple):
    keywords: dict[str, str]
    lines: list[tuple[int, str]]

    @property
    def shape(self) -> tuple[int, ...]:
        try:
            if "ndims" in self.keywords:
                return tuple(map(int, self.lines[0][1].split()))
            return int(self.keywords["rows"]), int(self.keywords["columns"])
        except (KeyError, IndexError, ValueError):
            raise EOFError(f"the size of {self.keywords['name']} is missing") from None


def _variables(text: Text) -> Iterator[_Variable]:
    """Each is whole once the next has been asked for."""
    variable = _Variable({}, [])
    for line in text:
        if keyword := _KEYWORD.fullmatch(line):
            if keyword[1] == "name":
                yield (variable := _Variable({}, []))
            variable.keywords.setdefault(keyword[1], keyword[2])
        elif line.strip() and line[0] not in "#%":
            variable.lines.append((text.line, line))


def _entries(lines: list[tuple[int, str]], is_complex: bool) -> Array:
    """A complex one is written as (real,imaginary)."""

    def value(word: str) -> complex:
        parts = word.removeprefix("(").removesuffix(")").split(",") if is_complex else [word]
        numbers = [float("nan" if part == "NA" else part) for part in parts]
        return complex(*numbers) if is_complex else numbers[0]

    rows = [np.zeros(0, complex if is_complex else float)]
    for number, line in lines:
        try:
            rows.append(np.array([value(word) for word in line.split()]))
        except (ValueError, TypeError):
            raise ValueError(f"line {number} is {line.strip()[:60]!r}, which is not all numbers; correct it") from None
    return np.concatenate(rows)


def read_octave(text: Text, wanted: str | None) -> Any:
    matrices = [x for x in list(_variables(text)) if _MATRIX.fullmatch(x.keywords.get("type", ""))]
    by_name = {x.keywords["name"]: x for x in matrices}
    name = chosen_matrix({name: variable.shape for name, variable in by_name.items()}, wanted)
    if sum(x.keywords["name"] == name for x in matrices) > 1:
        raise ValueError(
            f"holds several matrices called {name}, in cells or structs; save one as a variable of its own"
        )
    keywords, lines = by_name[name]
    m, n = by_name[name].shape
    kind, by_columns = keywords["type"], "ndims" in keywords
    entries = _entries(lines[by_columns:], "complex" in kind)
    if "sparse" in kind:
        declared = 3 * int(keywords.get("nnz", 0))
    else:
        declared = min(m, n) if "diagonal" in kind else m * n
    if len(entries) != declared:
        raise EOFError(f"{name} should have {declared} numbers, and has {len(entries)}")
    entries = entries.astype(np.complex64 if "complex" in kind else np.float32) if "float" in kind else entries
    if "sparse" in kind:
        require_memory(8 * m, f"the declared {m} x {n} matrix", "check its size")
        rows, columns = (entries[k::3].real.astype(int) - 1 for k in range(2))
        return host_array(scipy.sparse.coo_array((entries[2::3], (rows, columns)), (m, n)), name)
    if "diagonal" in kind:
        return host_array(scipy.sparse.diags_array(entries, shape=(m, n)), name)
    return entries.reshape((m, n), order="F" if by_columns else "C")
