"""Sums over the rows of tall matrices.

One gemm over a million rows may add them one after another, which float32 cannot afford and float64 barely can. So
short gemms are added up exactly by a kernel. What the gemms themselves lose is measured on a band, and where that is
too much a slower kernel takes their place.
"""

from __future__ import annotations

from typing import NamedTuple

from ...base.strided import Matrix, spans
from ..kernels.launch import Launcher, ceil_div
from ..kernels.module import THREADS
from ..kernels.variants import BAND_SHARE_BYTES
from ..runtime.layout import chunk_rows, exact_lanes, sum_lanes
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.driver import Call

_BAND_THREADS = 2**18  # enough to fill a GPU
_BAND_RUN = 8  # as in sums.cu


class Shares(NamedTuple):
    """`lanes` exact sums for each entry of a rows x columns result."""

    address: int
    rows: int
    columns: int
    lanes: int


def add_partials(kernels: Launcher, partials: int, count: int, to: Shares, first: bool) -> Call:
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


def add_exact_inner(kernels: Launcher, left: Matrix, right: Matrix, upper_only: bool, to: Shares, first: bool) -> Call:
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
    kernels: Launcher, x: Matrix, maxima: int, scratch: int, scratch_bytes: int, band: int, first: bool
) -> tuple[Call, Call]:
    n = x.columns
    runs = n if x.row_major else ceil_div(n, _BAND_RUN)
    lanes = min(ceil_div(x.rows, 32), ceil_div(_BAND_THREADS, runs), scratch_bytes // (BAND_SHARE_BYTES * n))
    lanes = lanes // 32 * 32 or lanes
    return (
        kernels.launch("band_shares", lanes * runs, x=x, maxima=maxima, shares=scratch, lanes=lanes),
        kernels.launch("add_band", 2 * n * THREADS, shares=scratch, lanes=lanes, band=band, first=first),
    )


def finish_sums(
    kernels: Launcher, of: Shares, row_major: bool, gram: bool, band: int, sum_error: int, out: int
) -> Call:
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


def finish_gram(kernels: Launcher, shares: int, count: int, sum_error: int, out: Matrix) -> Call:
    n = out.rows
    return kernels.launch(
        "finish_gram", 32 * n * n, shares=shares, count=count, n=n, sum_error=sum_error, out=out.address
    )


def charge_repeats(kernels: Launcher, sample: Matrix, gram: Matrix, sum_error: Matrix) -> Call:
    return kernels.launch(
        "charge_repeats", 32 * sample.columns, sample=sample, gram=gram.address, sum_error=sum_error.address
    )


class Band:
    """The diagonal and the superdiagonal of X^H X, exactly."""

    def __init__(self, work: Workspace, maxima: int = 0) -> None:
        self._work, self._maxima = work, maxima
        self.address = 0  # until something has been added

    def add(self, x: Matrix, scratch: int, scratch_bytes: int) -> Steps:
        work = self._work
        yield from add_band(work.kernels, x, self._maxima, scratch, scratch_bytes, work.at["band"], not self.address)
        self.address = work.at["band"]


class _Totals:
    """One rows x columns result in the making, as `lanes` shares."""

    def __init__(self, work: Workspace, rows: int, columns: int, address: int, lanes: int) -> None:
        self._work, self._rows, self._columns = work, rows, columns
        self._shares = Shares(address, rows, columns, lanes)
        self._row_major = False
        self._first = True

    def finish(self, out: int, gram: bool, band: int = 0, sum_error: int = 0) -> Steps:
        """Write the sum, column-major."""
        shares = self._shares._replace(lanes=0) if self._first else self._shares
        yield finish_sums(self._work.kernels, shares, self._row_major, gram, band, sum_error, out)


class Space(NamedTuple):
    address: int
    size: int


class Sums(_Totals):
    """Of partial results that lie in the workspace's scratch, or in half of a space of their own."""

    def __init__(self, work: Workspace, rows: int, columns: int, space: Space | None = None) -> None:
        self._size = rows * columns
        self._partials, room, totals = work.at["scratch"], work.layout.partial_bytes, work.at["sums"]
        if space is not None:
            room = space.size // 512 * 256
            self._partials, totals = space.address, space.address + room
        self.capacity = room // (self._size * work.dtype.itemsize)
        super().__init__(work, rows, columns, totals, sum_lanes(self._size, self.capacity))

    def add_partials(self, count: int) -> Steps:
        yield add_partials(self._work.kernels, self._partials, count, self._shares, self._first)
        self._first = False

    def add_inner(self, left: Matrix, right: Matrix) -> Steps:
        """Add left^H right."""
        self._row_major = left.row_major
        out = Matrix.packed(self._partials, self._rows, self._columns, left.itemsize, left.row_major)
        chunk = chunk_rows(self._columns)
        for start, stop in spans(left.rows, chunk * self.capacity):
            whole, rest = divmod(stop - start, chunk)
            if whole:
                first = (start, start + chunk)
                yield self._work.blas.inner_products(left.row_block(*first), right.row_block(*first), out, whole)
            if rest:
                last = out._replace(address=out.address + whole * self._size * out.itemsize)
                yield self._work.blas.gemm(
                    left.row_block(stop - rest, stop), right.row_block(stop - rest, stop), last, adjoint=True
                )
            yield from self.add_partials(whole + 1 if rest else whole)


class ExactSums(_Totals):
    _upper_only = False

    @staticmethod
    def in_workspace(work: Workspace, n: int) -> ExactSums:
        """For a Gram matrix."""
        lanes = exact_lanes(work.shape[0], n * n, work.dtype, work.layout.sizes["sums"])
        sums = ExactSums(work, n, n, work.at["sums"], lanes)
        sums._upper_only = True
        return sums

    def add_inner(self, left: Matrix, right: Matrix) -> Steps:
        """Add left^H right."""
        yield add_exact_inner(self._work.kernels, left, right, self._upper_only, self._shares, self._first)
        self._first = False
