"""`estimate_condition`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Self

from ..base.dense import condition_number
from ..base.interrupts import guarded
from ..engine.call import Call
from ..methods import condition
from ..methods.run import Run
from ..options import Seed, require_choice

_ESTIMATORS: dict[str, Callable[[Run[Any]], tuple[float, bool]]] = {
    "sketch": condition.from_sketch,
    "cholqr": condition.from_probe,
    "onenorm": condition.from_one_norm,
}


class ConditionEstimate(float):
    """What `estimate_condition` returns: a float, whose `is_lower_bound` says if the truth may be far higher.

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.ConditionEstimate(1e8, is_lower_bound=True)
    at least 1e+08
    """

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

    Parameters
    ----------
    a : array_like
        A matrix.
    method
        "sketch" reads `a` once, and is within a factor of 10 up to 1e15 in double precision. "cholqr" is the paper's
        Cholesky-QR probe, always a lower bound. "onenorm" is the paper's block 1-norm estimate on the Gram matrix, a
        lower bound from about 1e7.
    device : str or device, optional
        As for `qr`.
    seed
        As for `qr`.

    Returns
    -------
    ConditionEstimate
        A float.

    Raises
    ------
    InputError
        For NaN or Inf, or a wrong shape, type or method.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> a = np.random.default_rng(0).normal(size=(5000, 3)) * [1, 1e3, 1e6]
    >>> 1e5 < mrcqr.estimate_condition(a) < 1e7
    True
    """
    require_choice("method", method, tuple(_ESTIMATORS))
    with Call("estimate_condition", {"device": device, "seed": seed, "method": "mrcqr"}) as call:
        a, shape, dtype = call.matrix(a, "a")
        route = call.find_route(a, shape, dtype)
        source = call.arrays.source(a, "a")
        if route.method == "householder":  # wide or empty
            return ConditionEstimate(condition_number(call.engine.triangle([source])[0]))
        return ConditionEstimate(*call.engine.examine(source, _ESTIMATORS[method]))
