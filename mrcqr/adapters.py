"""What `mrcqr.torch` and `mrcqr.jax` share: a call that never refuses NaN, and QR's derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .errors import AccuracyError, InputError
from .interrupts import guarded
from .plan import factor_once


@guarded
def factor_into(a: Any, q: Any, r: Any, stream: int | None = None, device: str | None = None) -> None:
    """`q` may be None. As in those libraries, a matrix that is not finite gives factors that are not."""
    mode: Any = "r" if q is None else "reduced"
    try:
        factor_once(a, mode, (q, r), False, stream, True, None, {"device": device})
    except (InputError, AccuracyError) as error:
        if isinstance(error, InputError) and error._column is None:
            raise
        factor_once(a, mode, (q, r), False, stream, False, None, {"device": device, "method": "householder"})


def adjoint(x: Any) -> Any:
    return x.conj().mT


def folded(square: Any, triu: Callable[..., Any]) -> Any:
    """The upper triangle U with a real diagonal for which `square` - U is skew-Hermitian."""
    both = square + adjoint(square)
    return (triu(both) + triu(both, 1)) / 2


def tangents(q: Any, r: Any, da: Any, triu: Callable[..., Any], divide: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    """Those of Q and R. `divide(x, upper)` is x upper^-1, so R's leading square must be regular."""
    k = r.shape[-2]
    solved = divide(da[..., :k], r[..., :k])
    within = adjoint(q) @ solved
    upper = folded(within, triu)
    if k == r.shape[-1]:
        return solved - q @ upper, upper @ r
    return solved - q @ upper, triu(adjoint(q) @ da - (within - upper) @ r)
