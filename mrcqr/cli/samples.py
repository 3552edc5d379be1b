"""Test matrices for the demo and the benchmarks."""

from __future__ import annotations

import numpy as np

from ..backend import Array
from ..solvers.qr import qr


def conditioned(m: int, n: int, condition: float, seed: int = 0) -> Array:
    """The paper's test matrix: geometric singular values between random orthonormal bases."""
    rng = np.random.default_rng(seed)
    left = qr(rng.uniform(-1, 1, (m, n)), overwrite_a=True).Q
    right = qr(rng.uniform(-1, 1, (n, n))).Q
    values = np.geomspace(condition**0.5, condition**-0.5, n)
    return np.asarray(left @ (values[:, None] * right.T))
