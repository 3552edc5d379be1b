"""`lstsq`: the R factor of [A b] holds R, Q^H b and the residual norms, so Q is never formed."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np
import scipy.linalg

from ..backend import Array, DType
from ..dense import equilibrate, wide
from ..distributed.agreement import together
from ..errors import InputError
from ..interrupts import guarded
from ..operands import describe
from ..options import Keywords, follow_device
from .arguments import matrix_argument, naming, planned, require_tolerance, session
from .rank import rank_of

_LEAST_GROUP = 32  # right-hand sides factored with A at once; beyond n, their own triangle would be most of the work


@guarded
def lstsq(
    a: Any, b: Any, rcond: float | None = None, *, comm: Any = None, **options: Unpack[Keywords]
) -> tuple[Any, Any, int, Any]:
    """Solve min |a x - b|, returning `x, residuals, rank, s` as `numpy.linalg.lstsq` does.

    Rank is judged with the columns scaled to unit norm: singular values below `rcond` (64 eps by default) times the
    largest count as zero, and x is then the solution of least norm. `s` holds those of `a` itself.
    """
    with together(comm):
        require_tolerance("rcond", rcond)
        a, (m, n), dtype = matrix_argument(a, "a", options)
        b, b_shape, b_dtype, b_device = describe(b, "b")
        follow_device(options, b_device)
        if len(b_shape) not in (1, 2) or b_shape[0] != m:
            raise InputError(f"b has shape {b_shape} and a has {m} rows; b must have shape ({m},) or ({m}, k)")
    dtype = np.promote_types(dtype, b_dtype)
    count = b_shape[1] if len(b_shape) == 2 else 1
    if comm is not None and len(set(shapes := comm.allgather((n, *b_shape[1:])))) > 1:
        raise InputError(f"the ranks' column counts of a and b differ: {shapes}; make them agree")
    groups = max(1, -(-count // max(n, _LEAST_GROUP)))
    width = -(-count // groups)
    if (size := options.get("sketch_size")) is not None and isinstance(size, int) and size >= n:
        options["sketch_size"] = size * (n + width) // max(n, 1)  # the same margin for the wider matrix

    with planned((m, n + width), dtype, options, comm, judges_rank=True) as engine, session(engine, a) as arrays:
        left, right = arrays.read(a, "a"), arrays.read(b, "b")
        right = right if len(b_shape) == 2 else right[:, None]
        x, residuals = np.zeros((n, count), wide(dtype)), np.zeros(count)
        rank = None
        for group in range(groups):
            start = min(group * width, count - width)  # the last group overlaps, so that one plan serves all
            columns = slice(start, start + width)
            with naming("[a b]"):
                r = engine.triangle([left, right[:, columns]], None).astype(wide(dtype))
            solve = partial(_solve, r, n, dtype, rcond, rank)
            x[:, columns], residuals[columns], rank, values = engine.backend.once(solve)
        assert rank is not None
        if rank < n or engine.backend.shape[0] <= n:
            residuals = residuals[:0]
        real = np.finfo(dtype).dtype
        with np.errstate(over="ignore"):
            results = [arrays.upload(x if len(b_shape) == 2 else x[:, 0]), arrays.upload(residuals, real)]
            x, residuals, values = map(arrays.export, [*results, arrays.upload(values, real)])
        return x, residuals, rank, values


def _solve(r: Array, n: int, dtype: DType, rcond: float | None, rank: int | None) -> tuple[Array, Array, int, Array]:
    """x, the squared residual norms, the rank (unless given) and A's singular values."""
    triangle, projected = r[:n, :n], r[:n, n:]
    unit, norms = equilibrate(triangle)
    if rank is None:
        rank = rank_of(np.linalg.svd(unit, compute_uv=False), dtype, rcond)
    with np.errstate(over="ignore"):
        residuals = (np.abs(r[n:, n:]) ** 2).sum(axis=0)
    if rank == 0 or not projected.size:
        x = np.zeros((n, projected.shape[1]))
    elif rank == n and triangle.diagonal().all():
        x = scipy.linalg.solve_triangular(triangle, projected)
    else:
        x = _least_norm(unit, norms, projected, rank)
    return x, residuals, rank, np.linalg.svd(triangle, compute_uv=False)


def _least_norm(unit: Array, norms: Array, projected: Array, rank: int) -> Array:
    """Of the x that solve the truncated problem V^H diag(norms) x = S^-1 U^H Q^H b, the shortest."""
    u, values, vh = np.linalg.svd(unit, full_matrices=False)
    targets = u[:, :rank].conj().T @ projected / values[:rank, None]
    # With its rows sorted by size, pivoted QR is accurate for each row however the norms are graded.
    order = np.argsort(-norms)
    basis, triangle, pivots = scipy.linalg.qr((vh[:rank] * norms).conj().T[order], mode="economic", pivoting=True)
    x = np.empty((len(norms), projected.shape[1]), targets.dtype)
    x[order] = basis @ scipy.linalg.solve_triangular(triangle, targets[pivots], trans="C")
    return x
