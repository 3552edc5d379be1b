"""Launches of substitute.cu, solve_gram.cu and solve_multiply.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...base.strided import Matrix
from ..vendor.driver import Call, Traits
from .launch import NOTHING, Kernels, ceil_div
from .variants import TILE_ROWS, Variant

_RESERVED_SHARED = 1024  # for each block, by the driver


class Input(NamedTuple):
    """As in tile.cuh."""

    a: Matrix
    b: Matrix = NOTHING
    minus: Matrix = NOTHING
    scales: int = 0
    perturbation: int = 0
    perturbed_entries: int = 0
    first_row: int = 0
    first_column: int = 0


class Solves(NamedTuple):
    """As in common.cuh."""

    first: int
    second: int
    third: int
    total: int
    leading: int

    @staticmethod
    def of(triangles: Sequence[Matrix]) -> Solves:
        first, second, third = [triangle.address for triangle in triangles] + [0] * (3 - len(triangles))
        return Solves(first, second, third, len(triangles), triangles[0].leading if triangles else 0)


def blocks_for(rows: int, variant: Variant, shared: int, traits: Traits) -> int:
    """As many as can run at once, each of which takes every so many tiles."""
    resident = min(variant.resident, traits.shared_per_multiprocessor // (shared + _RESERVED_SHARED))
    return min(ceil_div(rows, TILE_ROWS), traits.multiprocessors * max(resident, 1))


def _sweep(
    kernels: Kernels,
    name: str,
    rows: Input,
    solves: Sequence[Matrix],
    triangles: int = 0,
    squares: int = 0,
    blocks: int = 0,
    /,
    **arguments: Any,
) -> Call:
    _, dtype, variant = kernels.module(name)
    assert variant is not None
    if solves:  # which take turns in one place
        triangles += 1
    shared = variant.shared_bytes(dtype, triangles, squares)
    blocks = blocks or blocks_for(rows.a.rows, variant, shared, kernels.traits)
    return kernels.in_blocks(
        name, blocks=blocks, threads=variant.threads, shared=shared, input=rows, solves=Solves.of(solves), **arguments
    )


def substitute(kernels: Kernels, rows: Input, solves: Sequence[Matrix], out: Matrix) -> Call:
    return _sweep(kernels, "substitute", rows, solves, out=out)


def solve_gram(
    kernels: Kernels, rows: Input, solves: Sequence[Matrix], shares: int, count: int, measured: bool, first: bool = True
) -> Call:
    return _sweep(kernels, "solve_gram", rows, solves, 0, 0, count, measured=measured, first=first, shares=shares)


def solve_multiply(
    kernels: Kernels,
    rows: Input,
    solves: Sequence[Matrix],
    out: Matrix,
    factor: Matrix = NOTHING,
    triangular: bool = True,
) -> Call:
    """With no factor, `out` is X itself."""
    triangles, squares = (1, 0) if triangular else (0, 1)  # the factor's room in shared memory
    return _sweep(
        kernels, "solve_multiply", rows, solves, triangles, squares, factor=factor, triangular=triangular, out=out
    )
