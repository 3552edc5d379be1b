"""`Projector` on a GPU: the sweeps and the small steps between them only enqueue."""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from ..backend import Array, Progress, SketchSpec
from ..base.strided import Matrix, aligned
from ..methods.limits import StepLimits, probe_count
from .interop.device_array import DeviceArray
from .runtime.recording import Steps
from .runtime.workspace import Workspace
from .steps import projection
from .steps.entries import copy
from .steps.projection import Sweep, Updates, audit_loss, pythagoras
from .steps.sketches import fill_gaussian
from .steps.sums import Space
from .steps.triangles import report_unless_within

_SMALL_MATRICES = 7  # the sums, the update, two of the factors, the probes, and two for scratch
_LEAST_SPACE, _AMPLE_SPACE = 2**20, 2**24


class DeviceSweeps:
    """The sweeps against one basis, in an extension of the workspace, whose size a plan cannot know."""

    def __init__(
        self,
        work: Workspace,
        basis: Matrix,
        n: int,
        is_fused: bool,
        for_blas: Callable[[DeviceArray], Matrix] = attrgetter("matrix"),
    ) -> None:
        """`for_blas` copies an operand that cuBLAS cannot read."""
        self._for_blas = for_blas
        self.work, self.is_fused, self._basis, self._n = work, is_fused, basis, n
        self._rows, size = basis.columns + n, work.dtype.itemsize
        self._step = aligned(self._rows * max(n, probe_count(n)) * size)
        wanted = min(max(16 * basis.rows * n * size, _LEAST_SPACE), _AMPLE_SPACE)
        total = 2 ** math.ceil(math.log2(max(wanted, 4 * _SMALL_MATRICES * self._step)))
        self._start, smalls = work.extension(total), _SMALL_MATRICES * self._step
        self._space = Space(self._start + smalls, total - smalls)
        self.update, self.probes = self.small(1), self.small(2, probe_count(n))

    def small(self, index: int, columns: int = 0) -> Matrix:
        return Matrix.packed(self._start + index * self._step, self._rows, columns or self._n, self.work.dtype.itemsize)

    def run(self, x: DeviceArray, y: DeviceArray | None, audits: bool) -> Sweep:
        source = x.matrix if self.is_fused or y is not None else self._for_blas(x)
        target, update = (None, None) if y is None else (y.matrix, self.update)
        sweep = Sweep(self._basis, source, target, update, self.probes if audits else None, self._start, self._space)
        if self.work.timeline.capturing:
            self.work.timeline.enter_graph()
        self.work.recorder.replay(projection.fused if self.is_fused else projection.by_cublas, self.work, sweep)
        return sweep

    def run_for_host(self, x: DeviceArray, update: Array | None, y: DeviceArray | None, probes: Array | None) -> Array:
        """As `Products.project`."""
        work = self.work
        for place, small in ((self.update, update), (self.probes, probes)):
            if small is not None:
                work.timeline.upload(place.address, np.asfortranarray(small, work.dtype))
        sweep = self.run(x, y, audits=probes is not None)
        _, rows, columns, *_ = sweep.result()
        found = work.download(sweep.sums, (rows, columns), work.dtype)
        if self.is_fused or probes is not None:
            return found
        packed = np.split(found.ravel("F"), [self._basis.columns * columns])
        return np.vstack([part.reshape(-1, columns, order="F") for part in packed])


class DeviceProjector:
    def __init__(self, sweeps: DeviceSweeps, limits: StepLimits, seed: int) -> None:
        self._sweeps, self._work, self._limits, self._seed = sweeps, sweeps.work, limits, seed
        self._replay, self._launch = sweeps.work.recorder.replay, sweeps.work.recorder.launch
        self._factors: Matrix | None = None
        self.kernels: str | None = "fused" if sweeps.is_fused else "vendor"

    def step(self, x: DeviceArray, y: DeviceArray | None) -> None:
        sweeps, before = self._sweeps, self._factors
        sweep = sweeps.run(x, y, audits=False)
        self._factors = sweeps.small(4 if before == sweeps.small(3) else 3)
        factors = Updates(before.address if before else 0, sweeps.update.address, self._factors.address)
        sums = projection.overlap_and_gram(sweep, sweeps.is_fused)
        work, limits = self._work, (self._limits.excess, self._limits.square)
        self._launch(
            "small steps", pythagoras, work.kernels, *sums, limits, factors, sweeps.small(5).address, work.at["record"]
        )

    def finish(self, x: DeviceArray, y: DeviceArray) -> None:
        work, probes = self._work, self._sweeps.probes
        self._replay(_draw, work, probes, self._seed)
        found = self._sweeps.run(x, y, audits=True).result()
        last_rows = probes.row_block(probes.rows - found.rows, probes.rows)
        self._launch("audit", audit_loss, work.kernels, found, last_rows, work.at["record"])
        report_unless_within(work, 0, 1, self._limits.final_excess)
        report_unless_within(work, 1, 1, self._limits.loss)

    def progress(self, waits: bool) -> Callable[[], Progress]:
        timeline, record = self._work.timeline, self._work.at["record"]
        if not waits:
            read = timeline.read_later(record)
            return lambda: Progress(*read()[:3])
        timeline.request(record)
        found = Progress(*timeline.receive()[:3])
        return lambda: found

    def factors(self) -> Array:
        assert self._factors is not None
        return self._work.download(self._factors.address, self._factors[1:3], self._work.dtype)

    def store(self, c: DeviceArray, r: DeviceArray) -> None:
        assert self._factors is not None
        self._replay(_store, self._work, self._factors, c.matrix, r.matrix)


def _draw(work: Workspace, probes: Matrix, seed: int) -> Steps:
    yield "draw"
    key = int(np.random.SeedSequence([seed, probes.rows]).generate_state(1, np.uint64)[0])
    yield fill_gaussian(work.kernels, probes.address, probes.rows * probes.columns, SketchSpec("rows", None, 1, key))


def _store(work: Workspace, factors: Matrix, c: Matrix, r: Matrix) -> Steps:
    yield "small steps"
    if c.rows:
        yield copy(work.kernels, factors.row_block(0, c.rows), c)
    yield copy(work.kernels, factors.row_block(c.rows, factors.rows), r)
