"""Keeping a stack sharded under JAX. XLA cannot split a callback, and would give every device all of the stack."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Names = tuple[tuple[str, ...], ...]  # of the mesh's axes that split each leading axis


def _names_in(spec: Any, a: Any) -> Names:
    padded = [*spec, *[None] * a.ndim][: a.ndim - 2]
    return tuple(() if names is None else names if isinstance(names, tuple) else (names,) for names in padded)


def _automatic_axes(mesh: Any) -> list[str]:
    return [name for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind == AxisType.Auto]


def _mapped(function: Callable[..., Any], a: Any, names: Names, manual: Iterable[str] = ()) -> Any:
    """Each device gets its own members, and computes alone along their axes and the `manual` ones."""
    spec, mesh = PartitionSpec(*(some or None for some in names)), jax.typeof(a).sharding.mesh
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=set(manual).union(*names))(a)


def known_shards(a: Any) -> Names | None:
    """Of a stack on an automatic mesh, which only an array that is not being traced can tell."""
    sharding = None if isinstance(a, jax.core.Tracer) or a.ndim == 2 or not a.size else a.sharding
    if not isinstance(sharding, NamedSharding) or len(_automatic_axes(sharding.mesh)) < len(sharding.mesh.axis_names):
        return None
    return _names_in(sharding.spec, a)


def over_known_shards(factor: Callable[[Any], Any], a: Any, names: Names) -> Any:
    return _mapped(factor, a, names, jax.typeof(a).sharding.mesh.axis_names)


def over_shards(factor: Callable[[Any], Any], a: Any) -> Any:
    """`factor` on each device's own members. The matrices of `a` are whole along the mesh's explicit axes."""
    sharding = jax.typeof(a).sharding
    mesh, lengths = sharding.mesh, list(a.shape[:-2])
    if mesh.empty or not (lengths and a.size):
        return factor(a)
    if any(explicit := _names_in(sharding.spec, a)):
        return _mapped(lambda local: over_shards(factor, local), a, explicit)

    # How XLA will shard `a` along an automatic axis is not known yet. So each splits the first leading axis that it
    # divides. A wrong guess costs an exchange of members.
    guessed: list[tuple[str, ...]] = [() for _ in lengths]
    for name in _automatic_axes(mesh):
        size = mesh.shape[name]
        if size > 1 and (axes := [axis for axis, length in enumerate(lengths) if length % size == 0]):
            guessed[axes[0]] += (name,)
            lengths[axes[0]] //= size
    return _mapped(factor, a, tuple(guessed)) if any(guessed) else factor(a)
