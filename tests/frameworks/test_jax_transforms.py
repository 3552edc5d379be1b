"""`mrcqr.jax.qr` against JAX's own, under its transformations and on several devices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import mrcqr.jax
from mrcqr.jax import qr

from ..support.matrices import gaussian
from .test_jax import double_precision  # noqa: F401 - it applies here too

SHORT, TALL = 6, 22  # rows, for JAX's own QR and for our callback
STRETCH = gaussian(TALL, SHORT, seed=2) / 4


@pytest.fixture(autouse=True)
def early_crossover(monkeypatch):
    monkeypatch.setattr("mrcqr.jax.repays_a_callback", lambda shape, *_: shape[-2] == TALL)


def mesh_of(kind, axes=("outer", "inner")):
    devices = np.reshape(jax.devices("cpu")[: 2 ** len(axes)], (2,) * len(axes))
    return Mesh(devices, axes, axis_types=(kind,) * len(axes))


def loss(factor, x, w):
    """Signs do not change it."""
    return sum((q**4).sum() + ((r @ w) ** 2).sum() for q, r in map(factor, (x, STRETCH @ x)))


def over_devices(function, axes):
    """Along the first of the axes each device has an x of its own, and they share w."""
    axis = axes[0]

    def local(stack, w):
        return jax.lax.psum(function(stack[0], w), axis)

    def whole(x, w):
        mesh = {"mesh": mesh_of(AxisType.Auto, axes)} if jax.sharding.get_abstract_mesh().empty else {}
        mapped = jax.shard_map(local, in_specs=(P(axis), P()), out_specs=P(), axis_names={axis}, **mesh)
        return mapped(jnp.stack([x, x * x]), w)

    return jax.jit(whole)


def in_a_loop(function, _):
    def whole(x, w):
        return jax.lax.scan(lambda x, _: (x + jnp.sin(value := function(x, w)) / 9, value), x, length=2)[1].sum()

    return whole


TRANSFORMS = {
    "jit": lambda function, _: jax.jit(function),
    "remat": lambda function, _: jax.checkpoint(function),
    "vmap": lambda function, _: lambda x, w: jax.vmap(function, (0, None))(jnp.stack([x, x * x]), w).sum(),
    "grad": lambda function, _: lambda *given: sum((y**2).sum() for y in jax.grad(function, (0, 1))(*given)),
    "jvp": lambda function, _: lambda x, w: jax.jvp(function, (x, w), (x * x, w))[1],
    "scan": in_a_loop,
    "shard_map": over_devices,
}


@pytest.mark.parametrize("inner", TRANSFORMS)
@pytest.mark.parametrize("outer", TRANSFORMS)
def test_every_pair(outer, inner):
    def nested(factor):
        axes = ("outer", "inner") if outer == inner else ("outer",)
        function = TRANSFORMS[outer](TRANSFORMS[inner](partial(loss, factor), ("inner",)), axes)
        return float(jax.jit(function)(gaussian(SHORT, 3), gaussian(3, seed=1)))

    assert nested(qr) == pytest.approx(nested(jnp.linalg.qr), rel=1e-9)


@pytest.mark.parametrize("rows", [SHORT, TALL])
@pytest.mark.parametrize("mode", ["reduced", "r"])
def test_a_shared_weights_gradient_is_summed_over_the_devices(mode, rows):
    def local(x, w):
        again = jax.lax.scan(lambda c, _: (jnp.matmul(*qr(c)), None), x, length=2)[0]
        r = jax.tree.leaves(qr(again, mode))[-1]
        return jax.lax.psum(((r @ w) ** 2).sum(), ("outer", "inner"))

    x, w = gaussian(4 * rows, 3), gaussian(3, seed=1)
    mapped = jax.shard_map(local, mesh=mesh_of(AxisType.Auto), in_specs=(P(("outer", "inner")), P()), out_specs=P())
    assert np.allclose(jax.jit(jax.grad(mapped, 1))(x, w), 2 * x.T @ x @ w)


@pytest.mark.parametrize("rows", [SHORT, TALL])
@pytest.mark.parametrize("spec", [P(), P("outer"), P("inner", "outer"), P(None, None, "inner")], ids=str)
def test_on_an_explicit_mesh(spec, rows):
    def squares(x):
        return (
            jax.lax.scan(lambda c, _: (c + jnp.einsum("...ij,...jk", *qr(c), **as_x), None), x, length=2)[0] ** 2
        ).sum()

    mesh, a = mesh_of(AxisType.Explicit), gaussian(4, rows, 4)
    as_x = {"out_sharding": NamedSharding(mesh, spec)}
    with (jax.set_mesh if hasattr(jax, "set_mesh") else jax.sharding.use_mesh)(mesh):
        given = jax.device_put(a, NamedSharding(mesh, spec))
        assert np.allclose(jax.jit(jax.grad(squares))(given), 32 * a)
        assert np.allclose(jax.jvp(lambda x: qr(x, "r"), (given,), (given,))[1], jax.vmap(qr)(given).R)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize(
    "spec", [P("outer"), P(("outer", "inner")), P("inner", "outer"), P(None, "inner"), P()], ids=str
)
@pytest.mark.parametrize("way", ["eager", "jit", "vmap"])
def test_a_sharded_stack_stays_sharded(kind, spec, way, monkeypatch):
    seen, factor_into = [], mrcqr.jax.factor_into
    monkeypatch.setattr(mrcqr.jax, "factor_into", lambda a, *rest: seen.append(a.size) or factor_into(a, *rest))
    a = gaussian(4, 6, TALL, 3)
    given = jax.device_put(a, NamedSharding(mesh_of(kind), spec))
    q, r = {"eager": qr, "jit": jax.jit(qr), "vmap": jax.jit(jax.vmap(qr))}[way](given)
    assert np.allclose(np.asarray(q) @ np.asarray(r), a) and np.allclose(np.asarray(q).mT @ np.asarray(q), np.eye(3))
    if kind == AxisType.Explicit or way == "eager" or spec == P(("outer", "inner")):
        assert all(x.sharding.is_equivalent_to(given.sharding, 4) for x in (q, r))
    assert q.addressable_shards[0].data.size <= given.addressable_shards[0].data.size
    assert seen and max(seen) <= given.addressable_shards[0].data.size


@pytest.mark.parametrize("members", [4, 6, 7])
def test_the_gradient_of_a_sharded_stack_that_the_mesh_may_not_divide(members):
    def total(factor, x):
        return (factor(x[:members])[0] ** 4).sum()

    given = jax.device_put(gaussian(8, TALL, 3), NamedSharding(mesh_of(AxisType.Auto), P(("outer", "inner"))))
    ours, theirs = (jax.jit(jax.grad(partial(total, factor)))(given) for factor in (qr, jnp.linalg.qr))
    assert np.allclose(ours, theirs)
