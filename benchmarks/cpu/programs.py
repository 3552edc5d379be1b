"""Whole programs as their users write them, with their library's functions and with ours in their place."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import mrcqr
import mrcqr.linalg
import mrcqr.scipy
from mrcqr.backend import Array

from ..bench import Bench, Cell, Table, against
from . import eigensolver, krylov


class Program(NamedTuple):
    name: str
    target: float
    theirs: Mapping[str, Callable[[], Any]]  # the fastest of them counts
    ours: Callable[[], Any]  # each returns figures on which all must agree


def tensor_train(linalg: Any, tensor: Array, rank: int) -> Array:
    """Oseledets's TT-SVD. Returns the singular values of the last unfolding."""
    rest, kept = tensor, 1
    for length in tensor.shape[:-1]:
        _, values, vh = linalg.svd(rest.reshape(kept * length, -1), full_matrices=False)
        kept = min(rank, int(np.count_nonzero(values > 1e-10 * values[0])))
        rest = values[:kept, None] * vh[:kept]
    return np.asarray(values[:kept])


def dynamic_modes(linalg: Any, snapshots: Array, rank: int) -> Array:
    """Exact DMD in PyDMD's steps, the first of which checks the condition number. Returns the amplitudes' sizes."""
    if linalg.cond(snapshots) > 1e15:
        raise ValueError("the snapshots are singular")
    u, values, vh = linalg.svd(snapshots[:, :-1], full_matrices=False)
    images = snapshots[:, 1:] @ (vh[:rank].T / values[:rank])
    modes = images @ np.linalg.eig(u[:, :rank].T @ images)[1]
    return np.sort(np.abs(linalg.lstsq(modes, snapshots[:, 0])[0]))


def vector_fitting(linalg: Any, s: Array, responses: Array, pairs: int) -> Array:
    """One relocation of the poles by fast vector fitting, with a QR for each response. Returns the new poles' sizes."""
    poles = np.geomspace(abs(s[0]), abs(s[-1]), pairs) * (1j - 0.01)
    first, second = 1 / (s[:, None] - poles), 1 / (s[:, None] - poles.conj())
    basis = np.column_stack([first + second, 1j * (first - second), np.ones(len(s))])
    n, blocks = basis.shape[1], []
    both = np.empty((len(s), 2 * n), complex)
    both[:, :n] = basis
    for response in responses:
        np.multiply(basis, -response[:, None], out=both[:, n:])
        blocks.append(linalg.qr(np.vstack([both.real, both.imag]), mode="r")[n:, n:])
    triangles = np.vstack(blocks)
    weights = np.linalg.lstsq(triangles[:, :-1], -triangles[:, -1])[0]
    states = np.block([[np.diag(poles.real), np.diag(poles.imag)], [-np.diag(poles.imag), np.diag(poles.real)]])
    return np.sort(np.abs(np.linalg.eigvals(states - np.outer(np.repeat([2, 0], pairs), weights))))


def bases_of(qr: Callable[[Any], Any], sketches: list[Any]) -> Array:
    """The QRs of a Dion or PowerSGD step: one for each layer's product of its gradient with a thin matrix."""
    return np.array([abs(float(qr(sketch)[1][-1, -1])) for sketch in sketches])


def s_step_gmres(operator: Any, b: Array, s: int, steps: int, step: krylov.Step) -> Array:
    """One cycle with a monomial basis. Returns the residual's norm."""
    size = s * steps + 1
    basis, block = (np.empty((len(b), n), b.dtype, "F") for n in (size, s))
    directions, images = np.eye(size, size - 1, dtype=b.dtype), np.zeros((size, size - 1), b.dtype)
    basis[:, 0] = b / np.linalg.norm(b)
    for k in range(1, size, s):
        vector = basis[:, k - 1]
        for j in range(s):
            vector = block[:, j] = operator @ vector
        new = slice(k - 1, k - 1 + s)
        images[k : k + s, new], images[:k, new] = step(block, basis[:, :k], basis[:, k : k + s])
        directions[:, k : k - 1 + s] = images[:, k - 1 : k - 2 + s]
    start = np.linalg.norm(b) * np.eye(size, 1)
    return np.asarray(np.linalg.norm(images @ np.linalg.lstsq(images, start)[0] - start))


def _with_drop_in(name: str, target: float, program: Callable[..., Any], *arguments: Any) -> Program:
    theirs, ours = (partial(program, linalg, *arguments) for linalg in (np.linalg, mrcqr.linalg))
    return Program(name, target, {"NumPy": theirs}, ours)


def _on_drop_ins(shrink: int) -> Iterator[Program]:
    rng = np.random.default_rng(0)
    for length, axes, rank in [(10, 5, 10)] if shrink > 1 else [(10, 7, 10), (4, 11, 16)]:
        tensor = rng.standard_normal((length,) * axes)
        yield _with_drop_in(f"Tensor-train SVD, {length}^{axes}, rank {rank}", 4, tensor_train, tensor, rank)

    m, times = 200_000 // shrink, np.linspace(0, 4, 61)
    waves = np.exp(np.outer(1j * np.arange(1, 6) - 0.05, times))
    snapshots = rng.standard_normal((m, 10)) @ np.vstack([waves.real, waves.imag]) + 1e-3 * rng.standard_normal((m, 61))
    yield _with_drop_in(f"Dynamic mode decomposition, {m} x 61", 7, dynamic_modes, snapshots, 10)

    s = 1j * np.geomspace(1, 100, 1001)
    poles = np.geomspace(1.3, 90, 30) * (1j - 0.03)
    residues = rng.standard_normal((30, 32 // min(shrink, 8), 2)).view(complex)[..., 0] * abs(poles)[:, None]
    responses = (1 / (s[:, None] - poles) @ residues + 1 / (s[:, None] - poles.conj()) @ residues.conj()).T
    yield _with_drop_in("Vector fitting, 2002 x 82", 1.5, vector_fitting, s, responses, 20)


def _optimizer_steps(shrink: int) -> Iterator[Program]:
    rng = np.random.default_rng(0)
    for rank in (32, 128):
        # A gradient's singular values decay, and the last step's basis is nearly its leading vectors.
        mixing = (np.eye(rank) + rng.standard_normal((rank, rank)) / rank**0.5 / 2) / np.arange(1, rank + 1)[:, None]
        heights = [768, 2304, 3072, 768] * (1 if shrink > 1 else 6)
        sketches = [(rng.standard_normal((m, rank)) @ mixing).astype(np.float32) for m in heights]
        name = f"The QRs of a Dion step, float32, rank {rank}"
        theirs = partial(bases_of, partial(scipy.linalg.qr, mode="economic", check_finite=False), sketches)
        yield Program(name, 1.5, {"SciPy": theirs}, partial(bases_of, mrcqr.qr, sketches))
        if find_spec("torch"):
            torch, drop_in = map(importlib.import_module, ("torch", "mrcqr.torch"))
            theirs, ours = (
                partial(bases_of, x.qr, [*map(torch.from_numpy, sketches)]) for x in (torch.linalg, drop_in)
            )
            yield Program(name, 1.5, {"PyTorch": theirs}, ours)


def _iterative_solvers(shrink: int) -> Iterator[Program]:
    side = 300 // min(shrink, 10)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    shifted = scipy.sparse.kronsum(line, line) - (0.3 - 0.02j) * scipy.sparse.eye_array(side * side)
    b = np.random.default_rng(0).standard_normal((side * side, 2)).view(complex)[:, 0]
    solve = partial(s_step_gmres, (shifted / 4).tocsr(), b, 4, 20)
    by_hand = {"NumPy by hand": partial(solve, krylov.by_numpy), "BLAS by hand": partial(solve, krylov.by_blas)}
    yield Program(f"s-step GMRES, complex, {side * side} rows, 20 blocks of 4", 2, by_hand, partial(solve, krylov.ours))

    side = 32 // min(shrink, 4)
    solve = partial(eigensolver.lobpcg, *eigensolver.pencil(side), 12, 20)
    by_hand = {"CholQR2 by hand": partial(solve, eigensolver.by_hand)}
    yield Program(f"LOBPCG with a mass matrix, {side**3} x 12", 1.2, by_hand, partial(solve, eigensolver.ours))


def run(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = []
    for family in bench.steps((_on_drop_ins, _optimizer_steps, _iterative_solvers), "programs"):
        for name, target, theirs, ours in family(20 if bench.quick else 1):
            times = bench.race({**theirs, "ours": ours}, 3, theirs)
            peer = min(theirs, key=times.__getitem__)
            wanted, found = theirs[peer](), ours()
            row: dict[str, Cell] = {"program": name, "peer": peer, "peer, ms": 1e3 * times[peer]}
            row |= {"ours, ms": 1e3 * times["ours"], "times as fast": against(times[peer] / times["ours"], target)}
            rows.append(row | {"target": target, "results differ by": float(np.max(abs(found / wanted - 1)))})
    bench.tables.append(Table("Whole programs", "Every call of ours is a one-off call.", rows))
