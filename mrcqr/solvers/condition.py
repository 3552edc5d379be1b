"""`estimate_condition`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Self

from ..dense import condition_number
from ..interrupts import guarded
from ..methods import condition
from ..methods.run import Run
from ..options import Keywords, Seed, require_choice
from .arguments import matrix_argument, planned

_ESTIMATORS: dict[str, Callable[[Run[Any]], tuple[float, bool]]] = {
    "sketch": condition.from_sketch,
    "cholqr": condition.from_probe,
    "onenorm": condition.from_one_norm,
}


class ConditionEstimate(float):
    """A float that knows whether it is only a lower bound."""

    is_lower_bound: bool

    def __new__(cls, value: float, is_lower_bound: bool = False) -> Self:
        estimate = super().__new__(cls, value)
        estimate.is_lower_bound = is_lower_bound
        return estimate

    def __repr__(self) -> str:
        return f"{'at least' if self.is_lower_bound else 'about'} {float(self):.3g}"


@guarded
def estimate_condition(
    a: Any, method: Literal["sketch", "cholqr", "onenorm"] = "sketch", *, device: Any = None, seed: Seed = 0
) -> ConditionEstimate:
    """Estimate the 2-norm condition number of `a`.

    - "sketch": one pass; within a factor of 10 up to 1e15 in double precision
    - "cholqr": the paper's Cholesky-QR probe, always a lower bound
    - "onenorm": the paper's block 1-norm estimate on the Gram matrix; a lower bound from about 1e7
    """
    require_choice("method", method, tuple(_ESTIMATORS))
    options: Keywords = {"device": device, "seed": seed, "method": "mrcqr"}
    a, shape, dtype = matrix_argument(a, "a", options)
    with planned(shape, dtype, options, None, a) as (engine, arrays):
        parts = [arrays.read(a, "a")]
        if engine.method == "householder":  # wide or empty
            return ConditionEstimate(condition_number(engine.triangle(parts, None)))
        with engine.backend.bind(parts, None, True):
            return ConditionEstimate(*_ESTIMATORS[method](Run(engine.backend, engine.draws, True, False)))
