"""`orthogonalize` in a loop against the step that people write by hand: one step, and a whole block Lanczos solve."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

import mrcqr
from mrcqr.backend import Array

from ..bench import Bench, Cell, Table, against

# The target for each case: rows, columns of the basis, columns of the block, and the type.
_TARGETS = {
    (4000, 100, 4, "float64"): 1.5,
    (30_000, 40, 1, "float64"): 1.0,
    (30_000, 40, 2, "float64"): 1.0,
    (262_144, 50, 1, "float64"): 1.25,
    (262_144, 64, 4, "float64"): 2.0,
    (262_144, 128, 8, "float64"): 2.0,
    (262_144, 128, 32, "float64"): 1.8,
    (30_000, 40, 4, "complex128"): 1.5,
    (30_000, 40, 8, "complex128"): 1.5,
    (100_000, 64, 4, "complex64"): 1.5,
    (100_000, 128, 8, "complex128"): 1.5,
    (100_000, 128, 32, "complex128"): 1.0,
}
Step = Callable[[Array, Array, Array], tuple[Array, Array]]  # of a block, a basis and q; returns r and c


def by_numpy(block: Array, basis: Array, q: Array) -> tuple[Array, Array]:
    """Two rounds of projection, each with a bare Cholesky-QR. It checks nothing."""
    c, r, x = np.zeros(()), np.eye(block.shape[1]), block
    for _ in range(2):
        overlap = (x.conj().T @ basis).conj().T
        x = x - (basis @ overlap if x.flags.c_contiguous else (overlap.T @ basis.T).T)
        step = np.linalg.cholesky(x.conj().T @ x).conj().T
        x = np.matmul(x, np.linalg.inv(step), out=q)
        c, r = c + overlap @ r, step @ r
    return r, c


def by_blas(block: Array, basis: Array, q: Array) -> tuple[Array, Array]:
    """The same in place, with no temporaries. The basis and q have one layout."""
    c, r, n = np.zeros(()), np.eye(block.shape[1]), block.shape[1]
    gemv, gemm, trmm, herk = blas.get_blas_funcs(("gemv", "gemm", "trmm", "syrk" if np.isrealobj(q) else "herk"), [q])
    potrf, trtri = lapack.get_lapack_funcs(("potrf", "trtri"), [q])
    np.copyto(q, block)
    flip = not basis.flags.f_contiguous
    v, x = (basis.T, q.T) if flip else (basis, q)
    for _ in range(2):
        if n == 1 and np.isrealobj(q):
            overlap = gemv(1, v, q[:, 0], trans=not flip)[:, None]
            gemv(-1, v, overlap[:, 0], 1, q[:, 0], trans=flip, overwrite_y=True)
        elif flip:
            overlap = gemm(1, x, v, trans_b=2).T
            gemm(-1, overlap.T, v, 1, x, overwrite_c=True)
        else:
            overlap = gemm(1, v, x, trans_a=2)
            gemm(-1, v, overlap, 1, x, overwrite_c=True)
        step = potrf(herk(1, x, trans=0 if flip else 2))[0]  # of the conjugate, if the arrays are flipped
        trmm(1, trtri(step)[0], x, side=not flip, trans_a=2 * flip, overwrite_b=True)
        c, r = c + gemm(1, overlap, r), gemm(1, step.conj() if flip else step, r)
    return r, c


def ours(block: Array, basis: Array, q: Array, plan: mrcqr.Plan | None = None) -> tuple[Array, Array]:
    return mrcqr.orthogonalize(block, basis, plan=plan, out=(q, None, None))[1:]


def _one_step(bench: Bench, case: tuple[int, int, int, str], target: float) -> dict[str, Cell]:
    m, k, n, dtype = case
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> Array:
        return (rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "complex" in dtype else 0)).astype(
            dtype
        )

    basis, outside = mrcqr.qr(normal(m, k)).Q, normal(m, n) / m**0.5
    mostly_inside = outside + basis @ normal(k, n)
    entrants: dict[str, Callable[[], object]] = {}
    with mrcqr.Plan((m, n), dtype) as plan:
        for order, arrange in (("F", np.asfortranarray), ("C", np.ascontiguousarray)):
            v, hard, easy = (arrange(x) for x in (basis, mostly_inside, outside))
            q = np.empty_like(hard)
            entrants |= {f"{step.__name__} {order}": partial(step, hard, v, q) for step in (by_numpy, by_blas)}
            entrants[f"three {order}"] = partial(ours, hard, v, q, plan)
            entrants[f"two {order}"] = partial(ours, easy, v, q, plan)
            entrants[f"read {order}"] = partial(np.matmul, v, np.ones(k, dtype))
        times = bench.race(entrants, peers=[name for name in entrants if name.startswith("by")])
    by_hand = min(seconds for name, seconds in times.items() if name.startswith("by"))
    row: dict[str, Cell] = {"rows, basis, block": f"{m}, {k}, {n}", "type": dtype}
    row |= {"one read, ms": 1e3 * min(times["read F"], times["read C"]), "by hand, ms": 1e3 * by_hand}
    for reads in ("three", "two"):
        for order, layout in (("F", "column-major"), ("C", "row-major")):
            row[f"{reads} reads, {layout}"] = against(by_hand / times[f"{reads} {order}"], target)
    return row


def lanczos(operator: Any, start: Array, steps: int, step: Step) -> tuple[Array, Array]:
    """The Ritz values and the basis, with full reorthogonalization. `start` has orthonormal columns."""
    m, n = start.shape
    basis, projected = np.empty((m, n * (steps + 1)), order="F"), np.zeros((n * (steps + 1), n * steps))
    basis[:, :n] = start
    for k in range(n, n * (steps + 1), n):
        last, new = slice(k - n, k), slice(k, k + n)
        projected[new, last], projected[:k, last] = step(operator @ basis[:, last], basis[:, :k], basis[:, new])
    return np.linalg.eigvalsh(projected[:-n]), basis


def _whole_solve(bench: Bench) -> Table:
    side, n, steps = (30, 4, 5) if bench.quick else (300, 4, 50)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    operator = scipy.sparse.kronsum(line, line).tocsr()
    start = mrcqr.qr(np.random.default_rng(0).standard_normal((side * side, n))).Q
    with mrcqr.Plan(start.shape) as plan:
        ways: dict[str, Step] = {"by hand, NumPy": by_numpy, "by hand, BLAS": by_blas, "ours": partial(ours, plan=plan)}
        solves = {name: partial(lanczos, operator, start, steps, step) for name, step in ways.items()}
        times = bench.race(solves, rounds=3, peers=[name for name in ways if name != "ours"])
        rows: list[dict[str, Cell]] = []
        for name, solve in solves.items():
            values, basis = solve()
            loss = np.linalg.norm(basis.T @ basis - np.eye(basis.shape[1]), 2) / np.finfo(float).eps
            rows.append({"step": name, "s": times[name], "over ours": times[name] / times["ours"]})
            rows[-1] |= {"largest Ritz value": f"{values[-1]:.10f}", "orthogonality, eps": float(loss)}
    return Table("Block Lanczos", f"{steps} steps with blocks of {n} on the Laplacian of a {side} x {side} grid.", rows)


def run(bench: Bench) -> None:
    shapes = list(_TARGETS.items())[: 1 if bench.quick else None]
    rows = [_one_step(bench, shape, target) for shape, target in bench.steps(shapes, "Krylov steps")]
    note = "Times as fast as by hand, which gets the best of both layouts and both ways of writing it."
    bench.tables += [Table("A Krylov step", note, rows), _whole_solve(bench)]
