"""Keeping a stack sharded under JAX. XLA cannot split a callback, and would give every device all of the stack."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Names = tuple[tuple[str, ...], ...]  # of the mesh's axes that split each leading axis


def _names_in(spec: Any, a: Any) -> Names:
    padded = [*spec, *[None] * a.ndim][: a.ndim - 2]
    return tuple(() if names is None else names if isinstance(names, tuple) else (names,) for names in padded)


def _axes_of(mesh: Any, *kinds: Any) -> list[str]:
    return [name for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind in kinds]


def known_shards(a: Any) -> Names | None:
    """Of a stack on a mesh. Along automatic axes, only an array that is not being traced can tell them."""
    sharding = None if isinstance(a, jax.core.Tracer) or a.ndim == 2 or not a.size else a.sharding
    return _names_in(sharding.spec, a) if isinstance(sharding, NamedSharding) else None


def _likely_shards(a: Any) -> Names:
    """Each automatic axis splits the first leading axis that it divides. A wrong guess costs an exchange of members."""
    sharding = jax.typeof(a).sharding
    sizes, names = sharding.mesh.shape, list(_names_in(sharding.spec, a))
    for name in _axes_of(sharding.mesh, AxisType.Auto):
        for axis, taken in enumerate(names):
            if sizes[name] > 1 and a.shape[axis] % math.prod(sizes[x] for x in (*taken, name)) == 0:
                names[axis] += (name,)
                break
    return tuple(names)


def over_shards(factor: Callable[[Any], Any], a: Any, known: Names | None = None) -> Any:
    """`factor` on each device's own members. The matrices of `a` are whole along the mesh's explicit axes."""
    mesh = jax.typeof(a).sharding.mesh
    if mesh.empty or not a.size:
        return factor(a)
    names = known or _likely_shards(a)
    if not (known or any(names)):
        return factor(a)
    spec = PartitionSpec(*(some or None for some in names))
    # All axes become manual, since older releases of XLA abort on a callback where only some are.
    rest = {"axis_names": set(_axes_of(mesh, AxisType.Auto, AxisType.Explicit))} if mesh.manual_axes else {}
    return jax.shard_map(factor, mesh=mesh, in_specs=spec, out_specs=spec, **rest)(a)
