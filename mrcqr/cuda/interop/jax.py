"""JAX, which lends no memory and has no current stream, so that CuPy's serve."""

from __future__ import annotations

import sys
from typing import Any

from .cupy import Cupy
from .library import Pending


def is_from_jax(array: object) -> bool:
    return hasattr(type(array), "block_until_ready")


def default_device() -> int | None:
    """The GPU that `jax.default_device` has named, of which the driver knows nothing."""
    device = getattr(getattr(sys.modules.get("jax"), "config", None), "jax_default_device", None)
    return int(device.local_hardware_id) if device is not None and getattr(device, "platform", None) == "gpu" else None


class Jax(Cupy):
    _advice = (
        "JAX preallocates 75% of it, so set XLA_PYTHON_CLIENT_PREALLOCATE=false or lower "
        "XLA_PYTHON_CLIENT_MEM_FRACTION; or free memory"
    )

    def hand_over(self, array: Any, like: Any, stream: int) -> tuple[Any, Pending | None]:
        """XLA lets go of an imported block once its last use is enqueued, and CuPy would then hand it out again.

        So JAX gets a copy of its own, and ours is kept until that is made. The caller may delete or donate the copy,
        so an entry that is read from it tells when.
        """
        own = super().hand_over(array, like, stream)[0].copy()
        return own, None if 0 in own.shape else own[(0,) * len(own.shape)]
