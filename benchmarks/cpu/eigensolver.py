"""LOBPCG for K x = lambda M x, with its blocks made M-orthonormal by hand or by `orthogonalize`."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

import mrcqr
from mrcqr.backend import Array

Orthogonalize = Callable[[Array, Array, Any, Array], tuple[Array, Array]]  # of a block, V, M and M V; gives Q and M Q


def pencil(side: int) -> tuple[Any, Any]:
    """The stiffness and mass matrices of trilinear elements in a cube."""
    stiff, mass = (
        scipy.sparse.diags_array(row, offsets=[-1, 0, 1], shape=(side, side))
        for row in ([-1.0, 2.0, -1.0], [1 / 6, 4 / 6, 1 / 6])
    )
    terms = [reduce(scipy.sparse.kron, [stiff if i == axis else mass for i in range(3)]) for axis in range(3)]
    return sum(terms[1:], terms[0]).tocsr(), reduce(scipy.sparse.kron, [mass] * 3).tocsr()


def by_hand(block: Array, basis: Array, mass: Any, mass_basis: Array) -> tuple[Array, Array]:
    """Two projections and CholQR2 by explicit inverses, with one application of M. It checks nothing."""
    for _ in range(2):
        block = block - basis @ (mass_basis.T @ block)
    product = mass @ block
    for _ in range(2):
        inverse = np.linalg.inv(np.linalg.cholesky(block.T @ product).T)
        block, product = block @ inverse, product @ inverse
    return block, product


def ours(block: Array, basis: Array, mass: Any, mass_basis: Array) -> tuple[Array, Array]:
    result = mrcqr.orthogonalize(block, basis, mass, inner_basis=mass_basis)
    return result.Q, result.inner_q


def lobpcg(stiffness: Any, mass: Any, n: int, steps: int, orthogonalize: Orthogonalize) -> Array:
    """The lowest Ritz values. The basis [X P W] stays M-orthonormal, so only W needs a tall orthogonalization."""
    block = np.random.default_rng(0).standard_normal((mass.shape[0], n))
    basis = mass_basis = stiff_basis = block[:, :0]
    for _ in range(steps):
        new, mass_new = orthogonalize(block, basis, mass, mass_basis)
        pairs = (basis, new), (mass_basis, mass_new), (stiff_basis, stiffness @ new)
        basis, mass_basis, stiff_basis = map(np.hstack, pairs)
        values, vectors = np.linalg.eigh(basis.T @ stiff_basis)
        if len(values) > n:  # P spans what X has gained beyond the last X
            vectors = np.hstack([vectors[:, :n], vectors[:, n:] @ np.linalg.qr(vectors[:n, n:].T)[0]])
        basis, mass_basis, stiff_basis = basis @ vectors, mass_basis @ vectors, stiff_basis @ vectors
        block = stiff_basis[:, :n] - mass_basis[:, :n] * values[:n]
    return np.asarray(values[:n])
