"""Types, stacks, rank deficiency and the solvers, on the CPU."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

import mrcqr
from mrcqr.backend import Array
from mrcqr.cli.samples import conditioned

from ..bench import Bench, Cell, Entrant, Table, against
from . import peers

Contest = tuple[str, str, Entrant, Entrant, float]  # job, peer's name, peer, ours, target


def _contests(quick: bool) -> Iterator[Contest]:
    m, n = (2**13, 20) if quick else (2**20, 100)
    rng = np.random.default_rng(0)
    a = conditioned(m, n, 1e4)
    q = np.ones_like(a)

    def ours(matrix: Array) -> Entrant:
        return partial(mrcqr.qr, matrix, out=(q.reshape(-1).view(matrix.dtype)[: m * n].reshape(m, n), None))

    yield f"float32, {m} x {n}", "ours in float64", ours(a), ours(a.astype(np.float32)), 1.6
    gaussian = rng.standard_normal((m, n))
    deficient: dict[str, Callable[[], Array]] = {
        "zero columns": lambda: gaussian * (np.arange(n) % 10 != 0),
        "repeated columns": lambda: np.take(gaussian, np.arange(n) % (n - 10), axis=1),
        "dependent columns": lambda: gaussian[:, : n // 2] @ rng.standard_normal((n // 2, n)),
    }
    for name, make in deficient.items():
        yield name, "ours at condition 1e4", ours(a), ours(make()), 0.5
        yield name, "ours on a Gaussian matrix", ours(gaussian), ours(make()), 0.5

    columns, b = np.asfortranarray(a), rng.standard_normal(m)
    pivoting = peers.scipy_qr(columns, q.reshape(n, m).T, pivoting=True)
    yield "pivoted_qr", "scipy.linalg.qr", pivoting, partial(mrcqr.pivoted_qr, a), 8
    yield "lstsq", "numpy.linalg.lstsq", partial(np.linalg.lstsq, columns, b), partial(mrcqr.lstsq, a, b), 4
    yield "svd", "numpy.linalg.svd", partial(np.linalg.svd, columns, full_matrices=False), partial(mrcqr.svd, a), 4

    for shape in [(100, 256, 32)] if quick else [(10_000, 256, 32), (100_000, 8, 3), (20, 100, 5), (20, 20_000, 30)]:
        stack = rng.standard_normal(shape)
        yield f"stack {shape}", "numpy.linalg.qr", partial(np.linalg.qr, stack), partial(mrcqr.qr, stack), 1

    for shape in [(20, 8, 3)] if quick else [(20_000, 8, 3), (2000, 256, 32)]:
        stack, rhs = rng.standard_normal(shape), rng.standard_normal(shape[:2])
        looped = partial(_each, np.linalg.lstsq, stack, rhs)
        yield f"lstsq, stack {shape}", "a loop of NumPy's", looped, partial(mrcqr.lstsq, stack, rhs), 1
        thin = partial(np.linalg.svd, stack, full_matrices=False)
        yield f"svd, stack {shape}", "numpy.linalg.svd", thin, partial(mrcqr.svd, stack), 1
        pivoted = partial(_each, partial(scipy.linalg.qr, mode="economic", pivoting=True, check_finite=False), stack)
        yield f"pivoted_qr, stack {shape}", "a loop of SciPy's", pivoted, partial(mrcqr.pivoted_qr, stack), 1


def _each(job: Callable[..., object], *stacks: Array) -> list[object]:
    return list(map(job, *stacks))


def run(bench: Bench) -> None:
    rows: list[dict[str, Cell]] = []
    for job, name, peer, ours, target in _contests(bench.quick):
        bench.bar.set_postfix_str(job)
        times = bench.race({"peer": peer, "ours": ours}, peers=() if name.startswith("ours") else ["peer"])
        ratio = against(times["peer"] / times["ours"], target)
        rows.append(
            {"job": job, "against": name, "ours, ms": 1e3 * times["ours"], "times as fast": ratio, "target": target}
        )
    bench.bar.set_postfix_str("")
    bench.tables.append(Table("Jobs", "One-off calls. Rows with no shape use the first row's.", rows))
    _randomized_svd(bench)


def _randomized_svd(bench: Bench) -> None:
    theirs = importlib.import_module("sklearn.utils.extmath").randomized_svd
    m, n, rank = (2000, 100, 5) if bench.quick else (100_000, 1000, 50)
    rng = np.random.default_rng(0)
    decay = 1 / np.arange(1, n + 1)
    sparse = scipy.sparse.random_array((2 * m, n), density=0.01, format="csr", random_state=rng)
    rows: list[dict[str, Cell]] = []
    for name, a in (("dense", rng.standard_normal((m, n)) * decay), ("sparse", scipy.sparse.csr_array(sparse * decay))):
        gram = a.T @ a
        exact = np.sqrt(np.linalg.eigvalsh(gram @ np.eye(n))[::-1][:rank])
        entrants = {
            "scikit-learn": partial(theirs, a, rank, n_oversamples=10, n_iter=4, flip_sign=False, random_state=0),
            "ours": partial(mrcqr.randomized_svd, a, rank, oversamples=10, power_iterations=4),
        }
        times = bench.race(entrants, 3)
        errors = {f"error, {who}": float(np.mean(1 - run()[1] / exact)) for who, run in entrants.items()}
        ratio = against(times["scikit-learn"] / times["ours"], 1)
        rows.append({"matrix": f"{name}, {a.shape[0]} x {n}", "times as fast": ratio, **errors})
    note = f"Rank {rank}, 10 oversamples and 4 power iterations. Errors are the singular values', relative, averaged."
    bench.tables.append(Table("randomized_svd against scikit-learn", note, rows))
