"""The n x n steps on the device, and the accuracy check."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from ...backend import Accuracy, Array, Audit, Gram, Operand, SmallSteps, T
from ...base.strided import Matrix, aligned
from ...methods.limits import AUDIT_LIMIT, Limits, epsilon, limits_for, safe_size
from ..runtime.recording import Steps
from ..runtime.timeline import unread
from ..runtime.workspace import Workspace
from ..vendor.cusolver import Area
from . import conclusion
from .accuracy import LARGEST, accuracy_of, bound_words, decide, judge, worst_error
from .batched import sketch_triangle
from .entries import copy_triangle, identities
from .householder import signed_triangle
from .sums import charge_repeats


class Small:
    """A column-major matrix in the workspace."""

    __slots__ = ("matrix", "serial")

    def __init__(self, matrix: Matrix, serial: float = math.inf) -> None:
        self.matrix = matrix
        self.serial = serial


@lru_cache(maxsize=1024)
def _slots(address: int, count: int, k: int, n: int, itemsize: int) -> list[Matrix]:
    return [Matrix.packed(address + i * aligned(k * n * itemsize), k, n, itemsize) for i in range(count)]


class DeviceSteps(SmallSteps[Small]):
    """Results take the workspace's slots in turn; no method needs more at once."""

    on_host = False

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._replay, self._launch, self._kernels = work.recorder.replay, work.recorder.launch, work.kernels
        k = min(work.whole)
        n = work.whole[1]
        itemsize = work.dtype.itemsize
        self._slots = _slots(work.at["slots"], work.layout.slots, k, n, itemsize)
        self._inverse_step = aligned(k * k * itemsize)
        self._inverse = Small(work.matrix("inverses", k, k))
        self.restart(check=True)

    def restart(self, check: bool, repairs: bool = False) -> None:
        """For a new factorization. Unless it is checked, its accuracy checks are not waited for.

        If the device repairs it, they stay there, and the repair has the last word.
        """
        self._work.recorder.drop_notes()
        self._check, self._repairs = check, repairs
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

    def quick_triangle(self, sketch: Small) -> Small:
        if not self._work.fused.cholesky:
            return self.triangle(sketch)
        out = self.new()
        self._replay(conclusion.sketch_triangle, self._work, sketch.matrix, out.matrix)
        return out

    def charge_repeats(self, gram: Gram[Small], sample: Small) -> None:
        if gram.sum_error is not None:
            self._launch(
                "small steps",
                charge_repeats,
                self._kernels,
                sample.matrix,
                self.live(gram.matrix),
                gram.sum_error.matrix,
            )

    def conclude(self, gram: Gram[Small], solves: Sequence[Small]) -> tuple[Small, Small, Callable[[], Accuracy]]:
        if not self._work.fused.cholesky:
            return super().conclude(gram, solves)
        r2, r = self.start_conclusion(gram, solves)
        self._report_pass(preconditioned=bool(solves))
        return r2, r, self.read(accuracy_of)

    def start_conclusion(self, gram: Gram[Small], solves: Sequence[Small]) -> tuple[Small, Small]:
        """R2 and R, by our own kernels. The accuracy check stays in the record."""
        r2, r = self.new(), self.new()
        triangles = tuple([self.live(x) for x in solves])
        sum_error, inverse = gram.sum_error.matrix.address if gram.sum_error else 0, self._inverse.matrix
        factors = conclusion.Factors(r2.matrix, inverse, r.matrix, inverse.address + self._inverse_step)
        self._replay(
            conclusion.conclude, self._work, self._kernels, self.live(gram.matrix), triangles, sum_error, factors
        )
        self.inverted = r2
        return r2, r

    def _report_pass(self, preconditioned: bool) -> None:
        if self._work.status or self._repairs:
            self.decide(limits_for(self._work.dtype, preconditioned), 0 if self._repairs else self._work.status)

    def decide(self, limits: Limits, status: int = 0) -> None:
        """Have the device hold its record to these limits."""
        self._launch("small steps", decide, self._kernels, self._work.at["record"], limits, status)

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
        self._launch("small steps", self._work.blas.trmm, self.live(left), self.live(right), out.matrix)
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
        else:
            report_unless_within(work, LARGEST, 1, safe_size(work.dtype))
        return self.read(accuracy_of)

    def worst_error(self, audit: Audit[Small]) -> Callable[[], float]:
        work, gram, residuals = self._work, self.live(audit.gram), self.live(audit.residuals)
        self._launch("audit", worst_error, self._kernels, gram, residuals, work.at["judge"], work.at["record"])
        report_unless_within(work, 0, 2, AUDIT_LIMIT * epsilon(work.dtype))
        return self.read(lambda words: float(np.max(words[:2])))

    def read(self, interpret: Callable[[list[float]], T]) -> Callable[[], T]:
        if self._repairs:
            return unread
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
            self._launch("small steps", copy_triangle, self._kernels, self.live(small), out.matrix)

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


def report_unless_within(work: Workspace, first: int, count: int, limit: float) -> None:
    """If the call has a status, it fails unless these words of the record are within the limit."""
    if work.status:
        words = work.at["record"] + 8 * first
        work.recorder.launch("small steps", bound_words, work.kernels, words, count, limit, work.status)


def _in_scratch(work: Workspace) -> Area:
    return work.solver_area(work.at["scratch"], work.layout.sizes["scratch"])


def _sketch_qr(work: Workspace, sketch: Matrix, out: Matrix) -> Steps:
    yield "sketch qr"
    if work.fused.reflects:
        yield from sketch_triangle(work, sketch, out)
    else:
        yield from signed_triangle(work, sketch, out, _in_scratch(work))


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


def _judge(work: Workspace, r2: Matrix | None, r: Matrix, sum_error: Matrix | None, step: int) -> Steps:
    inverted = r if r.rows == r.columns and r != r2 else None
    yield from _invert(work, r2, inverted, step)
    inverse = {x: work.at["inverses"] + index * step for index, x in enumerate(filter(None, (r2, inverted)))}
    yield judge(
        work.kernels, r2, r, inverse, sum_error.address if sum_error else 0, work.at["judge"], work.at["record"]
    )
