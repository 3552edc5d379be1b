"""The thin SVD of a CPU tensor, with its gradient. The functions return None where the call is PyTorch's.

That is so under a compiler, a transform or forward mode too, each of which has its own rule for PyTorch's SVD.
"""

from __future__ import annotations

from typing import Any

import torch

from ..backend import Array
from ..inputs.frameworks import host_tensor
from . import spectra
from .derivatives import adjoint
from .torch_private import is_plain_autograd

_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_PHASE_TOLERANCE = 1e-2  # as in PyTorch


def _taken(a: Any) -> Array | None:
    if not (is_plain_autograd() and type(a) in (torch.Tensor, torch.nn.Parameter)):
        return None
    is_ours = a.is_cpu and a.layout is torch.strided and not a.is_nested and a.dtype in _TYPES and a.ndim >= 2
    return host_tensor(a.detach().resolve_conj().resolve_neg(), "A") if is_ours and a.numel() else None


def _is_differentiated(a: torch.Tensor) -> bool:
    return bool(a.requires_grad and torch.is_grad_enabled())


def thin_svd(a: Any) -> tuple[torch.Tensor, ...] | None:
    if (array := _taken(a)) is None or (found := spectra.thin_svd(array, array.dtype, pace=2)) is None:
        return None
    return tuple(_WithGradient.apply(a, found) if _is_differentiated(a) else map(torch.from_numpy, found))


def singular_values(a: Any) -> torch.Tensor | None:
    if (array := _taken(a)) is None:
        return None
    if _is_differentiated(a):  # which needs the vectors
        return None if (found := thin_svd(a)) is None else found[1]
    values = spectra.singular_values(array, array.dtype, pace=2)
    return None if values is None else torch.from_numpy(values)


class _WithGradient(torch.autograd.Function):  # type: ignore[misc]
    """Ties factors that have been computed to their matrix."""

    @staticmethod
    def forward(ctx: Any, _: torch.Tensor, found: tuple[Array, ...]) -> tuple[torch.Tensor, ...]:
        factors = tuple(map(torch.from_numpy, found))
        ctx.save_for_backward(*factors)
        ctx.set_materialize_grads(False)
        return factors

    @staticmethod
    def backward(ctx: Any, to_u: Any, to_values: Any, to_vh: Any) -> tuple[Any, None]:
        u, values, vh = ctx.saved_tensors
        if to_u is None and to_values is None and to_vh is None:
            return None, None
        with torch.autocast("cpu", enabled=False):
            if u.shape[-2] >= vh.shape[-1]:
                return _gradient(u, values, vh, to_u, to_values, to_vh), None
            v, uh, to_v, to_uh = (None if x is None else adjoint(x) for x in (vh, u, to_vh, to_u))
            return adjoint(_gradient(v, values, uh, to_v, to_values, to_uh)), None


def _gradient(u: Any, values: Any, vh: Any, to_u: Any, to_values: Any, to_vh: Any) -> Any:
    """Of a tall matrix, in PyTorch's own operations, so that it can be differentiated again."""
    inner = torch.diag_embed(torch.zeros_like(values) if to_values is None else to_values).to(u.dtype)
    if to_u is None and to_vh is None:
        return u @ (inner @ vh)
    within = torch.zeros_like(inner) if to_u is None else adjoint(u) @ to_u
    of_v = torch.zeros_like(inner) if to_vh is None else vh @ adjoint(to_vh)
    turn_of_u, turn_of_v = within - adjoint(within), of_v - adjoint(of_v)
    across, down = values[..., None, :], values[..., None]
    is_diagonal = torch.eye(values.shape[-1], dtype=torch.bool)
    gaps = torch.where(is_diagonal, 1, (across - down) * (across + down))
    inner = inner + torch.where(is_diagonal, 0, turn_of_u * across + down * turn_of_v) / gaps
    if u.is_complex():
        phase_of_u, phase_of_v = (x.diagonal(dim1=-2, dim2=-1) for x in (turn_of_u, turn_of_v))
        _require_no_phase(phase_of_u.imag, phase_of_v.imag)
        inner = inner + torch.diag_embed(phase_of_u / (2 * values))
    if to_u is None:
        return u @ (inner @ vh)
    return (u @ (inner - within / across) + to_u / across) @ vh


def _require_no_phase(of_u: torch.Tensor, of_v: torch.Tensor) -> None:
    if not torch.allclose(of_u, -of_v, _PHASE_TOLERANCE, _PHASE_TOLERANCE):
        raise RuntimeError(
            "svd_backward: the loss depends on the phases of complex singular vectors, which are arbitrary; "
            "use a loss that stays the same when a column of U and that of V are multiplied by one phase"
        )
