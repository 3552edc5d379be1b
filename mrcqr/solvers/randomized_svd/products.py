"""The products of subspace iteration, each followed by a QR."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from ...backend import Array, Operand, T
from ...base.dense import thin_svd, wide
from ...base.shards import ALONE
from ...engine.call import Call
from ...engine.engine import Engine
from ...inputs.inspection import is_row_major
from ..operators import Operator
from ..svd import decompose


class Multiplier:
    """The call's engine factors the products with A. Those with A^H have n rows, and take a `corange`."""

    def __init__(self, call: Call, operator: Operator, n: int) -> None:
        self.call, self.operator, self.n = call, operator, n
        self._rng = np.random.default_rng(call.route.options.seed)

    def corange(self, width: int) -> Call:
        return self.call.nested((self.n, width), is_whole=True)

    def random_image(self, width: int) -> Operand:
        return self.operator.apply(self.call.arrays.upload(self._rng.standard_normal((self.n, width))))

    def _of_adjoint(
        self, corange: Call, left: Operand, job: Callable[[Engine, Operand, Operand], T]
    ) -> tuple[T, Operand]:
        """job(an engine, A^H left, an array of that shape to write to), and that array."""
        product = partial(self.operator.apply, left, adjoint=True)
        return self.call.shards.with_total(self.call.arrays, product, lambda *both: job(corange.engine, *both))

    def captured_by(self, corange: Call, left: Operand) -> Array:
        """The R of A^H left."""
        return self._of_adjoint(corange, left, lambda engine, image, right: engine.triangle([image], right)[0])[0]

    def sharpened(self, corange: Call, left: Operand) -> Operand:
        """A times a basis of A^H left."""

        def factor(engine: Engine, image: Operand, right: Operand) -> None:
            engine.factor([image], right)

        return self.operator.apply(self._of_adjoint(corange, left, factor)[1])

    def subspace(self, width: int, iterations: int) -> Operand:
        call, shape = self.call, (self.call.route.shape[0], width)
        with nullcontext(call) if shape == call.route.shape else call.nested(shape) as of_range:
            engine, image = of_range.engine, self.random_image(width)
            left = call.arrays.empty(shape, is_row_major(image))
            engine.factor([image], left)
            with self.corange(width) as corange:
                for _ in range(iterations):
                    engine.factor([self.sharpened(corange, left)], left)
        return left

    def svd_of_adjoint(self, left: Operand) -> tuple[Array, Array, Operand]:
        """A^H left = V S W^H, so that A is close to (left W) S V^H. Returns S, W^H and V."""
        with self.corange(left.shape[1]) as corange:
            (values, wh), right = self._of_adjoint(corange, left, decompose)
        return values, wh, right

    def with_one_wait(self, iterations: int) -> tuple[Operand, Array, Array, Operand] | None:
        """`subspace` of the route's width and then `svd_of_adjoint`, by unchecked QRs on a GPU.

        None elsewhere, or if one of those QRs cannot be trusted. The checked ones then repair it or name the cause.
        """
        call, arrays, apply = self.call, self.call.arrays, self.operator.apply
        if call.route.backend != "cuda" or call.shards is not ALONE:
            return None
        width, unused = call.route.shape[1], self._rng.bit_generator.state
        statuses = arrays.upload(np.zeros(2, np.int32), np.dtype(np.int32))
        image = self.random_image(width)
        self._rng.bit_generator.state = unused
        left = arrays.empty(image.shape, is_row_major(image))
        right, r = arrays.empty((self.n, width)), arrays.empty((width, width))
        with self.corange(width) as corange:
            for k, engine in enumerate((call.engine, corange.engine)):
                assert engine.gpu is not None
                engine.gpu.report_to(statuses[k : k + 1])
            for count in range(iterations + 1):
                call.engine.factor([apply(right) if count else image], left, check=False)
                corange.engine.factor([apply(left, adjoint=True)], right, r, check=False)
        failures, triangle = arrays.download_all(statuses, r)
        if failures.any():
            return None
        rotation, values, wh = thin_svd(np.asarray(triangle, wide(triangle.dtype)))
        return left, values, wh, arrays.matmul(right, arrays.upload(rotation))
