"""Keeping a stack sharded under JAX. XLA cannot split a callback, and would give every device all of the stack."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.shard_alike import shard_alike
from jax.sharding import AxisType, PartitionSpec


def over_shards(factor: Callable[[Any], tuple[Any, ...]], a: Any) -> Any:
    """`factor` on each device's own members. The matrices of `a` are whole along the mesh's explicit axes."""
    sharding = jax.typeof(a).sharding
    mesh, stack = sharding.mesh, list(a.shape[:-2])
    if mesh.empty or not (stack and a.size):
        return factor(a)
    spec = [*sharding.spec, *[None] * a.ndim][: len(stack)]
    explicit = [() if names is None else names if isinstance(names, tuple) else (names,) for names in spec]
    if any(explicit):
        names = {name for some in explicit for name in some}
        return _mapped(lambda local: over_shards(factor, local), mesh, explicit, names)(a)

    # How XLA will shard `a` along an automatic axis is not known yet. So each takes a leading axis that it
    # divides, and the results are then told to follow `a`.
    guessed: list[tuple[str, ...]] = [() for _ in stack]
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        size = mesh.shape[name]
        axes = [axis for axis, length in enumerate(stack) if length % size == 0]
        if kind == AxisType.Auto and size > 1 and axes:
            axis = min(axes, key=lambda axis: len(guessed[axis]))
            guessed[axis] += (name,)
            stack[axis] //= size
    if not any(guessed):
        return factor(a)
    results = _mapped(factor, mesh, guessed, {name for some in guessed for name in some})(a)
    return tuple(shard_alike(x, a[..., : x.shape[-2], : x.shape[-1]])[0] for x in results)


def _mapped(function: Callable[..., Any], mesh: Any, names: list[tuple[str, ...]], manual: set[str]) -> Any:
    spec = PartitionSpec(*(some or None for some in names))
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=manual)
