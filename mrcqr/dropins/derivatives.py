"""QR's derivatives, for `mrcqr.torch` and `mrcqr.jax`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array
from ..base.interrupts import guarded
from ..cpu.products import HostArrays


def adjoint(x: Any) -> Any:
    return x.conj().mT


def folded(square: Any, triu: Callable[..., Any]) -> Any:
    """The upper triangle U with a real diagonal for which `square` - U is skew-Hermitian."""
    both = square + adjoint(square)
    return (triu(both) + triu(both, 1)) / 2


def mirrored(square: Any, triu: Callable[..., Any]) -> Any:
    """The Hermitian matrix with this upper triangle."""
    upper = folded(triu(square), triu)
    return upper + adjoint(triu(upper, 1))


@guarded
def pull_back(to_a: Array, q: Array, r: Array, to_q: Array | None, to_r: Array | None) -> None:
    """Write the gradient of a tall matrix on the host, (to_q + Q M) R^-H, by threaded sweeps."""
    arrays = HostArrays(q.dtype)
    with np.errstate(all="ignore"):
        inner = np.zeros_like(r) if to_r is None else to_r @ adjoint(r)
        if to_q is None:
            to_q = np.broadcast_to(0, q.shape)
        else:
            inner = inner - arrays.matmul_by_panels(q, to_q, adjoint=True)
        arrays.accumulate(to_a, q, mirrored(inner, np.triu), start=to_q)
        arrays.substitute(to_a[:, ::-1], adjoint(r)[::-1, ::-1])  # backwards, R^H is upper triangular


def tangents(q: Any, r: Any, da: Any, triu: Callable[..., Any], divide: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    """Those of Q and R. `divide(x, upper)` is x upper^-1, so R's leading square must be regular."""
    k, n = r.shape[-2:]
    solved = divide(da, r) if k == n else divide(da[..., :k], r[..., :k])  # PyTorch cannot batch a slice that takes all
    within = adjoint(q) @ solved
    upper = folded(within, triu)
    if k == n:
        return solved - q @ upper, upper @ r
    return solved - q @ upper, triu(adjoint(q) @ da - (within - upper) @ r)
