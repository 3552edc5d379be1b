"""`Backend` over MPI ranks that each hold some rows, on a CPU or a GPU.

Sweeps run on the local backend and their sums cross the ranks. The n x n steps run on rank 0 and are broadcast, so
every rank holds the same bits, and takes the same branch, even when the processors differ.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import numpy as np

from ..backend import Array, Arrays, Audit, Backend, DType, Gram, Operand, SketchSpec, Summation, T, Tall, Verdict
from ..base.dense import HostSteps, condition_number, wide
from ..cpu.host_sums import AuditSum, GramSum
from ..errors import InputError, MrcqrError
from ..options import Options
from .agreement import Failure, together
from .mpi_tree import TsqrTree

Shape = tuple[int, int]
_SHARED_OPTIONS = ("mode", "method", "sketch", "precision", "sketch_size")


class MpiBackend(HostSteps):
    needs_blocks = True

    def __init__(
        self,
        comm: Any,
        shape: Shape,
        dtype: DType,
        options: Options,
        open_local: Callable[[Shape, DType, Options, Shape], Backend[Any]],
    ) -> None:
        self._comm, self.rank = comm, int(comm.Get_rank())
        facts = {"the number of columns": shape[1], "the dtype": str(dtype), "the device": options.device[:4]}
        facts |= {name: getattr(options, name) for name in _SHARED_OPTIONS}
        counts, seeds, everyones = zip(*comm.allgather((shape[0], options.seed, facts)), strict=True)
        for rank, theirs in enumerate(everyones):
            for name, value in everyones[0].items():
                if theirs[name] != value:
                    raise InputError(f"{name} is {value} on rank 0 and {theirs[name]} on rank {rank}; make them agree")
        self.shape, self.dtype = (sum(counts), shape[1]), dtype
        self.options = options._replace(seed=seeds[0], sharded=True)
        self._rows = (sum(counts[: self.rank]), sum(counts[: self.rank + 1]))
        local = None
        try:
            with together(comm):
                local = self._local = open_local(shape, dtype, self.options, self.shape)
        except MrcqrError:
            if local is not None:
                local.close()
            raise
        self.default_sketch, self.lowest_precision = self._local.default_sketch, self._local.lowest_precision
        routes = [route for route, rows in comm.allgather((self._local.kernels, shape[0])) if rows]
        self._kernels: str | None = routes[0] if routes else self._local.kernels
        self._communicated = self._check = True
        self._sent: list[tuple[Array, Any]] = []
        self._perturbations: tuple[Any, Any] = (None, None)
        self._tree: TsqrTree | None = None

    @property
    def workspace_bytes(self) -> int:
        return self._local.workspace_bytes

    @property
    def kernels(self) -> str | None:
        """An empty shard runs none, and reports the first rank with rows."""
        return self._local.kernels if self._rows[1] > self._rows[0] else self._kernels

    def close(self) -> None:
        self._local.close()

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        self._local.prepare([spec.for_shard(self.rank, self._rows[0]) for spec in specs], like)

    def session(self, like: object, stream: object, no_capture: str | None = None) -> AbstractContextManager[Arrays]:
        return self._local.session(like, stream, "a call across MPI ranks sends its sums through the host")

    def bind(
        self, parts: Sequence[Operand], q: Operand | None, check: bool, q_is_new: bool = False
    ) -> AbstractContextManager[None]:
        self._check, self._sent = check, []
        return self._local.bind(parts, q, check, q_is_new)

    @contextmanager
    def call(self) -> Iterator[None]:
        """A rank that refuses its arguments says so in the first reduction, which saves a round of checking."""
        self._communicated = False
        try:
            yield
        except Exception as error:
            if not self._communicated:
                self._comm.allreduce(Failure.of(error, self.rank), _first_failure)
            raise

    def add_up(self, step: object, compute: Callable[[], Any], combine: Callable[[Any, Any], Any] = np.add) -> Any:
        """One reduction. mpi4py reduces objects up a fixed tree and broadcasts, so all ranks get the same bits."""

        def merge(first: Any, second: Any) -> Any:
            if isinstance(first, Failure) or isinstance(second, Failure):
                return _first_failure(first, second)
            if first[0] != second[0] or np.shape(first[1]) != np.shape(second[1]):
                return Failure(
                    InputError,
                    "the ranks made different calls; give all the same `check` and column counts, "
                    "and weights to all or none",
                )
            with np.errstate(all="ignore"):
                return first[0], combine(first[1], second[1])

        cause = None
        try:
            mine: Any = ((step, self._check), compute())
        except Exception as error:
            cause, mine = error, Failure.of(error, self.rank)
        self._communicated = True
        total = self._comm.allreduce(mine, merge)
        if isinstance(total, Failure):
            raise total.error() from cause
        return total[1]

    def once(self, compute: Callable[[], T]) -> T:
        value: T | Failure | None = None
        if self.rank == 0:
            try:
                value = compute()
            except Exception as error:
                value = Failure.of(error, 0)
        shared: T | Failure = self._comm.bcast(value)
        if isinstance(shared, Failure):
            raise shared.error()
        return shared

    def _share(self, x: Tall[Array]) -> Tall[Any]:
        """This rank's rows of X. Equal parts stay the same objects, so that the local backend can keep X."""
        if x.perturbation is not self._perturbations[0]:
            self._perturbations = (x.perturbation, x.perturbation and x.perturbation.within(*self._rows))
        sent = []
        for triangle in x.solves:
            known = next((pair for pair in self._sent if pair[0] is triangle), None)
            sent.append(known or (triangle, self._local.send(triangle)))
        self._sent = sent
        return Tall(x.scales, self._perturbations[1], tuple(small for _, small in sent))

    def _fetched(self, small: Any) -> Array:
        return self._local.fetch(small).astype(wide(self.dtype), copy=False)

    def sketch(self, x: Tall[Array], spec: SketchSpec) -> Array:
        mine = spec.for_shard(self.rank, self._rows[0])
        return np.asarray(self.add_up(spec, lambda: self._fetched(self._local.sketch(self._share(x), mine))))

    def gram(self, x: Tall[Array], summation: Summation = "plain") -> Gram[Array]:
        def mine() -> GramSum:
            matrix, sum_error = self._local.gram(self._share(x), summation)
            return GramSum.of(Gram(self._fetched(matrix), None if sum_error is None else self._fetched(sum_error)))

        total: GramSum = self.add_up(("gram", self.shape[1]), mine, operator.add)
        return total.finish()

    def magnitudes(self) -> Array:
        return np.asarray(self.add_up("scan", self._local.magnitudes, np.maximum))

    def judge(self, r2: Array | None, r: Array, sum_error: Array | None = None) -> Callable[[], Verdict]:
        read = super().judge(r2, r, sum_error)
        if "srtt" not in (self.default_sketch, self.options.sketch):
            return read
        equilibrated = self.once(lambda: condition_number(r, True))  # it decides the next call's precision
        verdict = read()._replace(condition_of_a=lambda unit: equilibrated if unit else condition_number(r))
        return lambda: verdict

    def store(self, small: Array, out: Operand) -> None:
        self._local.store(self._local.send(small), out)

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool) -> None:
        if self._rows[1] > self._rows[0]:
            self._local.multiply(self._share(x), None if factor is None else self._local.send(factor), triangular)

    def reflect(self, x: Tall[Array], blocked: bool) -> Array:
        triangles: list[Array] = []

        def reflect_locally() -> int:
            by_blocks = self._local.needs_blocks or self.options.method == "tsqr"
            triangles.append(self._fetched(self._local.reflect(self._share(x), by_blocks)))
            return 0

        self.add_up("reflect", reflect_locally)  # a failure must be known before the tree waits for its rank
        self._tree = tree = TsqrTree(self._comm, triangles[0])
        return cast(Array, self.once(lambda: tree.r))  # which raises a failure

    def audit(self, r: Array, rotation: Array | None) -> Audit[Array] | None:
        assert self._tree is not None
        if not r.size:
            return None
        factor = self._tree.descend(np.eye(len(r)))

        def mine() -> AuditSum:
            if not factor.size:
                return AuditSum.of(Audit(np.zeros((len(r), len(r))), np.zeros((1, r.shape[1]))))
            audit = self._local.audit(self._local.send(r), self._local.send(factor))
            assert audit is not None
            return AuditSum.of(Audit(self._fetched(audit.gram), self._fetched(audit.residuals)))

        total: AuditSum = self.add_up("audit", mine, operator.add)
        return total.finish()

    def expand(self, rotation: Array | None) -> None:
        assert self._tree is not None
        mine = self._tree.descend(np.eye(min(self.shape)) if rotation is None else rotation)
        if mine.size:
            self._local.expand(self._local.send(mine))


def _first_failure(first: Any, second: Any) -> Any:
    return first if isinstance(first, Failure) else second
