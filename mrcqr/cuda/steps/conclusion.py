"""Our own kernels for the steps on a Gram matrix: a sketch's R, and all that follows a sweep's sums."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...base.dense import wide
from ...base.strided import Matrix
from ..kernels.launch import Launcher, ceil_div, whole_warps
from ..kernels.module import INVERSES_THREADS
from ..kernels.variants import CHOLESKY_THREADS, SHARE_BYTES, SKETCH_GRAM_THREADS
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from .accuracy import judge
from .source import Source
from .substitution import Solves
from .sweeps import add_shares, solve_gram


class Factors(NamedTuple):
    """Where a conclusion leaves its results. All are packed and column-major, and R may be of a narrower type."""

    r2: Matrix
    r2_inverse: Matrix
    r: Matrix
    r_inverse: int = 0  # its address, if there are solves


def sketch_triangle(work: Workspace, sketch: Matrix, out: Matrix) -> Steps:
    """From the sketch's Gram matrix, in twice the precision."""
    n, reals = sketch.columns, work.reals_per_entry
    side = 4 // reals  # as in sketch_gram.cu
    squares, places = ceil_div(n, side), {"gram": work.at["precise"], "scales": work.at["sketch_scales"]}
    yield "sketch qr"
    yield work.kernels.in_blocks(
        "sketch_gram",
        blocks=squares * (squares + 1) // 2,
        threads=SKETCH_GRAM_THREADS,
        shared=SKETCH_GRAM_THREADS * side * side * reals * SHARE_BYTES,
        sketch=sketch,
        **places,
    )
    two_rows = 2 * whole_warps(n) * 2 * work.dtype.itemsize
    yield work.kernels.in_blocks(
        "sketch_cholesky", blocks=1, threads=CHOLESKY_THREADS, shared=two_rows, n=n, r=out.address, **places
    )


def conclude(
    work: Workspace, kernels: Launcher, gram: Matrix, solves: Sequence[Matrix], sum_error: int, factors: Factors
) -> Steps:
    """In the type of these kernels. The accuracy check goes to the record."""
    r2, r2_inverse, r, r_inverse = factors
    n, size = gram.rows, wide(work.dtype).itemsize
    common = {"rows": work.at["precise"], "r2": r2.address}
    yield "small steps"
    yield kernels.in_blocks(
        "cholesky",
        blocks=1,
        threads=CHOLESKY_THREADS,
        shared=2 * whole_warps(n) * size,
        gram=gram.address,
        n=n,
        **common,
    )
    yield kernels.in_blocks(
        "inverses",
        blocks=n,
        threads=INVERSES_THREADS,
        shared=3 * n * size,
        solves=Solves.of(solves),
        r2_inverse=r2_inverse.address,
        r=r,
        r_inverse=r_inverse,
        **common,
    )
    inverses = {r: r_inverse, r2: r2_inverse.address}
    yield judge(kernels, r2, r if solves else r2, inverses, sum_error, work.at["judge"], work.at["record"])


def in_double(work: Workspace, index: int) -> Matrix:
    """The Gram matrix, R2, its inverse and the errors of the sums, for a pass in double precision."""
    n, size = work.shape[1], 2 * work.dtype.itemsize
    return Matrix.packed(work.at["in_double"] + index * n * n * size, n, n, size)


def pass_in_double(work: Workspace, a: Source, r: Matrix) -> Steps:
    """For a matrix in single precision. Only R is rounded to that."""
    gram, r2, r2_inverse, sum_error = (in_double(work, index) for index in range(4))
    yield "gram"
    yield solve_gram(work, a.input(work, 0, work.shape[0]), (), measured=True)
    yield add_shares(work, work.double_kernels, sum_error.address, gram)
    yield from conclude(work, work.double_kernels, gram, (), sum_error.address, Factors(r2, r2_inverse, r))
