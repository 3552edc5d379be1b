"""The n x n end of least squares: from R and Q^H b to x."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ..backend import Array
from .rank import Spectrum

_NOISE = 16  # in eps: what a column of R, and so a dependence between columns, is taken to be wrong by
_HARMLESS_GROWTH = 8


def solve(triangle: Array, projected: Array, spectrum: Spectrum, rank: int, scaled: bool, eps: float) -> Array:
    """The minimiser of |triangle x - projected| at this rank. Where `eps` lets it be told, that of least norm."""
    n = triangle.shape[1]
    x = np.zeros((n, projected.shape[1]), np.result_type(triangle, projected))
    if not rank or not projected.size:
        return x
    live = spectrum.norms > 0
    with np.errstate(all="ignore"):
        if rank == n and triangle.diagonal().all():
            return np.asarray(scipy.linalg.solve_triangular(triangle, projected, check_finite=False))
        if scaled:
            x[live] = _of_unit_columns(spectrum.unit[:, live], spectrum.norms[live], projected, rank, eps)
        else:
            u, values, vh = np.linalg.svd(triangle[:, live], full_matrices=False)
            x[live] = vh[:rank].conj().T @ (u[:, :rank].conj().T @ projected / values[:rank, None])
    return x


def _of_unit_columns(unit: Array, norms: Array, projected: Array, rank: int, eps: float) -> Array:
    """With y = diag(norms) x, the minimisers are the solutions of V^H y = S^-1 U^H Q^H b."""
    u, values, vh = np.linalg.svd(unit, full_matrices=False)
    u, values, vh = u[:, :rank], values[:rank], vh[:rank]
    targets = u.conj().T @ projected / values[:, None]
    shortest = vh.conj().T @ targets
    if rank == len(norms):
        return np.asarray(shortest / norms[:, None])
    y = _least_norm(vh, values, norms, targets, eps)
    y += vh.conj().T @ (targets - vh @ y)

    # Moving along a dependence changes A x by its rounding error times the distance. The residual must not feel that.
    sizes = np.maximum(np.abs(projected).max(axis=0), np.finfo(float).tiny)
    distance, length, misfit = (
        np.linalg.norm(z / sizes, axis=0) for z in (y - shortest, shortest, projected - unit @ shortest)
    )
    harmless = distance <= np.maximum(_HARMLESS_GROWTH * length, misfit / (_NOISE * math.sqrt(eps)))
    return np.asarray(np.where(harmless, y, shortest) / norms[:, None])


def _least_norm(vh: Array, values: Array, norms: Array, targets: Array, eps: float) -> Array:
    """The y with V^H y = targets whose x is shortest."""
    # Write each column in terms of independent ones. A weight that is mere rounding error becomes zero: times the
    # ratio of two columns' units, it could otherwise pass for a way to shorten x.
    chosen = scipy.linalg.qr(vh, mode="r", pivoting=True, check_finite=False)[1][: len(vh)]
    inverse = np.linalg.inv(vh[:, chosen])
    weights = inverse @ vh
    weights[np.abs(weights) <= _NOISE * eps * values[0] * np.linalg.norm(inverse / values, axis=1)[:, None]] = 0
    weights[:, chosen] = np.eye(len(vh))

    # With its rows sorted by size, pivoted QR is accurate for each row however the norms are graded.
    order = np.argsort(-norms)
    graded = (weights * norms).conj().T[order]
    basis, triangle, pivots = scipy.linalg.qr(graded, mode="economic", pivoting=True, check_finite=False)
    x = np.full((len(norms), targets.shape[1]), np.nan, targets.dtype)
    if triangle.diagonal().all():
        solved = scipy.linalg.solve_triangular(triangle, (inverse @ targets)[pivots], trans="C", check_finite=False)
        x[order] = basis @ solved
    return np.asarray(x * norms[:, None])
