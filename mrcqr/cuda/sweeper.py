"""`Sweeps` on a GPU: which steps each one replays, and where X lies between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import numpy as np

from ..backend import Accuracy, Array, Audit, Gram, SketchSpec, StackAccuracy, Summation, Tall
from ..base.strided import Matrix
from ..methods.limits import Limits, limits_for, limits_in_double
from .interop.device_array import DeviceArray
from .kernels.launch import NOTHING
from .runtime.timeline import unread
from .runtime.workspace import Workspace
from .steps import batched, conclusion, householder, iteration, sketches, sweeps
from .steps.accuracy import REFUSAL, accuracy_of
from .steps.iteration import accuracy_after_repair
from .steps.source import Source
from .steps.stack import Stack, are_regular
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
        self._a = Source(tuple([part.matrix for part in parts]))
        self._is_in_place = q is not None and any(part.view.overlaps(q.view) for part in parts)
        self._check, self._repairs = check, not check and self._can_repair(q)
        self.steps.restart(check, self._repairs)
        self._q = None if q is None else q.matrix
        self._stored_x: Tall[Small] | None = None
        self._uploaded: tuple[object, object] = (None, None)
        self._is_x_in_q = q is not None and not self.work.fused.recomputes and self._suits_x(q, check, q_is_new)
        return self

    def _can_repair(self, q: DeviceArray | None) -> bool:
        """A repair starts from A. In place, that is still there only if the last sweep is ours, and holds back."""
        fused, (a, *others) = self.work.fused, self._a.parts
        is_plain = not (others or a.weights) and (q is None or q.dtype == self.dtype)
        return bool(fused.iteration) and not fused.stacks and is_plain and (fused.multiplies or not self._is_in_place)

    def _suits_x(self, q: DeviceArray, check: bool, q_is_new: bool) -> bool:
        """A checked call must leave A and the caller's `out` as they are until its accuracy check has passed.

        cuBLAS multiplies in place more slowly than our kernel, so then X goes to Q only to save a copy or a solve.
        """
        if self._is_in_place and (check or self._repairs):
            return False
        if check:
            return q_is_new and q.dtype == self.dtype and self.work.fused.multiplies
        return self.work.fused.multiplies or not self._arena_holds_x or self._a.parts == (self._q,)

    @property
    def _home(self) -> Matrix | None:
        """Where all of X lies between two sweeps, if anywhere."""
        return self._q if self._is_x_in_q else self.work.panel(*self.shape) if self._arena_holds_x else None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass

    def repeat(self, spec: SketchSpec | None, r: DeviceArray) -> Callable[[], Accuracy] | None:
        work = self.work
        stream = None if work.timeline.capturing else work.timeline.stream
        is_known = work.recorder.repeat((spec, self._a, self._q, r.matrix, work.status), stream)
        return self.steps.read_later(accuracy_after_repair if self._repairs else accuracy_of) if is_known else None

    def finish_unchecked(self, r: DeviceArray | None) -> Callable[[], Accuracy] | None:
        work = self.work
        if self._repairs:
            stacks = (Stack(x or NOTHING) for x in (self._a.parts[0], self._q, r and r.matrix))
            self._replay(iteration.repair, work, *stacks, work.status)
        work.recorder.keep()
        return self.steps.read_later(accuracy_after_repair) if self._repairs else None

    def report_to(self, status: DeviceArray) -> None:
        if self.is_capturing:
            self.work.timeline.enter_graph()
        self.work.status = status.view.address
        self.work.recorder.run(["status", self.work.zero(self.work.status, 4)])

    def factor_batched(
        self, a: DeviceArray, q: DeviceArray | None, r: DeviceArray, check: bool = True
    ) -> Callable[[], StackAccuracy] | int | None:
        work, count = self.work, math.prod(a.shape[:-2])
        if not (count and self.factors_stacks(a, q, r, axes=len(a.shape) - 2)):
            return None
        self.bind([a], q, check)
        stacks, interpret = list(map(Stack.of, (a, q, r))), partial(iteration.stack_accuracy, count)
        if not work.fused.iteration:
            if check:
                self._replay(batched.scan_input, work, count, stacks[0])
                if (unusual := self.steps.read(interpret)().unusual) is not None:
                    return unusual
            self._replay(batched.factor, work, count, *stacks, check)
            report_unless_within(work, 1, 1, 0.0)
            return self.steps.read_later(interpret)
        assert count == work.layout.iterations[0].members
        self._replay(iteration.factor_stack, work, *stacks, check, work.status)
        if not check:
            return self.steps.read_later(interpret)
        words = self.steps.read(list)()
        return interpret(words).unusual if iteration.was_refused(words) else partial(interpret, words)

    def enqueue_batched(self, a: DeviceArray, q: DeviceArray | None, r: DeviceArray) -> None:
        work = self.work
        self.bind([a], q, check=False)
        of_a, of_q, of_r = map(Stack.of, (a, q, r))
        if work.fused.iteration:
            self._replay(iteration.factors_alone, work, of_a, of_q, of_r)
        else:
            count = math.prod(a.shape[:-2])
            work.recorder.launch("householder", batched.factor_batched, work.kernels, count, of_a, of_r, of_q)

    def factors_stacks(self, *stacks: DeviceArray | None, axes: int) -> bool:
        return self.work.fused.stacks and are_regular(*stacks, axes=axes)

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
        self._replay(
            sweeps.multiply, self.work, recipe, factor and self._live(factor), triangular, self._q, self._repairs
        )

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

    @property
    def has_pass_in_double(self) -> bool:
        work = self.work
        if not (work.fused.widens and (self._check or self._repairs)):
            return False
        return work.kernels.variant("solve_gram").takes_any_input("solve_gram") or bool(self._a.as_stored(work))

    def pass_in_double(self) -> tuple[Small, Callable[[], Accuracy], bool] | None:
        work, n = self.work, self.shape[1]
        if not self.has_pass_in_double:
            return None
        r = self.steps.new()
        self._replay(conclusion.pass_in_double, work, self._a, r.matrix)
        return r, *self._multiply_if_within(
            limits_in_double(self.dtype, n), Recipe(self._a, (), None), conclusion.in_double(work, 2)
        )

    def _multiply_if_within(
        self, limits: Limits, recipe: Recipe, factor: Matrix
    ) -> tuple[Callable[[], Accuracy], bool]:
        """The last sweep is enqueued before the host waits for the record, which says whether that sweep will write.

        Where a repair follows, the host does not wait, and Q is written either way.
        """
        work = self.work
        self.steps.decide(limits)
        if not self._repairs:
            work.timeline.request(work.at["record"])
        if self._q is not None:
            self._replay(sweeps.multiply_unless_refused, work, recipe, factor, self._q)
        if self._repairs:
            return unread, True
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
