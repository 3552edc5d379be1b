"""Launches of batched.cu."""

from __future__ import annotations

from typing import NamedTuple

from ...base.strided import Matrix
from ..vendor.driver import Call
from .launch import NOTHING, Kernels, whole_warps
from .module import MEMBER_THREADS
from .variants import condition_footprint, member_footprint

_COLUMN_LANES = 8  # as in reflectors.cuh
_ENTRIES_PER_THREAD = 32


class Members(NamedTuple):
    """As in reflectors.cuh."""

    first: Matrix = NOTHING
    step: int = 0


def _threads(member: Matrix) -> int:
    """A warp for a tiny member, and up to a full block."""
    entries = member.rows * member.columns
    wanted = max(min(_COLUMN_LANES * member.columns, entries // 2), entries // _ENTRIES_PER_THREAD, 1)
    return min(MEMBER_THREADS, whole_warps(wanted))


def flag_members(
    kernels: Kernels, count: int, a: Members, limit: float, remaining: int, spacing: int, flag: int
) -> Call:
    return kernels.in_blocks(
        "flag_members",
        blocks=count,
        threads=_threads(a.first),
        shared=0,
        a=a,
        limit=limit,
        remaining=remaining,
        spacing=spacing,
        flag=flag,
    )


def factor_members(kernels: Kernels, count: int, a: Members, last_rows: int, q: Members, r: Members) -> Call:
    dtype = kernels.module("factor_members").dtype
    leading, shared = member_footprint(a.first.rows, a.first.columns, dtype)
    return kernels.in_blocks(
        "factor_members",
        blocks=count,
        threads=_threads(a.first),
        shared=shared,
        a=a,
        last_rows=last_rows,
        leading=leading,
        q=q,
        r=r,
    )


def condition_of_members(kernels: Kernels, count: int, r: Members, worst: int) -> Call:
    dtype = kernels.module("condition_of_members").dtype
    leading, shared = condition_footprint(r.first.rows, r.first.columns, dtype)
    return kernels.in_blocks(
        "condition_of_members",
        blocks=count,
        threads=_threads(r.first),
        shared=shared,
        r=r,
        leading=leading,
        worst=worst,
    )
