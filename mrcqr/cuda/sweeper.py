"""`Sweeps` on a GPU: which steps each one replays, and where X lies between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from ..backend import Accuracy, Array, Audit, Gram, SketchSpec, StackAccuracy, Summation, Tall
from ..base.strided import Matrix
from ..methods.limits import Limits, limits_for, limits_in_double
from .interop.device_array import DeviceArray
from .runtime.workspace import Workspace
from .steps import batched, conclusion, householder, sketches, sweeps
from .steps.accuracy import REFUSAL, accuracy_of
from .steps.source import Source
from .steps.sweeps import Recipe
from .steps.triangles import DeviceSteps, Small, report_unless_within


class DeviceSweeper:
    """It works in the workspace last given to `use`, and is its own `bind` bracket."""

    steps: DeviceSteps

    def use(self, work: Workspace) -> None:
        self.work, self.shape, self.dtype = work, work.shape, work.dtype
        self.steps = DeviceSteps(work)
        self._replay, self._live = work.recorder.replay, self.steps.live
        self._arena_holds_x = work.layout.panel_rows == self.shape[0] and not work.fused.recomputes
        self._gaussian: SketchSpec | None = None  # whose random matrix the workspace holds

    @property
    def is_capturing(self) -> bool:
        return self.work.timeline.capturing

    @property
    def needs_blocks(self) -> bool:
        return self.work.layout.tree.blocks > 1

    def bind(
        self, parts: Sequence[DeviceArray], q: DeviceArray | None, check: bool = True, q_is_new: bool = False
    ) -> Self:
        if self.is_capturing:
            self.work.timeline.enter_graph()
        self.steps.restart(check)
        self._a = Source(tuple([part.matrix for part in parts]))
        self._q = None if q is None else q.matrix
        self._stored_x: Tall[Small] | None = None
        self._uploaded: tuple[object, object] = (None, None)
        self._is_x_in_q = q is not None and not self.work.fused.recomputes and self._suits_x(q, parts, check, q_is_new)
        return self

    def _suits_x(self, q: DeviceArray, parts: Sequence[DeviceArray], check: bool, q_is_new: bool) -> bool:
        """A checked call must leave A and the caller's `out` as they are until its accuracy check has passed.

        cuBLAS multiplies in place more slowly than our kernel, so then X goes to Q only to save a copy or a solve.
        """
        if check:
            is_safe = q_is_new and not any(part.view.overlaps(q.view) for part in parts)
            return is_safe and q.dtype == self.dtype and self.work.fused.multiplies
        return self.work.fused.multiplies or not self._arena_holds_x or self._a.parts == (self._q,)

    @property
    def _home(self) -> Matrix | None:
        """Where all of X lies between two sweeps, if anywhere."""
        return self._q if self._is_x_in_q else self.work.panel(*self.shape) if self._arena_holds_x else None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass

    def repeat(self, spec: SketchSpec, r: DeviceArray) -> Callable[[], Accuracy] | None:
        work = self.work
        stream = None if work.timeline.capturing else work.timeline.stream
        is_known = work.recorder.repeat((spec, self._a, self._q, r.matrix, work.status), stream)
        return self.steps.read(accuracy_of) if is_known else None

    def report_to(self, status: DeviceArray) -> None:
        if self.is_capturing:
            self.work.timeline.enter_graph()
        self.work.status = status.view.address
        self.work.recorder.run(["status", self.work.zero(self.work.status, 4)])

    def factor_batched(
        self, a: DeviceArray, q: DeviceArray | None, r: DeviceArray, check: bool = True
    ) -> Callable[[], StackAccuracy] | int | None:
        work, count = self.work, math.prod(a.shape[:-2])
        if not (work.fused.stacks and count):
            return None

        def interpret(words: list[float]) -> StackAccuracy:
            condition, from_unusual_to_end = words[:2]
            unusual = count - int(from_unusual_to_end) if from_unusual_to_end else None
            return StackAccuracy(math.inf if math.isnan(condition) else condition, unusual)

        self.bind([a], q, check)
        stack = batched.in_series(a.shape[:-2], (a, q, r))
        self._replay(batched.scan, work, stack)
        if check and (unusual := self.steps.read(interpret)().unusual) is not None:
            return unusual
        self._replay(batched.factor, work, stack)
        report_unless_within(work, 1, 1, 0.0)
        return self.steps.read_later(interpret)

    @property
    def factors_stacks(self) -> bool:
        return self.work.fused.stacks

    def factor_parts(
        self, parts: Sequence[DeviceArray], weights: DeviceArray | None, q: DeviceArray | None, r: DeviceArray
    ) -> None:
        self.work.recorder.run(batched.factor_parts(self.work, parts, weights, q, r))

    def rotate_batched(self, q: DeviceArray, rotations: DeviceArray, out: DeviceArray) -> None:
        product = self.work.blas.packed_products(q.matrix, rotations.matrix, out.matrix, math.prod(q.shape[:-2]))
        self.work.recorder.run(["solver", product])

    def _source(self, x: Tall[Small]) -> Source:
        if x.scales is None and x.perturbation is None:
            return self._a
        work = self.work
        if x.scales is not None and x.scales is not self._uploaded[0]:
            work.timeline.upload(work.at["scales"], x.scales.astype(self.dtype))
        if x.perturbation is not None and x.perturbation is not self._uploaded[1]:
            rows, columns, values = x.perturbation
            work.timeline.upload(
                work.at["perturbation"], np.concatenate([rows, columns, values.view(np.int64)], dtype=np.int64)
            )
        self._uploaded = x.scales, x.perturbation
        return Source(self._a.parts, x.scales is not None, 0 if x.perturbation is None else len(x.perturbation.rows))

    def _recipe(self, x: Tall[Small], avoid: Matrix | None = None) -> Recipe:
        """X is read from A itself when there is nothing to apply, unless A is the matrix to avoid."""
        remaining = x.steps_after(self._stored_x)
        source = None
        if remaining is None:
            source, remaining = self._source(x), x.solves
            plain = source.plain(self.work)
            if plain is not None and not remaining and plain != avoid:
                return Recipe(None, (), plain)
            if plain is not None and plain == self._home:
                source = None
        self._stored_x = x if self._home is not None else None
        return Recipe(source, tuple([self._live(triangle) for triangle in remaining]), self._home)

    def sketch(self, x: Tall[Small], spec: SketchSpec) -> Small:
        work = self.work
        self._stored_x = None
        if spec.kind == "multisketch" and (spec != self._gaussian or self.is_capturing):
            work.recorder.run(sketches.gaussian(work, spec))
            if not (self.is_capturing or work.is_shared):  # a graph has not run yet
                self._gaussian = spec
        self._replay(sketches.SKETCHES[spec.kind], work, self._source(x), spec)
        return Small(work.matrix("sketch", spec.rows, self.shape[1]))

    def gram(self, x: Tall[Small], summation: Summation = "plain") -> Gram[Small]:
        m, n = self.shape
        out = self.steps.new()
        self._replay(sweeps.gram, self.work, self._recipe(x), summation, out.matrix)
        return Gram(out, Small(self.work.matrix("sum_error", 2, n)) if summation == "measured" and m else None)

    def multiply(self, x: Tall[Small], factor: Small | None, triangular: bool = True) -> None:
        recipe = self._recipe(x, None if triangular else self._q)
        self._replay(sweeps.multiply, self.work, recipe, factor and self._live(factor), triangular, self._q)

    @property
    def judges_on_device(self) -> bool:
        """Whether the last sweep is a single launch of ours, which can look at the accuracy check for itself."""
        fused = self.work.fused
        return (
            fused.cholesky is not None
            and fused.multiplies
            and (fused.recomputes or self._is_x_in_q or self._arena_holds_x)
        )

    def conclude_and_multiply(
        self, x: Tall[Small], gram: Gram[Small], exact: bool
    ) -> tuple[Small, Small, Callable[[], Accuracy], bool] | None:
        steps = self.steps
        if not self.judges_on_device:
            return None
        r2, r = steps.start_conclusion(gram, x.solves)
        limits = limits_for(self.dtype, bool(x.solves), exact)
        return r2, r, *self._multiply_if_within(limits, self._recipe(x), steps.invert(r2).matrix)

    def pass_in_double(self) -> tuple[Small, Callable[[], Accuracy], bool] | None:
        work, n = self.work, self.shape[1]
        if not (
            work.fused.widens
            and (work.kernels.variant("solve_gram").takes_any_input("solve_gram") or self._a.as_stored(work))
        ):
            return None
        r = self.steps.new()
        self._replay(conclusion.pass_in_double, work, self._a, r.matrix)
        return r, *self._multiply_if_within(
            limits_in_double(self.dtype, n), Recipe(self._a, (), None), conclusion.in_double(work, 2)
        )

    def _multiply_if_within(
        self, limits: Limits, recipe: Recipe, factor: Matrix
    ) -> tuple[Callable[[], Accuracy], bool]:
        """The last sweep is enqueued before the host waits for the record, which says whether that sweep will write."""
        work = self.work
        self.steps.decide(limits)
        work.timeline.request(work.at["record"])
        if self._q is not None:
            self._replay(sweeps.multiply_unless_refused, work, recipe, factor, self._q)
        words = work.timeline.receive()
        accuracy = accuracy_of(words)
        return lambda: accuracy, not words[REFUSAL]

    def reflect(self, x: Tall[Small], blocked: bool = False) -> Small:
        m, n = self.shape
        self._stored_x = None
        self._blocks = self.work.layout.tree.blocks
        self._reflected, self._top_formed = x, False
        r = self.steps.new((min(m, n), n))
        if m and n:
            self._replay(householder.reflect, self.work, self._source(x), self._blocks, r.matrix)
        return r

    def _tree(self, rotation: Small | None) -> tuple[Workspace, Source, int, Matrix | None]:
        if not self._top_formed:
            self._replay(householder.form_top, self.work, self._blocks, None)
            self._top_formed = True
        self.steps.inverted = None  # the blocks' triangles pass through that space
        return self.work, self._source(self._reflected), self._blocks, self._live(rotation) if rotation else None

    def audit(self, r: Small, rotation: Small | None) -> Audit[Small] | None:
        if self._blocks == 1 and rotation is None:
            return None
        k, n = r.matrix.rows, r.matrix.columns
        gram, residuals = self.steps.new((k, k)), self.steps.new((1, n))
        self._replay(householder.audit, *self._tree(rotation), self._live(r), gram.matrix, residuals.matrix)
        return Audit(gram, residuals)

    def expand(self, rotation: Small | None) -> None:
        if 0 in self.shape:
            return
        if self._blocks == 1 and rotation is None:
            self._replay(householder.form_top, self.work, 1, self._q)
        else:
            self._replay(householder.expand, *self._tree(rotation), self._q)

    def magnitudes(self) -> Array:
        work, n = self.work, self.shape[1]
        if n:
            work.recorder.run(self._a.maxima(work))
        return work.download(work.at["maxima"], (n,), np.dtype(float))
