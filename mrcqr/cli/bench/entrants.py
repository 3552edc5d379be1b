"""The columns of the table: each a way to factor one matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from ...plan import Plan
from .. import paper
from ..libraries import ArrayLibrary

DEFAULT, BY_HAND = "default", "CholQR2 by hand"
PAPERS_OPTIONS: dict[str, dict[str, Any]] = {
    name: {"method": "mrcqr", "precision": name} if name in paper.PRECISIONS else {"method": name}
    for name in paper.TOTAL_COLUMNS
}


class Entrant(NamedTuple):
    prepared: Callable[[Any], AbstractContextManager[Callable[[], Any]]]  # for A, a call that returns Q and R
    is_ours: bool = True


def on_the_vendors_route(library: ArrayLibrary, options: dict[str, Any]) -> dict[str, Any]:
    """Like for like: the paper's code is made of the vendor's routines."""
    return {**options, "kernels": "vendor"} if library.on_gpu else options


def with_a_plan(options: dict[str, Any], check: bool) -> Entrant:
    @contextmanager
    def prepared(a: Any) -> Iterator[Callable[[], Any]]:
        with Plan.like(a, **options) as plan:
            yield partial(plan.factor, a, out=tuple(plan.factor(a, check=check)), check=check)

    return Entrant(prepared)


def _peer(factor: Callable[[Any], Any]) -> Entrant:
    return Entrant(lambda a: nullcontext(partial(factor, a)), is_ours=False)


def _cholqr2(library: ArrayLibrary, a: Any) -> tuple[Any, Any]:
    """As a user would write it. It has no check, and fails from condition 1e8 on."""
    linalg = library.module.linalg
    first = linalg.cholesky(a.T @ a).T
    x = a @ linalg.inv(first)
    second = linalg.cholesky(x.T @ x).T
    return x @ linalg.inv(second), second @ first


def of_table_one(library: ArrayLibrary) -> dict[str, Entrant]:
    """The paper's five have no check, as in its code."""
    found = {name: with_a_plan(on_the_vendors_route(library, x), check=False) for name, x in PAPERS_OPTIONS.items()}
    found |= {DEFAULT: with_a_plan({}, check=True), library.qr_name: _peer(library.qr)}
    return found | {BY_HAND: _peer(partial(_cholqr2, library))} if library.on_gpu else found
