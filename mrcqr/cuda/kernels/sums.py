"""Launches of sums.cu."""

from __future__ import annotations

from typing import NamedTuple

from ...base.strided import Matrix
from ..vendor.driver import Call
from .launch import Kernels, ceil_div
from .module import THREADS
from .variants import BAND_SHARE_BYTES

_BAND_THREADS = 2**18  # enough to fill a GPU


class Shares(NamedTuple):
    """`lanes` exact sums for each entry of a rows x columns result."""

    address: int
    rows: int
    columns: int
    lanes: int


def add_partials(kernels: Kernels, partials: int, count: int, to: Shares, first: bool) -> Call:
    size = to.rows * to.columns
    return kernels.launch(
        "add_partials",
        to.lanes * size,
        partials=partials,
        count=count,
        size=size,
        sums=to.address,
        lanes=to.lanes,
        first=first,
    )


def add_exact_inner(kernels: Kernels, left: Matrix, right: Matrix, upper_only: bool, to: Shares, first: bool) -> Call:
    threads = to.lanes * ceil_div(left.columns, 2) * ceil_div(right.columns, 2)
    return kernels.launch(
        "add_exact_inner",
        threads,
        left=left,
        right=right,
        upper_only=upper_only,
        sums=to.address,
        lanes=to.lanes,
        first=first,
    )


def add_band(
    kernels: Kernels, x: Matrix, maxima: int, scratch: int, scratch_bytes: int, band: int, first: bool
) -> tuple[Call, Call]:
    n = x.columns
    lanes = min(ceil_div(x.rows, 32), ceil_div(_BAND_THREADS, n), scratch_bytes // (BAND_SHARE_BYTES * n))
    lanes = lanes // 32 * 32 or lanes
    return (
        kernels.launch("band_shares", lanes * n, x=x, maxima=maxima, shares=scratch, lanes=lanes),
        kernels.launch("add_band", 2 * n * THREADS, shares=scratch, lanes=lanes, band=band, first=first),
    )


def finish_sums(kernels: Kernels, of: Shares, row_major: bool, gram: bool, band: int, sum_error: int, out: int) -> Call:
    return kernels.launch(
        "finish_sums",
        of.rows * of.columns,
        sums=of.address,
        lanes=of.lanes,
        rows=of.rows,
        columns=of.columns,
        row_major=row_major,
        gram=gram,
        band=band,
        sum_error=sum_error,
        out=out,
    )


def finish_gram(kernels: Kernels, shares: int, count: int, sum_error: int, out: Matrix) -> Call:
    n = out.rows
    return kernels.launch(
        "finish_gram", 32 * n * n, shares=shares, count=count, n=n, sum_error=sum_error, out=out.address
    )


def charge_repeats(kernels: Kernels, sample: Matrix, gram: Matrix, sum_error: Matrix) -> Call:
    return kernels.launch(
        "charge_repeats", 32 * sample.columns, sample=sample, gram=gram.address, sum_error=sum_error.address
    )
