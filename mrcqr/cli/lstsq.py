"""`mrcqr lstsq`."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RankWarning
from ..inputs.streamed import with_columns
from ..solvers.lstsq import lstsq
from .formats.hints import Hints, find_column
from .formats.reading import name_of, read_columns


def run(
    file: Path,
    hints: Hints,
    target: str,
    weights: str | None,
    intercept: bool,
    ridge: float | None,
    standard_errors: bool,
    **options: Any,
) -> None:
    table, names, *_ = read_columns(file, hints)
    source = name_of(file)
    wanted = find_column(names, target, "--target")
    weighing = None if weights is None else find_column(names, weights, "--weights")
    others = [j for j in range(len(names)) if j not in (wanted, weighing)]
    terms = [names[j] for j in others]
    if intercept:
        terms.insert(0, "(intercept)")
    if not terms:
        raise InputError(
            f"{source} has no column besides {names[wanted]} to fit it with; add some, or pass --intercept"
        )

    w = None if weighing is None else with_columns(table, [weighing])[:, 0]
    with warnings.catch_warnings(record=True, action="always", category=RankWarning) as said:
        try:
            a, b = with_columns(table, others, intercept), with_columns(table, [wanted])[:, 0]
            penalties = [0] * intercept + [ridge or 0] * len(others)
            x, squares, rank, _ = fit = lstsq(a, b, weights=w, ridge=penalties, **options)
            columns = [x, fit.standard_errors] if standard_errors else [x]
        except InputError as error:
            if (refusal := error._refusal) is None:
                raise
            column = terms[refusal.column] if refusal.argument == "a" else names[wanted]
            raise refusal._replace(argument=source, column=column).error() from None

    cells = [[f"{number: .{np.finfo(x.dtype).precision}g}" for number in column] for column in columns]
    rooms = [max(map(len, column)) for column in (terms, *cells)]
    for row in zip(terms, *cells, strict=True):
        print("  ".join(map(str.ljust, row, rooms)).rstrip())
    notes = [f"{len(table)} rows, rank {rank} of {len(terms)}"]
    notes[0] += f", residual sum of squares {squares[0]:.6g}" if squares.size else ""
    if rank < len(terms) and not ridge:
        notes.append("some columns depend on others, so this is one of many equally good fits")
    for note in [*notes, *(_in_terms_of(terms, warning.message) for warning in said)]:
        print("mrcqr:", note, file=sys.stderr)


def _in_terms_of(terms: list[str], warning: Warning | str) -> str:
    if not isinstance(warning, RankWarning):
        return str(warning)
    small = warning._suspects.listed(terms.__getitem__)
    return f"{warning._suspects.in_words(small)}, which would spoil the fit; --ignore leaves a column out"
