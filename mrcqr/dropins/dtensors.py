"""QR of a DTensor. Each rank factors what it holds; where the rows are sharded, only n x n sums cross the ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.distributed.tensor import DTensor, Replicate, Shard

from ..base.interrupts import guarded
from ..distributed.process_groups import ProcessGroups
from ..engine.factoring import factor_once
from ..errors import InputError
from ..inputs.frameworks import view_of
from .torch_gradient import gradient
from .torch_private import is_plain_autograd

Factors = tuple[torch.Tensor, torch.Tensor]


class _Summed(torch.autograd.Function):  # type: ignore[misc]
    """From each rank's term to the sum, which all of them hold."""

    @staticmethod
    def forward(ctx: Any, term: torch.Tensor, groups: Sequence[Any]) -> torch.Tensor:
        ctx.groups, total = groups, term.resolve_conj().clone(memory_format=torch.contiguous_format)
        for group in groups:
            torch.distributed.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, to_total: torch.Tensor) -> tuple[Any, None]:
        return _Shared.apply(to_total, ctx.groups), None


class _Shared(torch.autograd.Function):  # type: ignore[misc]
    """Marks a value that all ranks hold as used by each for its own rows. Its gradient is then the sum of theirs."""

    @staticmethod
    def forward(ctx: Any, value: torch.Tensor, groups: Sequence[Any]) -> torch.Tensor:
        ctx.groups = groups
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, to_value: torch.Tensor) -> tuple[Any, None]:
        return _Summed.apply(to_value, ctx.groups), None


@guarded
def _factor_rows(a: torch.Tensor, q: torch.Tensor | None, r: torch.Tensor, comm: ProcessGroups) -> None:
    try:
        out = [view_of(x) if x is not None and x.is_cpu else x for x in (q, r)]
        factor_once(a, {}, "r" if q is None else "reduced", out, comm=comm)
    except InputError as error:
        if error._refusal is None:
            raise
        for factor in (r,) if q is None else (q, r):  # as in PyTorch, NaN gives NaN and no error
            factor.fill_(math.nan)


class _OfShardedRows(torch.autograd.Function):  # type: ignore[misc]
    """From this rank's rows of A to its rows of Q, and R."""

    @staticmethod
    def forward(ctx: Any, rows: torch.Tensor, k: int, with_q: bool, groups: Sequence[Any]) -> Factors:
        *stack, m, n = rows.shape
        dtype = torch.promote_types(rows.dtype, torch.float32)
        q, r = (rows.new_empty(size, dtype=dtype) for size in ((*stack, m, k) if with_q else (0,), (*stack, k, n)))
        a, comm = rows.detach().resolve_conj().resolve_neg(), ProcessGroups(groups)
        for index in np.ndindex(*stack) if r.numel() else ():
            _factor_rows(a[index], q[index] if with_q else None, r[index], comm)
        ctx.groups = groups
        ctx.save_for_backward(q, r)
        ctx.set_materialize_grads(False)
        return q, r

    @staticmethod
    def backward(ctx: Any, to_q: Any, to_r: Any) -> tuple[Any, ...]:
        def shared(value: Any) -> Any:
            return None if value is None else _Shared.apply(value, ctx.groups)

        if to_q is None and to_r is None:
            return None, None, None, None
        q, r = ctx.saved_tensors
        with torch.autocast(q.device.type, enabled=False):
            to_a = gradient(q, shared(r), to_q, shared(to_r), lambda term: shared(_Summed.apply(term, ctx.groups)))
        return to_a, None, None, None


def factor_dtensor(a: DTensor, with_q: bool, factor_locally: Callable[[torch.Tensor, bool], Factors]) -> Factors:
    """Q keeps the shards of the leading axes and of the rows, and R those of the leading axes."""
    *stack, m, n = a.shape
    mesh, k = a.device_mesh, min(m, n)
    of_q = [x if type(x) is Shard and x.dim < a.ndim - 1 else Replicate() for x in a.placements]
    of_r = [Replicate() if x.is_shard(a.ndim - 2) else x for x in of_q]
    row_axes = [axis for axis in range(mesh.ndim) if of_q[axis] != of_r[axis] and mesh.size(axis) > 1]
    # A tracer or a transform cannot follow our own exchange, so under those the rows are gathered.
    placements = of_q if not row_axes or is_plain_autograd() else of_r
    local = a.redistribute(placements=placements).to_local()
    if row_axes and placements is of_q:
        needs_q = with_q or (local.requires_grad and torch.is_grad_enabled())
        q, r = _OfShardedRows.apply(local, k, needs_q, [mesh.get_group(axis) for axis in row_axes])
    else:
        q, r = factor_locally(local, with_q)

    def spread(mine: torch.Tensor, where: Sequence[Any], *shape: int) -> DTensor:
        strides = torch.empty(shape, device="meta").stride()
        return DTensor.from_local(mine.contiguous(), mesh, where, shape=torch.Size(shape), stride=strides)

    if not with_q:
        return spread(r.new_zeros(0), [Replicate()] * mesh.ndim, 0), spread(r, of_r, *stack, k, n)
    return spread(q, placements, *stack, m, k).redistribute(placements=of_q), spread(r, of_r, *stack, k, n)
