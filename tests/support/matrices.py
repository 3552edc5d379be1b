"""Seeded test matrices."""

from functools import cache

import numpy as np
import scipy.linalg


def gaussian(*shape, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=shape)
    return (a + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else a).astype(dtype)


def orthonormal(m, n, dtype=float, seed=0):
    return scipy.linalg.qr(gaussian(m, n, dtype=np.result_type(dtype, float), seed=seed), mode="economic")[0]


def with_singular_values(m, values, dtype=float, seed=0):
    n = len(values)
    return ((orthonormal(m, n, dtype, seed) * values) @ orthonormal(n, n, dtype, seed + 1)).astype(dtype)


def conditioned(m, n, condition, dtype=float, seed=0):
    return with_singular_values(m, np.geomspace(condition**0.5, condition**-0.5, n), dtype, seed)


def of_rank(m, n, rank, dtype=float, seed=0):
    return with_singular_values(m, np.r_[np.linspace(1, 0.1, rank), np.zeros(n - rank)], dtype, seed)


def in_rows(block, rows, m):
    a = np.zeros((m, block.shape[1]), block.dtype)
    a[rows] = block
    return a


def dummies(m, n):
    """An intercept beside a full set of indicators."""
    return np.column_stack([np.ones(m), np.eye(n - 1)[np.random.default_rng(0).integers(0, n - 1, m)]])


def _kahan(n):
    return np.sin(1.2) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(1.2) * np.triu(np.ones((n, n)), 1))


M, N = 2**13, 36
HARD = {
    **{f"condition 1e{k}": lambda m, k=k: conditioned(m, N, 10.0**k) for k in (0, 2, 4, 6, 8, 12, 16, 24)},
    "top rows": lambda m: in_rows(conditioned(N, N, 1e3), np.arange(N), m),
    "mirrored rows": lambda m: in_rows(conditioned(N, N, 1e3), np.r_[1 : N // 2 + 1, m - N // 2 : m], m),
    "evenly spaced rows": lambda m: in_rows(conditioned(N, N, 1e3), np.arange(N) * (m // 64), m),
    "rows fading away": lambda m: gaussian(m, N) * np.exp(-np.minimum(0.7 * np.arange(m), 300))[:, None],
    "heavy tails": lambda m: np.random.default_rng(0).standard_cauchy((m, N)) ** 3,
    "Kahan": lambda m: orthonormal(m, 70) @ _kahan(70),
    "Vandermonde": lambda m: np.vander(np.linspace(0, 1, m), 30, True),
    "few distinct rows": lambda m: np.repeat(conditioned(N, N, 2.9), m // N, axis=0),
    "entries near 1e3": lambda m: gaussian(m, N) * 1e3,
    "entries near 1e-9": lambda m: gaussian(m, N) * 1e-9,
    "entries near 1e305": lambda m: conditioned(m, N, 1e6) * 1e304,
    "entries near 1e-300": lambda m: conditioned(m, N, 1e12) * 1e-303,
    "columns from 1e-300 to 1e300": lambda m: gaussian(m, N) * np.logspace(-300, 300, N),
    "repeated columns": lambda m: gaussian(m, N)[:, np.arange(N) % 25],
    "zero columns": lambda m: gaussian(m, N) * (np.arange(N) % 7 != 0),
    "dependent columns": lambda m: of_rank(m, N, 20),
    "dummy variables": lambda m: dummies(m, N),
    "all ones": lambda m: np.ones((m, N)),
    "all zeros": lambda m: np.zeros((m, N)),
    "prime row count": lambda m: conditioned(10007, 33, 1e10),
    "one column": lambda m: gaussian(m, 1),
    "column-major": lambda m: np.asfortranarray(conditioned(m, 77, 1e10)),
    "timestamps": lambda m: np.column_stack([1.9e9 + 60 * np.arange(5000), np.ones(5000)]),
}


@cache
def hard(name, m=M):
    a = HARD[name](m)
    a.flags.writeable = False
    return a


def deficient(m, n, dtype=float):
    """Matrices that no single Cholesky-QR pass can take, by their names."""
    dtype, j = np.dtype(dtype), np.arange(n)
    info, wide = np.finfo(dtype), np.result_type(dtype, float)
    g, exponents = gaussian(m, n, dtype=wide), np.random.default_rng(1).integers(12 - info.maxexp, info.maxexp - 12, n)
    matrices = {
        "zero columns": g * (j % 3 > 0),
        "repeated columns": g[:, j // 3],
        "rank one": np.outer(g[:, 0], g[0]),
        "zero matrix": 0 * g,
        "one row": g * (np.arange(m) == m // 2)[:, None],
        "constant": 0 * g + 0.37,
        "graded rows": g * np.logspace(0, -30, m)[:, None] ** 8,
        "condition 1e20": conditioned(max(m, n), n, 1e20, wide)[:m],
        "Kahan": np.eye(m, n) @ _kahan(n),
        "singular with large pivots": np.eye(m, n) @ (np.eye(n) - np.triu(np.ones((n, n)), 1)),
        "Vandermonde": np.vander(np.linspace(0, 1, m), n, True),
        "any scale": g[:, j // 2] * 2.0**exponents,
        "near overflow": g[:, j // 2] * (float(info.max) / 4 / np.sqrt(max(m, 16))),
    }
    return {name: a.astype(dtype) for name, a in matrices.items()}
