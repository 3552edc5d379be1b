"""`Backend` over MPI ranks that each hold some rows, on a CPU or a GPU.

Sweeps run on the local backend and their sums cross the ranks. The n x n steps run on rank 0 and are broadcast, so
every rank holds the same bits, and takes the same branch, even when the processors differ.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, cast

import numpy as np

from ..backend import Accuracy, Array, Arrays, Audit, Backend, Gram, Operand, Route, SketchSpec, Summation, T, Tall
from ..base.dense import condition_number, wide
from ..base.host_steps import HostSteps
from ..cpu.host_sums import AuditSum, GramSum
from .mpi_tree import TsqrTree
from .ranks import Ranks


class _RootSteps(HostSteps):
    def __init__(self, ranks: Ranks, local: Backend[Any], has_srtt: bool) -> None:
        super().__init__(local.dtype)
        self._ranks, self._local, self._has_srtt = ranks, local, has_srtt

    def once(self, compute: Callable[[], T]) -> T:
        return self._ranks.broadcast(compute)

    def judge(self, r2: Array | None, r: Array, sum_error: Array | None = None) -> Callable[[], Accuracy]:
        read = super().judge(r2, r, sum_error)
        if not self._has_srtt:
            return read
        # It decides the next call's precision, so all ranks need the same figure.
        of_unit_columns = self.once(lambda: condition_number(r, equilibrated=True))

        def condition_of_a(equilibrated: bool = False) -> float:
            return of_unit_columns if equilibrated else condition_number(r)

        accuracy = read()._replace(condition_of_a=condition_of_a)
        return lambda: accuracy

    def store(self, small: Array, out: Operand) -> None:
        self._local.steps.store(self._local.steps.send(small), out)


class MpiBackend(Backend[Array]):
    needs_blocks = True

    def __init__(self, ranks: Ranks, route: Route, local: Backend[Any]) -> None:
        self.ranks, self._local, self._is_tsqr = ranks, local, route.options.method == "tsqr"
        self.shape, self.dtype, m = route.whole, route.job.dtype, route.shape[0]
        self._rows = (ranks.first_row, ranks.first_row + m)
        in_use = [kernels for kernels, rows in ranks.gather((local.kernels, m)) if rows]
        self._kernels = in_use[0] if in_use else local.kernels
        self.steps = _RootSteps(ranks, local, has_srtt="srtt" in (route.sketch, route.options.sketch))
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
        self._local.prepare([spec.for_shard(self.ranks.index, self._rows[0]) for spec in specs], like)

    def session(self, like: object, stream: object) -> AbstractContextManager[Arrays]:
        return self._local.session(like, stream)

    def bind(
        self, parts: Sequence[Operand], q: Operand | None, check: bool = True, q_is_new: bool = False
    ) -> AbstractContextManager[object]:
        self.ranks.check = check
        self._sent = []
        return self._local.bind(parts, q, check, q_is_new)

    def _share(self, x: Tall[Array]) -> Tall[Any]:
        """This rank's rows of X. Equal parts stay the same objects, so that the local backend can keep X."""
        if x.perturbation is not self._perturbations[0]:
            self._perturbations = (x.perturbation, x.perturbation and x.perturbation.within(*self._rows))
        sent = []
        for triangle in x.solves:
            known = next((pair for pair in self._sent if pair[0] is triangle), None)
            sent.append(known or (triangle, self._local.steps.send(triangle)))
        self._sent = sent
        return Tall(x.scales, self._perturbations[1], tuple(small for _, small in sent))

    def _fetched(self, small: Any) -> Array:
        return self._local.steps.fetch(small).astype(wide(self.dtype), copy=False)

    def sketch(self, x: Tall[Array], spec: SketchSpec) -> Array:
        mine = spec.for_shard(self.ranks.index, self._rows[0])
        return np.asarray(self.ranks.reduce(spec, lambda: self._fetched(self._local.sketch(self._share(x), mine))))

    def gram(self, x: Tall[Array], summation: Summation = "plain") -> Gram[Array]:
        def mine() -> GramSum:
            matrix, sum_error = self._local.gram(self._share(x), summation)
            return GramSum.of(Gram(self._fetched(matrix), None if sum_error is None else self._fetched(sum_error)))

        total: GramSum = self.ranks.reduce(("gram", self.shape[1]), mine, operator.add)
        return total.finish()

    def magnitudes(self) -> Array:
        return np.asarray(self.ranks.reduce("scan", self._local.magnitudes, np.maximum))

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool = True) -> None:
        if self._rows[1] > self._rows[0]:
            share = self._share(x)
            sent = None if factor is None else self._local.steps.send(factor)
            self._local.multiply(share, sent, triangular)

    def reflect(self, x: Tall[Array], blocked: bool = False) -> Array:
        triangles: list[Array] = []

        def reflect_locally() -> int:
            by_blocks = self._local.needs_blocks or self._is_tsqr
            triangles.append(self._fetched(self._local.reflect(self._share(x), by_blocks)))
            return 0

        self.ranks.reduce("reflect", reflect_locally)  # a failure must be known before the tree waits for its rank
        self._tree = tree = TsqrTree(self.ranks, triangles[0])
        return cast(Array, self.ranks.broadcast(lambda: tree.r))  # which raises a failure

    def audit(self, r: Array, rotation: Array | None) -> Audit[Array] | None:
        assert self._tree is not None
        if not r.size:
            return None
        factor = self._tree.descend(np.eye(len(r)))

        def mine() -> AuditSum:
            if not factor.size:
                return AuditSum.of(Audit(np.zeros((len(r), len(r))), np.zeros((1, r.shape[1]))))
            audit = self._local.audit(self._local.steps.send(r), self._local.steps.send(factor))
            assert audit is not None
            return AuditSum.of(Audit(self._fetched(audit.gram), self._fetched(audit.residuals)))

        total: AuditSum = self.ranks.reduce("audit", mine, operator.add)
        return total.finish()

    def expand(self, rotation: Array | None) -> None:
        assert self._tree is not None
        mine = self._tree.descend(np.eye(min(self.shape)) if rotation is None else rotation)
        if mine.size:
            self._local.expand(self._local.steps.send(mine))
