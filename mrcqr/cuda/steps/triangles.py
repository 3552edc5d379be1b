"""The n x n steps on the device, and the accuracy check."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from ...backend import Accuracy, Array, Audit, Gram, Operand, SmallSteps, T
from ...base.strided import Matrix, aligned
from ...methods.limits import AUDIT_LIMIT, Limits, epsilon, limits_for, safe_size
from ..kernels.accuracy import LARGEST, accuracy_of, bound_words, decide, judge
from ..kernels.audit import worst_error
from ..kernels.conclude import Factors, conclude
from ..kernels.sums import charge_repeats
from ..kernels.triangles import copy_triangle, identities
from ..runtime.recording import Steps
from ..runtime.workspace import Workspace
from ..vendor.cusolver import Area
from .batched import sketch_triangle
from .householder import signed_triangle


class Small:
    """A column-major matrix in the workspace."""

    __slots__ = ("matrix", "serial")

    def __init__(self, matrix: Matrix, serial: float = math.inf) -> None:
        self.matrix = matrix
        self.serial = serial


@lru_cache(maxsize=64)
def _slots(address: int, count: int, k: int, n: int, itemsize: int) -> list[Matrix]:
    return [Matrix.packed(address + i * aligned(k * n * itemsize), k, n, itemsize) for i in range(count)]


class DeviceSteps(SmallSteps[Small]):
    """Results take the workspace's slots in turn; no method needs more at once."""

    on_host = False

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._replay = work.recorder.replay
        k = min(work.whole)
        n = work.whole[1]
        itemsize = work.dtype.itemsize
        self._slots = _slots(work.at["slots"], work.layout.slots, k, n, itemsize)
        self._inverse_step = aligned(k * k * itemsize)
        self._inverse = Small(work.matrix("inverses", k, k))
        self.restart(check=True)

    def restart(self, check: bool) -> None:
        """For a new factorization. Unless it is checked, its accuracy checks are not waited for."""
        self._work.recorder.drop_notes()
        self._check = check
        self._taken = 0
        self.inverted: Small | None = None  # the triangle whose inverse the workspace holds

    def new(self, shape: tuple[int, ...] | None = None) -> Small:
        matrix = self._slots[self._taken % len(self._slots)]
        if shape is not None:
            matrix = Matrix.packed(matrix.address, shape[0], shape[1], matrix.itemsize)
        self._taken += 1
        return Small(matrix, self._taken)

    def live(self, small: Small) -> Matrix:
        assert self._taken - small.serial < len(self._slots), "this matrix's slot has been reused"
        return small.matrix

    def triangle(self, sketch: Small) -> Small:
        out = self.new()
        self._replay(_sketch_qr, self._work, sketch.matrix, out.matrix)
        return out

    def charge_repeats(self, gram: Gram[Small], sample: Small) -> None:
        if gram.sum_error is not None:
            self._replay(_charge_repeats, self._work, sample.matrix, self.live(gram.matrix), gram.sum_error.matrix)

    def conclude(self, gram: Gram[Small], solves: Sequence[Small]) -> tuple[Small, Small, Callable[[], Accuracy]]:
        if not self._work.fused.concludes:
            return super().conclude(gram, solves)
        r2, r = self.start_conclusion(gram, solves)
        self._report_pass(preconditioned=bool(solves))
        return r2, r, self.read(accuracy_of)

    def start_conclusion(self, gram: Gram[Small], solves: Sequence[Small]) -> tuple[Small, Small]:
        """R2 and R, by our own kernel. The accuracy check stays in the record."""
        r2, r = self.new(), self.new()
        triangles = tuple([self.live(x) for x in solves])
        sum_error = gram.sum_error and gram.sum_error.matrix
        self._replay(_conclude, self._work, self.live(gram.matrix), triangles, sum_error, r2.matrix, r.matrix)
        self.inverted = r2
        return r2, r

    def _report_pass(self, preconditioned: bool) -> None:
        if self._work.status:
            self._replay(decision, self._work, limits_for(self._work.dtype, preconditioned), self._work.status)

    def cholesky(self, gram: Small, shift: float = 0.0) -> Small:
        self._replay(_cholesky, self._work, self.live(gram), shift)
        return gram

    def invert(self, triangle: Small) -> Small:
        if triangle is not self.inverted:
            self._replay(_invert, self._work, self.live(triangle), None, self._inverse_step)
            self.inverted = triangle
        return self._inverse

    def product(self, left: Small, right: Small) -> Small:
        out = self.new()
        self._replay(_product, self._work, self.live(left), self.live(right), out.matrix)
        return out

    def judge(self, r2: Small | None, r: Small, sum_error: Small | None = None) -> Callable[[], Accuracy]:
        work = self._work
        if not r.matrix.rows:
            return partial(Accuracy, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, lambda equilibrated=False: 1.0)
        self._replay(
            _judge, work, r2 and self.live(r2), self.live(r), sum_error and sum_error.matrix, self._inverse_step
        )
        self.inverted = r2
        if r2 is not None:
            self._report_pass(preconditioned=r is not r2)
        elif work.status:
            self._replay(bounded, work, LARGEST, 1, safe_size(work.dtype), work.status)
        return self.read(accuracy_of)

    def worst_error(self, audit: Audit[Small]) -> Callable[[], float]:
        self._replay(_worst_error, self._work, self.live(audit.gram), self.live(audit.residuals))
        if self._work.status:
            self._replay(bounded, self._work, 0, 2, AUDIT_LIMIT * epsilon(self._work.dtype), self._work.status)
        return self.read(lambda words: float(np.max(words[:2])))

    def read(self, interpret: Callable[[list[float]], T]) -> Callable[[], T]:
        if not self._check:
            return self.read_later(interpret)
        self._work.timeline.request(self._work.at["record"])
        value = interpret(self._work.timeline.receive())
        return lambda: value

    def read_later(self, interpret: Callable[[list[float]], T]) -> Callable[[], T]:
        read = self._work.timeline.read_later(self._work.at["record"])
        return lambda: interpret(read())

    def store(self, small: Small, out: Operand) -> None:
        if small.matrix.rows:
            self._replay(_store, self._work, self.live(small), out.matrix)
        self._work.recorder.keep()

    def fetch(self, small: Small) -> Array:
        return self.fetch_all([small])[0]

    def fetch_all(self, smalls: Sequence[Small]) -> list[Array]:
        matrices = [self.live(small) for small in smalls]
        found = [np.empty((x.rows, x.columns), self._work.dtype, "F") for x in matrices]
        self._work.timeline.download([(array, x.address) for array, x in zip(found, matrices, strict=True)])
        return found

    def send(self, array: Array) -> Small:
        out = self.new(array.shape)
        with np.errstate(all="ignore"):
            self._work.timeline.upload(out.matrix.address, np.asfortranarray(array, self._work.dtype))
        return out


def decision(work: Workspace, limits: Limits, status: int) -> Steps:
    yield "small steps"
    yield decide(work.kernels, work.at["record"], limits, status)


def bounded(work: Workspace, first: int, count: int, limit: float, status: int) -> Steps:
    """The status fails unless these words of the record are within the limit."""
    yield "small steps"
    yield bound_words(work.kernels, work.at["record"] + 8 * first, count, limit, status)


def _in_scratch(work: Workspace) -> Area:
    return work.solver_area(work.at["scratch"], work.layout.sizes["scratch"])


def _sketch_qr(work: Workspace, sketch: Matrix, out: Matrix) -> Steps:
    yield "sketch qr"
    if work.fused.reflects:
        yield from sketch_triangle(work, sketch, out)
    else:
        yield from signed_triangle(work, sketch, out, _in_scratch(work))


def _charge_repeats(work: Workspace, sample: Matrix, gram: Matrix, sum_error: Matrix) -> Steps:
    yield "small steps"
    yield charge_repeats(work.kernels, sample, gram, sum_error)


def _conclude(
    work: Workspace, gram: Matrix, solves: Sequence[Matrix], sum_error: Matrix | None, r2: Matrix, r: Matrix
) -> Steps:
    yield "small steps"
    out = Factors(r2.address, work.at["inverses"], r.address)
    yield conclude(work.kernels, gram, solves, sum_error.address if sum_error else 0, out, work.at["record"])


def _cholesky(work: Workspace, gram: Matrix, shift: float) -> Steps:
    yield "small steps"
    if shift:
        yield copy_triangle(work.kernels, gram, gram, boost=1 + shift)
    yield work.solver.potrf(gram, _in_scratch(work), work.at["info"])
    yield copy_triangle(work.kernels, gram, gram, info=work.at["info"])


def _invert(work: Workspace, r2: Matrix | None, r: Matrix | None, step: int) -> Steps:
    """The inverses lie `step` bytes apart, R2's first.

    Solving W R2 = I keeps (X W) R2 close to X. But it forms the ratios of columns, which for R may overflow.
    """
    yield "small steps"
    triangles = [x for x in (r2, r) if x is not None]
    if triangles:
        n, start = triangles[0].rows, work.at["inverses"]
        yield identities(work.kernels, start, n, len(triangles), step // work.dtype.itemsize)
        if r2 is not None:
            yield work.blas.trsm(r2._replace(address=start), r2)
        if r is not None:
            yield work.blas.left_solve(r, r._replace(address=start if r2 is None else start + step))


def _product(work: Workspace, left: Matrix, right: Matrix, out: Matrix) -> Steps:
    yield "small steps"
    yield work.blas.trmm(left, right, out)


def _judge(work: Workspace, r2: Matrix | None, r: Matrix, sum_error: Matrix | None, step: int) -> Steps:
    inverted = r if r.rows == r.columns and r != r2 else None
    yield from _invert(work, r2, inverted, step)
    inverse = {x: work.at["inverses"] + index * step for index, x in enumerate(filter(None, (r2, inverted)))}
    yield judge(
        work.kernels, r2, r, inverse, sum_error.address if sum_error else 0, work.at["judge"], work.at["record"]
    )


def _worst_error(work: Workspace, gram: Matrix, residuals: Matrix) -> Steps:
    yield "audit"
    yield worst_error(work.kernels, gram, residuals, work.at["judge"], work.at["record"])


def _store(work: Workspace, triangle: Matrix, out: Matrix) -> Steps:
    yield "small steps"
    yield copy_triangle(work.kernels, triangle, out)
