"""The two steps, on the weights of a transformer. Weights of one shape are stacked, as fast optimizers have them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

QR = Callable[[torch.Tensor], Any]
_WIDTH, _MOMENTUM, _RATE = 768, 0.95, 0.01  # the width is GPT-2's


class Stacked(NamedTuple):
    weights: torch.Tensor
    buffer: torch.Tensor  # the gradients, with what earlier steps have left over
    right: torch.Tensor  # the last step's right factors, from which this one starts


def shapes_of(layers: int) -> list[tuple[int, int, int]]:
    """The attention's input and output, and the two halves of the feed-forward block."""
    return [(layers, 3 * _WIDTH, _WIDTH), (layers, _WIDTH, _WIDTH), (2 * layers, 4 * _WIDTH, _WIDTH)]


def new_state(layers: int, rank: int) -> list[Stacked]:
    generator = torch.Generator().manual_seed(0)
    return [
        Stacked(*(torch.randn(size, generator=generator).cuda() for size in (shape, shape, (shape[0], shape[2], rank))))
        for shape in shapes_of(layers)
    ]


def powersgd_step(state: list[Stacked], qr: QR) -> None:
    """With error feedback. Across workers, the two products would be averaged."""
    for weights, buffer, right in state:
        left = qr(buffer @ right)[0]
        torch.bmm(buffer.mT, left, out=right)
        buffer.baddbmm_(left, right.mT, alpha=-1)
        weights.baddbmm_(left, right.mT, alpha=-_RATE)


def dion_step(state: list[Stacked], qr: QR) -> None:
    """One power iteration on the momentum, which keeps what that does not capture."""
    for weights, momentum, right in state:
        left = qr(momentum @ right)[0]
        captured = momentum.mT @ left
        momentum.baddbmm_(left, captured.mT, alpha=_MOMENTUM - 1)
        torch.nn.functional.normalize(captured, dim=-2, out=right)
        weights.baddbmm_(left, right.mT, alpha=-_RATE)


STEPS = {"PowerSGD": (powersgd_step, 32), "Dion": (dion_step, 128)}  # each with its rank
