"""The launch of conclude.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...base.strided import Matrix
from ..vendor.driver import Call
from .launch import Kernels
from .module import THREADS
from .sweeps import Solves
from .variants import conclusion_footprint


class Factors(NamedTuple):
    """Where the results go."""

    r2: int
    r2_inverse: int
    r: int


def conclude(
    kernels: Kernels, gram: Matrix, solves: Sequence[Matrix], sum_error: int, out: Factors, record: int
) -> Call:
    leading, shared = conclusion_footprint(gram.rows, kernels.module("conclude").dtype)
    return kernels.in_blocks(
        "conclude",
        blocks=6,
        threads=THREADS,
        shared=shared,
        gram=gram.address,
        n=gram.rows,
        solves=Solves.of(solves),
        sum_error=sum_error,
        leading=leading,
        r2=out.r2,
        r2_inverse=out.r2_inverse,
        r=out.r,
        record=record,
    )
