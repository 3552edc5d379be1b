"""Seeded matrices on which rounding errors line up. A number names each one for good.

The negative numbers are all of `interleaved_columns`.
"""

import numpy as np
import scipy.linalg

DTYPES = ["float64", "float32", "complex128", "complex64"]


def _signs(rng, shape):
    return rng.choice([-1.0, 1.0], shape)


def _block(rng, rows, n):
    """A few rows that are orthonormal, nearly parallel in pairs, or neither."""
    kind = rng.integers(4)
    if kind == 0:
        return scipy.linalg.hadamard(1 << int(max(rows, n) - 1).bit_length())[:, :n] / np.sqrt(rows)
    if kind == 1:
        cosine = rng.uniform(0, 0.95)
        return np.kron(np.eye(-(-n // 2)), [[1, cosine], [0, np.sqrt(1 - cosine**2)]])[:n, :n]
    basis = np.linalg.qr(rng.normal(size=(rows, n)))[0]
    if kind == 2:
        return basis
    return basis * np.geomspace(1, 10 ** -rng.uniform(0, 2), n) @ np.linalg.qr(rng.normal(size=(n, n)))[0]


def few_values(rng, m, n, eps):
    values = rng.uniform(-2, 2, rng.integers(2, 5))
    a = rng.choice(values, (m, n))
    return a - values.mean() if rng.random() < 0.5 else a


def correlated_signs(rng, m, n, eps):
    a = _signs(rng, (m, n))
    for j in range(1, n, rng.integers(1, 3)):
        a[:, j] = a[:, j - 1] * np.where(rng.random(m) < rng.uniform(0.5, 0.9), 1, -1)
    return a * rng.uniform(1, 2, n if rng.random() < 0.5 else 1)


def steps(rng, m, n, eps):
    edges = np.sort(rng.integers(0, m, n)) if rng.random() < 0.5 else np.arange(n) * (m // n)
    a = (np.arange(m)[:, None] >= edges).astype(float)
    if rng.random() < 0.5:
        a[:, :-1] -= a[:, 1:] * rng.uniform(0.5, 1)
    return a * rng.uniform(1, 2) - rng.choice([0, 0, 0.3]) * a.mean(axis=0)


def indicators(rng, m, n, eps):
    groups = rng.integers(0, n, m)
    a = np.eye(n)[np.sort(groups) if rng.random() < 0.5 else groups]
    if rng.random() < 0.5:
        a = np.column_stack([np.ones(m), a[:, 1:] if rng.random() < 0.5 else np.c_[a[:, :-2], a[:, -2:].sum(axis=1)]])
    return (a * rng.uniform(1, 2))[:, :n]


def centred_flags(rng, m, n, eps):
    share, run = rng.uniform(0.02, 0.5), rng.choice([1, 1, 7, 64])
    return np.repeat(rng.random((-(-m // run), n)) < share, run, axis=0)[:m] - share


def repeated_rows(rng, m, n, eps):
    block = _block(rng, n * rng.integers(1, 4), n)
    order = np.arange(m) * len(block) // m if rng.random() < 0.6 else np.arange(m) % len(block)
    return block[order] * rng.uniform(1, 2)


def heavy_over_tiny(rng, m, n, eps):
    block = _block(rng, n * rng.integers(1, 3), n)[:m]
    size = np.sqrt(eps * 10 ** rng.uniform(-1.5, 1) * np.mean(block**2 if rng.random() < 0.5 else 1))
    tiny = [_signs(rng, (m, n)), np.ones((m, n)), rng.random((m, n)), _signs(rng, n) * np.ones((m, 1))][rng.integers(4)]
    a = size * tiny * (rng.random(n) < rng.choice([1, 1, 0.5]))
    count = len(block)
    spaced = np.arange(count) * (m // count)
    a[[np.arange(count), spaced, rng.choice(m, count, replace=False)][rng.integers(3)]] = block
    return a


def interleaved_weights(rng, m, n, eps):
    a = rng.normal(size=(m, n))
    light = np.arange(m) // rng.choice([1, 4, 16]) % rng.integers(2, 30) > 0
    a[light] = np.sqrt(eps) * 10 ** rng.uniform(-0.5, 1) * (1 + rng.choice([0, 1]) * a[light])
    return a


def some_structured_columns(rng, m, n, eps):
    a = rng.normal(size=(m, n))
    chosen = rng.choice(n, min(n, rng.integers(2, 6)), replace=False)
    a[:, chosen] = rng.choice([steps, repeated_rows, heavy_over_tiny])(rng, m, len(chosen), eps)
    return a


def low_rank(rng, m, n, eps):
    rank = rng.integers(1, min(n, 3) + 1)
    left = np.ones((m, 1)) if rank == 1 else steps(rng, m, rank, eps)
    return left @ rng.choice([1.0, 1.0, 2.0, rng.random()], (rank, n))


def waves(rng, m, n, eps):
    wave = np.cos(np.pi * np.outer(np.arange(m) + 0.5, np.arange(n)) / rng.choice([m, 2 * n, 24]))
    return np.sign(wave) * rng.uniform(1, 2) if rng.random() < 0.5 else wave


def interleaved_columns(rng, m, n, eps):
    """Two-valued columns whose neighbours are of another kind."""
    a, period = rng.normal(size=(m, n)), rng.integers(2, 6)
    for first in range(period if rng.random() < 0.5 else 1):
        alike = a[:, first::period]
        share, count = rng.uniform(0.02, 0.5), max(alike.shape[1], 1)
        if rng.random() < 0.5:
            alike[:] = (rng.random(alike.shape) < share) - share + rng.uniform(0, 2) * np.sqrt(share / count)
        else:
            agreement = 0.5 + 0.5 * np.sqrt(min(rng.uniform(0, 6) / count, 0.8))
            alike[:] = _signs(rng, (m, 1)) * np.where(rng.random(alike.shape) < agreement, 1, -1)
        alike *= rng.uniform(1, 2)
    return a[:, rng.permutation(n)] if rng.random() < 0.3 else a


FAMILIES = [
    *(few_values, correlated_signs, steps, indicators, centred_flags, repeated_rows, heavy_over_tiny),
    *(interleaved_weights, some_structured_columns, low_rank, waves),
]


def structured(number, rows=None, columns=None):
    """The matrix, and its family's name."""
    rng = np.random.default_rng(number % 2**64)
    family, dtype = FAMILIES[number % len(FAMILIES)], np.dtype(rng.choice(DTYPES, p=[0.45, 0.25, 0.2, 0.1]))
    n = columns or int(2 ** rng.uniform(1, 6 if rng.random() < 0.985 else 8))
    if number < 0:
        family, n = interleaved_columns, columns or int(rng.integers(12, 130))
        rows = rows or int(2 ** rng.uniform(12, 14))
    m = rows or max(int(2 ** rng.uniform(9, 16) / max(1, n / 16)), 16 * n)
    a = family(rng, m, n, float(np.finfo(dtype).eps))
    if dtype.kind == "c":
        a = (
            a
            * [1, 1 + 1j, np.exp(2j * np.pi * rng.random(n)), np.exp(2j * np.pi * rng.random((m, 1)))][rng.integers(4)]
        )
    if rng.random() < 0.15:  # columns as far apart as the type allows
        reach = 0.8 * np.log10(float(np.finfo(dtype).max)) * rng.random()
        a = a * 10 ** (reach * rng.choice([np.linspace(1, -1, n), np.linspace(-1, 1, n), rng.uniform(-1, 1, n)]))
    return np.asarray(a, dtype, order=rng.choice(["C", "F"])), family.__name__
