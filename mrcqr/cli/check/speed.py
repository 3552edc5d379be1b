"""A few cells of `mrcqr bench`."""

from __future__ import annotations

from .. import paper
from ..bench import entrants, measure
from ..bench.report import papers_row
from .target import Target
from .worker import Failed


def of_a_shape(target: Target, shape: tuple[int, int]) -> dict[str, str]:
    """A row of the report's table."""
    library = target.library
    names = {entrants.DEFAULT: "mrcqr", library.qr_name: library.qr_name}
    names |= {"half": "mrcqr, by the paper's route"} if library.on_gpu else {}
    chosen = {name: entrant for name, entrant in entrants.of_table_one(library).items() if name in names}
    try:
        cells = measure.of_a_shape(library, shape, chosen, quick=False)
    except library.out_of_memory:
        return {"mrcqr": measure.NO_ROOM}
    row = {}
    for name, heading in names.items():
        time, failure = cells[name].milliseconds, cells[name].failure
        if failure not in (None, measure.NO_ROOM) and chosen[name].is_ours:
            raise Failed(f"{heading}: {failure}")
        row[heading] = failure or f"{time:.4g}"
    if (ours := cells[entrants.DEFAULT].milliseconds) and (theirs := cells[library.qr_name].milliseconds):
        row["times as fast"] = f"{theirs / ours:.2f}"
    if library.on_gpu and shape[0] == paper.ROWS:
        row["the paper's, on an H100"] = str(papers_row(shape[1])["half"])
    return row
