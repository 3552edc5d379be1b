"""The protocols that the algorithms are written against, and the values that pass through them.

`Sweeps`      the reads of the tall matrix
`SmallSteps`  steps on n x n matrices; with `Sweeps`, all that a method sees
`Backend`     `Sweeps` with their operands and lifetime, for the engine
`GpuCalls`    graph capture, replay and batched launches
`Transport`   the caller's arrays, on their way to a device and back
`Products`    the solvers' tall products
`Projector`   block Gram-Schmidt's sweeps, with their small steps

Small matrices (`S`) live where the backend computes, so only `fetch`, `magnitudes` and reading an `Accuracy` make the
host wait for a device. docs/architecture.md says how to add a backend.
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
# From each matrix's largest weight and its number of positive ones, the power of two to multiply them by.
Lift = Callable[[Array, Array], Array]


class Job(NamedTuple):
    """What a call asks for, apart from its options."""

    name: str  # of the public function
    shape: tuple[int, int]  # of one matrix, or of this process's rows of it
    dtype: DType
    stack: int | None = None  # the number of matrices, if it is a stack
    place: str = "memory"  # the host's; or "gpu", "store" for sparse or stored input, or Dask's "chunks"
    rhs: int = 0  # right-hand sides
    has_ridge: bool = False
    all_rows: int | None = None  # of all ranks, if there are any
    may_be_unchecked: bool = False


class Route(NamedTuple):
    """How a job runs. engine/routes.py decides it, and says what each choice means."""

    job: Job
    options: Options
    backend: str  # "cpu", "cuda" or "dask". Under MPI it is that of this rank
    shape: tuple[int, int]  # that the engine factors: A, and the right-hand sides that go with it at once
    whole: tuple[int, int]  # the same across all ranks
    method: str = "auto"
    is_direct: bool = False  # the function first tries on the host, with no engine
    is_small: bool = False  # the engine first tries that short cut too
    is_lone_fit: bool = False  # a direct `lstsq` of one tall matrix on the CPU, with no ridge and few right-hand sides
    is_transposed: bool = False  # a wide A goes by its transpose, which is what the rest of an `svd` route describes
    is_batched: bool = False
    is_iterated: bool = False  # iterated Cholesky-QR is tried first, and `method` is only its fallback
    sides: str = "together"  # or in "groups", or "projected"
    gathers: bool = False  # Dask's Householder QR brings the whole matrix into this process
    compiled: Any = None  # the CPU's compiled Householder QR for this shape and type, if it has one
    iteration: Any = None  # the CPU's compiled iterated Cholesky-QR, if the route is iterated
    sketch: str = "sparse"  # of all rows, unless the options name one
    lowest_precision: str = "single"  # the cheapest SRTT worth trying
    # On a GPU:
    sketches: tuple[SketchSpec, ...] = ()  # all that the method may ask for
    fused: Any = None  # which of our own kernels run; None is the vendor route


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


class Accuracy(NamedTuple):
    """What the last Cholesky factor R2 and the whole R say about a factorization. NaN marks a breakdown."""

    condition: float  # of R2 with equilibrated columns
    amplification: float  # the square of that R2's inverse's norm: what the Gram matrix's errors grow by in Q^H Q
    sum_error: float  # the norm of those errors, as far as they were measured
    norm_ratio: float  # R2's largest column norm, over its smallest if that is below 1: decides the residual
    smallest: float  # the extremes among the largest entries of R's columns: reveal underflow and overflow
    largest: float
    condition_of_a: Callable[..., float]  # takes equilibrated=True for that of A with unit columns


class StackAccuracy(NamedTuple):
    condition: float  # the worst matrix's
    unusual: int | None  # the number of the first matrix that holds NaN, Inf or entries close to overflow
    passes: int  # the most that any took, or 0 for Householder QR


class Progress(NamedTuple):
    """What the steps of block Gram-Schmidt say so far.

    A step's excess is the sum of cot^2 over X's columns, of each one's angle to the span of V and the other columns. It
    is what the step amplifies rounding errors by, and NaN if the step was refused.
    """

    excess: float  # of the last step
    loss: float  # an estimate of the Frobenius norm of [V Q]^H Q - [0; I], once Q has been audited
    first_excess: float


class Sweeps(Protocol[S]):
    """The sweeps over a tall matrix A of one shape, and over the Q that is bound with it."""

    shape: tuple[int, int]
    dtype: DType

    def sketch(self, x: Tall[S], spec: SketchSpec) -> S:
        """The sketch of X, which has no perturbation and no solves. Norms are kept in expectation."""

    def gram(self, x: Tall[S], summation: Summation = "plain") -> Gram[S]:
        """X^H X."""

    def multiply(self, x: Tall[S], factor: S | None, triangular: bool = True) -> None:
        """Write X factor, or X alone, to Q."""

    def conclude_and_multiply(
        self, x: Tall[S], gram: Gram[S], exact: bool
    ) -> tuple[S, S, Callable[[], Accuracy], bool] | None:
        """`SmallSteps.conclude`, and whether Q = X R2^-1 is being written, as it is if the check passes.

        For a device that can judge for itself, and so need not stand idle while the host does. Others return None.
        """
        return None

    def pass_in_double(self) -> tuple[S, Callable[[], Accuracy], bool] | None:
        """Cholesky-QR of a single-precision A in double precision: R, its accuracy check, and whether that passed.

        If it did, Q is being written. This is for a device that sums as fast in double precision. Others return None.
        """
        return None

    def magnitudes(self) -> Array:
        """The largest real or imaginary magnitude in each column of A; not finite where the column is not."""

    @property
    def needs_blocks(self) -> bool:
        """Whether Householder QR must go by row blocks."""

    def reflect(self, x: Tall[S], blocked: bool = False) -> S:
        """R by Householder reflections, over a tree of row blocks if `blocked`. Q is not touched."""

    def audit(self, r: S, rotation: S | None) -> Audit[S] | None:
        """Measure the Q of the last `reflect`, times `rotation`, against A. None if it is simply LAPACK's.

        A stays intact; a Q that is not A may be written.
        """

    def expand(self, rotation: S | None) -> None:
        """Write the Q of the last `reflect`, times `rotation`."""


class SmallSteps(Protocol[S]):
    """The steps on sketches and n x n matrices. `HostSteps` has them all for NumPy arrays."""

    on_host: bool  # looking at a small matrix costs no wait

    def triangle(self, sketch: S) -> S:
        """The R factor of a sketch, with a non-negative diagonal."""

    def quick_triangle(self, sketch: S) -> S:
        """The same if the sketch has full rank. If not, it shows that, but perhaps not which columns are the cause."""
        return self.triangle(sketch)

    def cholesky(self, gram: S, shift: float = 0.0) -> S:
        """The upper factor of `gram` with its diagonal times 1 + shift. NaN after a breakdown. Uses `gram` up."""

    def invert(self, triangle: S) -> S:
        """NaN if it is singular."""

    def product(self, left: S, right: S) -> S:
        """The product of two upper triangles with real diagonals, exactly such a triangle itself."""

    def judge(self, r2: S | None, r: S, sum_error: S | None = None) -> Callable[[], Accuracy]:
        """Start the accuracy check; calling the result waits for it."""

    def conclude(self, gram: Gram[S], solves: Sequence[S]) -> tuple[S, S, Callable[[], Accuracy]]:
        """All that follows a Gram matrix: its Cholesky factor R2, R = R2 ... solves[0], and their accuracy check."""
        r = r2 = self.cholesky(gram.matrix)
        for triangle in reversed(solves):
            r = self.product(r, triangle)
        return r2, r, self.judge(r2, r, gram.sum_error)

    def charge_repeats(self, gram: Gram[S], sample: S) -> None:
        """Raise the measured errors by what columns that repeat their values, in this sample of rows, may hide."""

    def worst_error(self, audit: Audit[S]) -> Callable[[], float]:
        """Start on the larger of the two errors that the accuracy guarantee bounds; calling the result waits for it."""

    def store(self, small: S, out: Operand) -> None:
        """Into one of the call's results."""

    def fetch(self, small: S) -> Array:
        """To the host."""

    def fetch_all(self, smalls: Sequence[S]) -> list[Array]:
        """For one wait."""
        return [self.fetch(small) for small in smalls]

    def send(self, array: Array) -> S:
        """From the host."""

    def once(self, compute: Callable[[], T]) -> T:
        """Run a computation on the host so that all processes get the same bits."""
        return compute()


class Backend(Sweeps[S], Protocol[S]):
    """Where the rows live. A subclass writes the sweeps, `session` and `bind`; the rest has defaults."""

    steps: SmallSteps[S]

    def session(self, like: object, stream: object) -> AbstractContextManager[Arrays]:
        """Bracket one call. Results take the array type of `like`."""

    def bind(
        self, parts: Sequence[Operand], q: Operand | None, check: bool = True, q_is_new: bool = False
    ) -> AbstractContextManager[object]:
        """Work on A, given as blocks of columns, and write to `q`, which may be A itself.

        A call that is refused leaves `q` as it was, unless that is new and so holds nothing of the caller's.
        """

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        """Make now what the first call would make. It starts with one of these sketches, the likeliest first.

        `like` is an array or a device of the caller's library, if one is known.
        """
        return

    def close(self) -> None:
        """Release what `prepare` and the calls have made."""
        return

    @property
    def workspace_bytes(self) -> int:
        return 0

    @property
    def place(self) -> str:
        """Where this process computes: "cpu" or "cuda:N"."""
        return "cpu"

    @property
    def kernels(self) -> str | None:
        """For the report: "vendor" or "fused" where the sweeps run on a GPU."""
        return None


class Projector(Protocol):
    """Block Gram-Schmidt against one basis V. Each of `step` and `finish` reads V once."""

    kernels: str | None  # for the report

    def step(self, x: Operand, y: Operand | None) -> None:
        """Write y = (x - V c) r^-1 by the last step's update; with no y, this is the first and y stands for x.

        Then find the next update from [V y]^H y. One that cannot be trusted is refused, and changes nothing.
        """

    def finish(self, x: Operand, y: Operand) -> None:
        """Write y likewise, and audit it."""

    def progress(self, waits: bool) -> Callable[[], Progress]:
        """Calling the result waits, if this did not."""

    def factors(self) -> Array:
        """c over r, of all updates together, on the host."""

    def store(self, c: Operand, r: Operand) -> None:
        """Into the call's results."""


class GpuCalls(Protocol):
    """What only a backend on a single GPU can do."""

    @property
    def is_capturing(self) -> bool:
        """Whether the call in progress is going into a CUDA graph."""

    @property
    def is_in_a_graph(self) -> bool:
        """Whether a captured call may still be replayed."""

    def session(self, like: object, stream: object, no_capture: str | None = ...) -> AbstractContextManager[Arrays]:
        """`no_capture` says why a graph cannot hold this call, and is None if one can."""

    def releasing(self, verify: Callable[[], None] | None) -> Callable[[], None] | None:
        """The `verify` of the call in progress, which also waits for that call and makes the plan drop its arrays."""

    def report_to(self, status: Operand) -> None:
        """Clear this int32 of the session, and have each accuracy check of the call that fails set it to 1."""

    def repeat(self, spec: SketchSpec | None, r: Operand) -> Callable[[], Accuracy] | None:
        """An unchecked call's steps depend on its sketch and its operands alone.

        Run them again, up to storing R, if they have been recorded; otherwise return None, and start recording.
        """

    @property
    def has_pass_in_double(self) -> bool:
        """For the matrix that is bound. An unchecked call has it only if a repair follows."""

    def finish_unchecked(self, r: Operand | None) -> Callable[[], Accuracy] | None:
        """After an unchecked call has stored R: enqueue its repair, if it can have one, and return its check."""

    def factor_batched(
        self, a: Operand, q: Operand | None, r: Operand, check: bool = True
    ) -> Callable[[], StackAccuracy] | int | None:
        """Start on a whole stack at once; calling the result waits for it. None if its matrices are too large.

        A checked call that finds an unusual matrix returns its number instead, and has written nothing.
        """

    def enqueue_batched(self, a: Operand, q: Operand | None, r: Operand) -> None:
        """`factor_batched` for a caller that wants no report and no accuracy check, and has asked `factors_stacks`."""

    def factors_stacks(self, *stacks: Operand | None, axes: int) -> bool:
        """Whether the matrices along so many leading axes of these arrays can go all at once."""

    def factor_parts(self, parts: Sequence[Operand], weights: Operand | None, q: Operand | None, r: Operand) -> None:
        """`factor_batched` for a solver: of one or two blocks of columns, weighted, and with no accuracy check."""

    def rotate_batched(self, q: Operand, rotations: Operand, out: Operand) -> None:
        """out = q rotations, for stacks that the session has made."""


class Transport(Protocol):
    """One call's view of the caller's arrays."""

    def read(self, array: object, name: str) -> Operand:
        """The caller's array, or an operand from `source`."""

    def source(self, array: object, name: str) -> Operand:
        """`read` for a matrix that is to be factored, which a GPU too can leave in a half type."""

    def writable(self, array: object, name: str) -> Operand:
        """The caller's buffer for a result."""

    def weights(self, array: object, lift: Lift) -> Operand:
        """Row weights, checked and times 2^lift(...), in the form that `weighted` takes."""

    def weighted(self, operand: Operand, weights: Operand) -> Operand:
        """For `bind` alone: each row times the root of its weight, with no copy."""

    def overlap(self, first: Operand, second: Operand) -> bool:
        """Whether writing to one could change the other."""

    def same(self, first: Operand, second: Operand) -> bool:
        """Whether the two are one matrix in one place."""

    def empty(self, shape: tuple[int, ...], row_major: bool = True) -> Operand:
        """In the working type."""

    def export(self, operand: Operand) -> Any:
        """An operand from `empty`, `upload` or `writable`, as the caller's kind of array."""

    def upload(self, array: Array, dtype: DType | None = None) -> Operand:
        """In the working type, unless another is named."""

    def download(self, operand: Operand) -> Array:
        """An operand that this call has made."""

    def download_all(self, *operands: Operand) -> list[Array]:
        """For one wait."""

    def as_current(self) -> AbstractContextManager[object]:
        """For running the caller's own code: within this, their library works on the call's stream."""


class Products(Protocol):
    """The arithmetic on tall operands that the solvers need besides a factorization."""

    def copy(self, source: Operand, spare: int = 0) -> Operand:
        """With so many columns of zeros after it."""

    def gather(self, operand: Operand) -> Array:
        """Any short operand, whole and on the host."""

    def over_rows(self, reduce_rows: Callable[[Sequence[Array]], T], parts: Sequence[Operand]) -> T:
        """For a function on the host whose values on blocks of rows add up to its value on all."""

    def assign(self, target: Operand, source: Operand) -> None:
        """target = source."""

    def squared_norm(self, matrix: Operand) -> float:
        """Frobenius's."""

    def project(
        self, basis: Operand, x: Operand, update: Array | None, y: Operand | None, probes: Array | None
    ) -> Array:
        """In one sweep: y = (x - basis c) r^-1, where `update` is c over r, and with neither y stands for x.

        Returns [basis y]^H y, in which only the upper triangle of y^H y counts; or, summed exactly, y^H [basis y]
        probes. `y` may be `x`.
        """

    def inner(self, left: Operand, right: Operand) -> Array:
        """left^H right on the host, summed exactly."""

    def matmul(self, left: Operand, right: Operand, adjoint: bool = False) -> Operand:
        """left right, or left^H right."""

    def accumulate(self, target: Operand, tall: Operand, small: Array) -> None:
        """target += tall small."""

    def substitute(self, target: Operand, triangle: Array) -> None:
        """target = target triangle^-1."""


class Arrays(Transport, Products, Protocol):
    """What a session gives."""
