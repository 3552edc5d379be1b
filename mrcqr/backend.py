"""The protocols that the algorithms are written against.

`Backend` offers whole sweeps over the tall matrix and n x n steps. Its small matrices (`S`) live where the
backend computes, so only `fetch`, `magnitudes` and reading a verdict make the host wait for a device.
`Arrays` carries one call's operands to the device and back.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .options import Options

Array = NDArray[Any]
DType = np.dtype[Any]
# A NumPy array, or its counterpart on a device: `shape`, `strides`, `dtype` and indexing of a stack's matrices.
Operand = Any
S = TypeVar("S")
T = TypeVar("T")
# How a Gram matrix is added up: as usual; as usual, with a sample of its errors; or with no error, more slowly.
Summation = Literal["plain", "measured", "exact"]

WAITS = "this call waits for the GPU; only plan.factor(a, out=..., check=False) can be captured"


class SketchSpec(NamedTuple):
    """Names one random sketching operator. Equal specs give equal bits."""

    kind: str  # "rows", "srtt", "sparse" or "multisketch"
    precision: str | None  # of the SRTT
    rows: int
    key: int
    buckets: int = 0  # rows of the multisketch's CountSketch
    as_published: bool = False  # the paper's SRTT, unscaled and of real parts alone: for the benchmarks
    total_rows: int = 0  # that a sample is taken from
    first_row: int = 0  # of those, the first that this shard holds

    def for_shard(self, index: int, first_row: int) -> SketchSpec:
        """The spec for one block of rows; the sum of the blocks' sketches is a sketch of the whole."""
        if self.kind == "rows":
            return self._replace(first_row=first_row)
        return self._replace(key=int(np.random.SeedSequence([self.key, index]).generate_state(1, np.uint64)[0] >> 1))


class Perturbation(NamedTuple):
    """A few entries to add to the matrix, sorted by row, no two in one row."""

    rows: Array
    columns: Array
    values: Array

    def within(self, start: int, stop: int) -> Perturbation:
        """The entries in these rows, counted from `start`."""
        first, last = self.rows.searchsorted((start, stop))
        return Perturbation(self.rows[first:last] - start, self.columns[first:last], self.values[first:last])


@dataclass(slots=True, eq=False)
class Tall(Generic[S]):
    """The matrix X = (A diag(scales) + perturbation) solves[0]^-1 solves[1]^-1 ..., described and not stored.

    A backend may keep X between sweeps or recompute it, to the same bits. A stays intact until Q is written, so
    every fallback can start again from it, in place too.
    """

    scales: Array | None = None
    perturbation: Perturbation | None = None
    solves: tuple[S, ...] = ()

    def __setstate__(self, state: dict[str, Any] | tuple[None, dict[str, Any]]) -> None:
        """A pickled lazy Q holds one; earlier ones had another name for a field, and at first no slots."""
        for name, value in (state[1] if isinstance(state, tuple) else state).items():
            setattr(self, "perturbation" if name == "nudge" else name, value)

    def solved(self, triangle: S) -> Tall[S]:
        """X triangle^-1."""
        return Tall(self.scales, self.perturbation, (*self.solves, triangle))

    def unsolved(self) -> Tall[S]:
        return Tall(self.scales, self.perturbation)

    def steps_after(self, earlier: Tall[S] | None) -> tuple[S, ...] | None:
        """The solves that turn `earlier` into this matrix, or None if none do."""
        if earlier is None or earlier.scales is not self.scales or earlier.perturbation is not self.perturbation:
            return None
        done = len(earlier.solves)
        if done > len(self.solves) or any(a is not b for a, b in zip(earlier.solves, self.solves, strict=False)):
            return None
        return self.solves[done:]

    def for_rows(self, start: int, stop: int) -> Tall[S]:
        return Tall(self.scales, self.perturbation and self.perturbation.within(start, stop), self.solves)


class Gram(NamedTuple, Generic[S]):
    matrix: S  # of which the upper triangle counts
    sum_error: S | None  # if measured: 2 x n, the errors that the sums made on the diagonal and next to it


class Audit(NamedTuple, Generic[S]):
    """A Q that has been formed and looked at, though not yet handed over."""

    gram: S  # Q^H Q, summed exactly
    residuals: S  # 1 x n: the squares of |a_j - Q r_j| / |r_j|


class Verdict(NamedTuple):
    """What the last Cholesky factor R2 and the whole R say about a factorization. NaN marks a breakdown."""

    condition: float  # of R2 with equilibrated columns
    amplification: float  # the square of that R2's inverse's norm: what the Gram matrix's errors grow by in Q^H Q
    sum_error: float  # the norm of those errors, as far as they were measured
    norm_ratio: float  # R2's largest column norm, over its smallest if that is below 1: decides the residual
    smallest: float  # the extremes among the largest entries of R's columns: reveal underflow and overflow
    largest: float
    condition_of_a: Callable[[bool], float]  # the argument asks for equilibrated columns


class StackVerdict(NamedTuple):
    condition: float  # the worst matrix's
    unusual: int | None  # the number of the first matrix that holds NaN, Inf or entries close to overflow


class Backend(Protocol[S]):
    """The operations on one shape of matrix, applied to the operands last bound."""

    shape: tuple[int, int]
    dtype: DType
    on_host: bool  # looking at a small matrix costs no wait
    is_capturing: bool  # the call in progress is going into a CUDA graph
    default_sketch: str
    lowest_precision: str  # the cheapest SRTT worth trying at this shape

    @property
    def workspace_bytes(self) -> int: ...

    @property
    def kernels(self) -> str | None:
        """A GPU's route: "vendor" or "fused"."""

    @property
    def is_in_a_graph(self) -> bool:
        """Whether a captured call may still be replayed."""

    @property
    def needs_blocks(self) -> bool:
        """Whether Householder QR must go by row blocks."""

    def is_small(self, options: Options) -> bool:
        """Whether this shape is too small to repay the fixed costs of Cholesky-QR."""

    def session(self, like: object, stream: object, no_capture: str | None = WAITS) -> AbstractContextManager[Arrays]:
        """Bracket one call. Results take the array type of `like`. `no_capture` is None if a graph may hold it."""

    def bind(
        self, parts: Sequence[Operand], q: Operand | None, check: bool, q_is_new: bool = False
    ) -> AbstractContextManager[None]:
        """Work on A, given as blocks of columns, and write to `q`, which may be A itself.

        A call that is refused leaves `q` as it was, unless that is new and so holds nothing of the caller's.
        """

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        """Make now what the first call would make. It starts with one of these draws, the likeliest first.

        `like` is an array or a device of the caller's library, if one is known.
        """

    def close(self) -> None: ...

    def repeat(self, spec: SketchSpec, r: Operand) -> Callable[[], Verdict] | None:
        """An unchecked call's steps depend on its draw and its operands alone.

        Run them again, up to storing R, if a backend remembers them; otherwise return None, and it may take note.
        """

    def factor_batched(
        self, a: Operand, q: Operand | None, r: Operand, check: bool
    ) -> Callable[[], StackVerdict] | int | None:
        """Start on a whole stack at once, if a backend can; calling the result waits for it.

        A checked call that finds an unusual matrix returns its number instead, and has written nothing.
        """

    # Sweeps over the tall matrix.

    def sketch(self, x: Tall[S], spec: SketchSpec) -> S:
        """The sketch of X, which has no perturbation and no solves. Norms are kept in expectation."""

    def gram(self, x: Tall[S], summation: Summation = "plain") -> Gram[S]:
        """X^H X."""

    def multiply(self, x: Tall[S], factor: S | None, triangular: bool) -> None:
        """Write X factor, or X alone, to Q."""

    def reflect(self, x: Tall[S], blocked: bool) -> S:
        """R by Householder reflections, over a tree of row blocks if `blocked`. Q is not touched."""

    def audit(self, r: S, rotation: S | None) -> Audit[S] | None:
        """Measure the Q of the last `reflect`, times `rotation`, against A. None if it is simply LAPACK's.

        A stays intact; a Q that is not A may be written.
        """

    def expand(self, rotation: S | None) -> None:
        """Write the Q of the last `reflect`, times `rotation`."""

    def magnitudes(self) -> Array:
        """The largest real or imaginary magnitude in each column of A; not finite where the column is not."""

    # Small steps.

    def triangle(self, sketch: S) -> S:
        """The R factor of a sketch, with a non-negative diagonal."""

    def charge_repeats(self, gram: Gram[S], sample: S) -> None:
        """Raise the measured errors by what columns that repeat their values, in this sample of rows, may hide."""

    def conclude(self, gram: Gram[S], solves: Sequence[S]) -> tuple[S, S, Callable[[], Verdict]] | None:
        """`cholesky`, the `product` of its R2 and the solves, and `judge`, if a backend has them as one step."""

    def cholesky(self, gram: S, shift: float) -> S:
        """The upper factor of `gram` with its diagonal times 1 + shift. NaN after a breakdown. Uses `gram` up."""

    def invert(self, triangle: S) -> S: ...

    def product(self, left: S, right: S) -> S:
        """The product of two upper triangles with real diagonals, exactly such a triangle itself."""

    def judge(self, r2: S | None, r: S, sum_error: S | None = None) -> Callable[[], Verdict]:
        """Start the verdict; calling the result waits for it."""

    def worst_error(self, audit: Audit[S]) -> Callable[[], float]:
        """Start on the larger of the two errors that the promise bounds; calling the result waits for it."""

    def store(self, small: S, out: Operand) -> None: ...

    def fetch(self, small: S) -> Array: ...

    def send(self, array: Array) -> S: ...

    def once(self, compute: Callable[[], T]) -> T:
        """Run a computation on the host so that all processes get the same bits."""


class Arrays(Protocol):
    """One call's view of the caller's arrays, and the tall products that the solvers need."""

    def read(self, array: object, name: str) -> Operand:
        """The caller's array, or an operand from `source`."""

    def source(self, array: object, name: str) -> Operand:
        """`read` for a matrix that is to be factored, which a GPU too can leave in a half type."""

    def writable(self, array: object, name: str) -> Operand: ...

    def weights(self, array: object, lift: Callable[[Array], Array]) -> Operand:
        """Row weights, checked and times 2^lift(each matrix's largest), in the form that `weighted` takes."""

    def weighted(self, operand: Operand, weights: Operand) -> Operand:
        """For `bind` alone: each row times the root of its weight, with no copy."""

    def overlap(self, first: Operand, second: Operand) -> bool: ...

    def same(self, first: Operand, second: Operand) -> bool:
        """Whether the two are one matrix in one place."""

    def empty(self, shape: tuple[int, ...], row_major: bool) -> Operand: ...

    def export(self, operand: Operand) -> Any:
        """An operand from `empty`, `upload` or `writable`, as the caller's kind of array."""

    def upload(self, array: Array, dtype: DType | None = None) -> Operand:
        """In the working type, unless another is named."""

    def download(self, operand: Operand) -> Array: ...

    def copy(self, source: Operand, spare: int = 0) -> Operand:
        """With so many columns of zeros after it."""

    def inner(self, left: Operand, right: Operand) -> Array:
        """left^H right on the host, summed exactly."""

    def matmul(self, left: Operand, right: Operand, adjoint: bool) -> Operand:
        """left right, or left^H right."""

    def accumulate(self, target: Operand, tall: Operand, small: Array) -> None:
        """target += tall small."""

    def substitute(self, target: Operand, triangle: Array) -> None:
        """target = target triangle^-1."""
