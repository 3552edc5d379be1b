"""The gradient of QR, in PyTorch's own operations, so that it can be differentiated again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .derivatives import adjoint, mirrored


def gradient(
    q: torch.Tensor, r: torch.Tensor, to_q: Any, to_r: Any, add_up: Callable[[Any], Any] = lambda x: x
) -> torch.Tensor:
    """Either of the factors' gradients may be None. If Q has only some of the rows, `add_up` sums over all."""
    k = r.shape[-2]
    inner = 0 if to_r is None else to_r @ adjoint(r)
    inner = inner if to_q is None else inner - add_up(adjoint(q) @ to_q)
    if is_wide := k < r.shape[-1]:  # the further columns are Q^H times their own
        to_r = torch.zeros_like(r) if to_r is None else to_r
        to_further = to_r.narrow(-1, k, r.shape[-1] - k)  # the old vmap cannot batch a slice that takes all
        through_q = r[..., k:] @ adjoint(to_further)
        inner = inner - adjoint(through_q) - through_q
    middle = mirrored(inner, torch.triu)
    tall = q @ (middle + through_q if is_wide else middle)
    tall = tall if to_q is None else tall + to_q
    to_a = torch.linalg.solve_triangular(adjoint(r[..., :k]), tall, upper=False, left=False)
    return torch.cat([to_a, q @ to_further], dim=-1) if is_wide else to_a
