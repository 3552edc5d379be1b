"""`jax.numpy.linalg`, with a faster `qr` on XLA's own buffers and stream. Every other name is JAX's own."""

from __future__ import annotations

from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental.buffer_callback import buffer_callback
except ImportError as error:
    raise ImportError('mrcqr.jax needs a recent JAX; from a checkout of mrcqr run pip install ".[jax]"') from error

from .dropins.crossovers import repays_a_callback
from .dropins.derivatives import tangents
from .dropins.jax_meshes import Names, known_shards, over_shards
from .dropins.shared import enqueue_into, factor_into, passed_through
from .inputs.inspection import device_of

__all__, __getattr__, __dir__ = passed_through(jnp.linalg, __name__)

_their_qr = jnp.linalg.qr  # bound now, as a caller may patch ours into JAX
_reshard = (jax.sharding if hasattr(jax.sharding, "reshard") else import_module("jax.experimental.shard")).reshard
QRResult: Any = type(jax.eval_shape(_their_qr, jax.ShapeDtypeStruct((1, 1), np.float32)))  # it is not exported


def _fill(context: Any, out: tuple[Any, ...], a: Any) -> None:
    """`out` is (R,) or (R, Q)."""
    device = device_of(a)
    if device == "cpu":
        arrays: list[Any] = [np.asarray(x) for x in (a, *out)]
    else:  # XLA has ordered its stream already, so no other is to be waited for
        arrays = [SimpleNamespace(__cuda_array_interface__=x.__cuda_array_interface__) for x in (a, *out)]
    a, r, q = arrays[0], arrays[1], arrays[2] if arrays[2:] else None
    if device == "cpu":
        factor_into(a, q, r)
    elif not enqueue_into(a, q, r, context.stream, device=device):
        enqueue_into(a, q, r, context.stream, device=device, method="householder")


def _by_jax(a: Any, with_q: bool) -> Any:
    """With our signs."""
    q, r = _their_qr(a)
    diagonal = jnp.tril(r.real).sum(axis=-1)  # as `diagonal` fails in a loop on an explicit mesh
    signs = jnp.where(diagonal < 0, -1, 1).astype(a.dtype)
    r = r * signs[..., None]
    return (r, q * signs[..., None, :]) if with_q else (r,)


def _compute(a: Any, with_q: bool) -> Any:
    *stack, m, n = a.shape
    k, dtype = min(m, n), jnp.promote_types(a.dtype, np.float32)
    on_host = jax.default_backend() == "cpu"
    if not repays_a_callback(a.shape, dtype, on_host):
        return _by_jax(a.astype(dtype), with_q)
    shapes = [(*stack, k, n), (*stack, m, k)] if with_q else [(*stack, k, n)]
    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    # No interchange protocol names bfloat16 on a GPU.
    a = a.astype(dtype) if a.dtype == jnp.bfloat16 and not on_host else a
    # A callback's results are typed as the same on every device. This factor, which XLA drops, gives them a's type.
    ones = jnp.where(np.True_, 1, a[..., :1, :1]).astype(dtype)
    return tuple(x * ones for x in buffer_callback(_fill, results)(a))


def _stacking(with_q: bool) -> Any:
    """Under vmap it sees the whole stack, which may repay a callback where one matrix would not."""
    factor = jax.custom_batching.custom_vmap(partial(over_shards, partial(_compute, with_q=with_q)))
    factor.def_vmap(lambda _size, _is_batched, a: (factor(a), (True,) * (1 + with_q)))
    return factor


def _triu(x: Any, k: int = 0) -> Any:
    """That of older releases refuses a stack on an explicit mesh."""
    return jnp.where(jnp.tri(x.shape[-2], x.shape[-1], k - 1, bool), 0, x)


def _derivative(with_q: bool, primals: tuple[Any], given: tuple[Any]) -> tuple[Any, Any]:
    r, q = _factor(primals[0], with_q=True)
    divide = partial(jax.lax.linalg.triangular_solve, left_side=False, lower=False)
    with jax.default_matmul_precision("highest"):
        dq, dr = tangents(q, r, given[0].astype(q.dtype), _triu, lambda x, upper: divide(upper, x))
    return ((r, q), (dr, dq)) if with_q else ((r,), (dr,))


_factor = jax.custom_jvp(lambda a, with_q: _stacking(with_q)(a), nondiff_argnums=(1,))
_factor.defjvp(_derivative)


@partial(jax.jit, static_argnums=(1, 2))  # or an eager call would compile its callback each time
def _compiled(a: Any, with_q: bool, shards: Names | None) -> Any:
    sharding = jax.typeof(a).sharding
    if any(sharding.spec[-2:]):  # on an explicit mesh, a matrix must be gathered in so many words
        a = _reshard(a, jax.sharding.NamedSharding(sharding.mesh, jax.sharding.PartitionSpec(*sharding.spec[:-2])))
    return _factor(a, with_q) if shards is None else over_shards(lambda local: _factor(local, with_q), a, shards)


def qr(a: Any, mode: str = "reduced") -> Any:
    """As `jax.numpy.linalg.qr`, but with a non-negative diagonal in R. It works under JAX's transformations.

    Parameters
    ----------
    a : array_like
        An array (..., m, n), on a CPU or an NVIDIA GPU. float16 and bfloat16 are factored in float32, and give float32.
    mode
        "reduced" or "r"; "complete" and "raw" are left to JAX, as are other kinds of device.

    Returns
    -------
    QRResult or array
        JAX's `QRResult(Q, R)`, or R alone with mode="r". They have derivatives where the first min(m, n) columns of `a`
        are independent.

    Raises
    ------
    TypeError, ValueError
        As JAX does. NaN in `a` gives NaN, and no error.

    Examples
    --------
    >>> import jax, mrcqr.jax
    >>> length = lambda a: mrcqr.jax.qr(a, mode="r").sum()
    >>> print(jax.jit(jax.grad(length))(jax.numpy.array([[3.0], [4.0]])).ravel().round(3))
    [0.6 0.8]
    """
    is_array = isinstance(a, jax.Array | np.ndarray) or hasattr(a, "__jax_array__")
    if not (is_array and mode in ("reduced", "r", "full") and jnp.ndim(a) >= 2 and _has_our_backend()):
        return _their_qr(a, mode)
    a = jnp.asarray(a)
    if not jnp.issubdtype(a.dtype, jnp.inexact):
        a = a.astype(float if a.dtype.itemsize == 8 else np.float32)
    r, *q = _compiled(a, mode != "r", known_shards(a))
    return QRResult(q[0], r) if q else r


def _has_our_backend() -> bool:
    client = jax.devices()[0].client
    return client.platform == "cpu" or "cuda" in client.platform_version
