"""The n x n steps on the device, and the verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..backend import Array, Operand, T, Verdict
from ..strided import Matrix
from .householder import signed_triangle
from .kernels import THREADS
from .layout import aligned
from .tape import Steps
from .workspace import Workspace


class Small:
    """A column-major matrix in the workspace."""

    __slots__ = ("matrix", "serial")

    def __init__(self, matrix: Matrix, serial: float = math.inf) -> None:
        self.matrix = matrix
        self.serial = serial


class DeviceSteps:
    """The small steps of `Backend`. Results take the workspace's slots in turn; no method needs more at once."""

    on_host = False

    def __init__(self, work: Workspace, whole: tuple[int, int]) -> None:
        self._work = work
        self._replay = work.tapes.replay
        self._check = True
        k, n, itemsize = min(whole), whole[1], work.dtype.itemsize
        starts = [work.at["slots"] + i * aligned(k * n * itemsize) for i in range(work.layout.slots)]
        self._slots = [Matrix.packed(start, k, n, itemsize) for start in starts]
        self._inverse_step = aligned(k * k * itemsize)
        self._inverse = Small(work.matrix("inverses", k, k))
        self._restart()

    def _restart(self) -> None:
        self._taken = 0
        self._inverted: Small | None = None

    def _new(self, shape: tuple[int, ...] | None = None) -> Small:
        matrix = self._slots[self._taken % len(self._slots)]
        if shape is not None:
            matrix = Matrix.packed(matrix.address, shape[0], shape[1], matrix.itemsize)
        self._taken += 1
        return Small(matrix, self._taken)

    def _live(self, small: Small) -> Matrix:
        assert self._taken - small.serial < len(self._slots), "this matrix's slot has been reused"
        return small.matrix

    def once(self, compute: Callable[[], T]) -> T:
        return compute()

    def triangle(self, sketch: Small) -> Small:
        out = self._new()
        self._replay(_sketch_qr, self._work, sketch.matrix, out.matrix)
        return out

    def cholesky(self, gram: Small, shift: float) -> Small:
        self._replay(_cholesky, self._work, self._live(gram), shift)
        return gram

    def invert(self, triangle: Small) -> Small:
        if triangle is not self._inverted:
            self._replay(_invert, self._work, (self._live(triangle),), self._inverse_step)
            self._inverted = triangle
        return self._inverse

    def product(self, left: Small, right: Small) -> Small:
        out = self._new()
        self._replay(_product, self._work, self._live(left), self._live(right), out.matrix)
        return out

    def judge(self, r2: Small | None, r: Small) -> Callable[[], Verdict]:
        work = self._work
        if not r.matrix.rows:
            return partial(Verdict, 1.0, 1.0, 0.0, 0.0, lambda _: 1.0)
        self._replay(_judge, work, r2 and self._live(r2), self._live(r), self._inverse_step)
        self._inverted = r2
        if self._check:
            verdict = _verdict(work.timeline.read_now(work.at["record"]))
            return lambda: verdict
        read = work.timeline.read_later(work.at["record"])
        return lambda: _verdict(read())

    def store(self, small: Small, out: Operand) -> None:
        if small.matrix.rows:
            self._replay(_store, self._work, self._live(small), out.matrix)

    def fetch(self, small: Small) -> Array:
        matrix = self._live(small)
        return self._work.download(matrix.address, (matrix.rows, matrix.columns), self._work.dtype)

    def send(self, array: Array) -> Small:
        out = self._new(array.shape)
        with np.errstate(all="ignore"):
            self._work.upload(out.matrix.address, np.asfortranarray(array, self._work.dtype))
        return out


def _verdict(words: list[float]) -> Verdict:
    def condition_of_a(equilibrated: bool) -> float:
        return words[2] * words[3] if equilibrated else words[4] * words[5]

    return Verdict(words[0] * words[1], words[6], words[7], words[8], condition_of_a)


def _sketch_qr(work: Workspace, sketch: Matrix, out: Matrix) -> Steps:
    yield "sketch qr"
    yield from signed_triangle(work, sketch, out)


def _cholesky(work: Workspace, gram: Matrix, shift: float) -> Steps:
    yield "small steps"
    if shift:
        yield work.kernels.copy_triangle(gram, gram, boost=1 + shift)
    yield work.solver.potrf(gram, work.at["scratch"], work.at["info"])
    yield work.kernels.copy_triangle(gram, gram, info=work.at["info"])


def _invert(work: Workspace, triangles: tuple[Matrix, ...], step: int) -> Steps:
    """Solving W R = I, and not R W = I, keeps (X W) R close to X."""
    yield "small steps"
    if triangles:
        n, start = triangles[0].rows, work.at["inverses"]
        yield work.kernels.launch(
            "identities", len(triangles) * n * n, start, n, len(triangles), step // work.dtype.itemsize
        )
    for index, triangle in enumerate(triangles):
        yield work.blas.trsm(triangle._replace(address=start + index * step), triangle)


def _product(work: Workspace, left: Matrix, right: Matrix, out: Matrix) -> Steps:
    yield "small steps"
    yield work.blas.trmm(left, right, out)


def _judge(work: Workspace, r2: Matrix | None, r: Matrix, step: int) -> Steps:
    triangles = tuple(dict.fromkeys(x for x in (r2, r) if x is not None and x.rows == x.columns))
    yield from _invert(work, triangles, step)
    inverse = {triangle: work.at["inverses"] + index * step for index, triangle in enumerate(triangles)}
    addresses = [address for x in (r2, r) for address in ((x.address, inverse.get(x, 0)) if x else (0, 0))]
    yield work.kernels.launch("judge", 6 * THREADS, *addresses, r.rows, r.columns, work.at["judge"], work.at["record"])


def _store(work: Workspace, triangle: Matrix, out: Matrix) -> Steps:
    yield "small steps"
    yield work.kernels.copy_triangle(triangle, out)
