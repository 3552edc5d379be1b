"""Matrices that are hard for Cholesky-QR, made with none of the code that they are to test."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...backend import Array

EASY = "Gaussian"  # which no method may refuse


def gaussian(shape: tuple[int, int], dtype: str, seed: int = 0) -> Array:
    rng = np.random.default_rng(seed)
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def graded(shape: tuple[int, int], dtype: str, condition: float, seed: int = 0) -> Array:
    """With about this condition number, which no scaling of the columns lowers."""
    n = shape[1]
    rotation = np.linalg.qr(gaussian((n, n), dtype, seed + 1))[0]
    return np.asarray(gaussian(shape, dtype, seed) @ (np.geomspace(1, 1 / condition, n)[:, None] * rotation), dtype)


@lru_cache(maxsize=4)
def hard(shape: tuple[int, int], dtype: str) -> dict[str, Array]:
    """The first three are enough for a quick check."""
    m, n = shape
    info = np.finfo(dtype)
    normal, reach = gaussian(shape, dtype), 0.55 * np.log10(info.max)
    dependent = normal[:, np.arange(n) % (n - 2)] * (np.arange(n) != 1)
    heavy_rows = np.full(shape, np.sqrt(0.2 * info.eps / n), normal.dtype)  # each short sum drops the light ones
    heavy_rows[:: m // n][:n] = np.linalg.qr(normal[:n])[0]
    matrices = {
        EASY: normal,
        "ill-conditioned": graded(shape, dtype, 0.1 / float(info.eps)),
        "repeated and zero columns": dependent,
        "a few heavy rows": heavy_rows,
        "columns far apart": (normal + normal[:, :1]) * np.logspace(reach, -reach, n),
        "Vandermonde": np.vander(np.linspace(0, 1, m), n, increasing=True),
    }
    return {name: a.astype(dtype) for name, a in matrices.items()}
