"""One-off calls at middle sizes in each type, on wide matrices, and of the functions that rest on an SVD."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

import mrcqr
import mrcqr.linalg
import mrcqr.scipy
from mrcqr.backend import Array

from ..bench import Bench, Cell, Entrant, Table, against
from . import peers

_TYPES = [np.dtype(code) for code in "fdFD"]
_MIDDLE = [(1024, 64), (1024, 128), (2048, 128), (8192, 64), (2048, 256), (4096, 256), (8192, 1024)]
_THIN = [(3000, 4), (10_000, 4), (4000, 32), (30_000, 10), (100_000, 2)]
_STACKS = [(12, 4096, 16), (8, 2048, 128)]
Rows = list[dict[str, Cell]]


def _matrix(shape: tuple[int, ...], dtype: np.dtype[np.generic], condition: float = 1) -> Array:
    """Row-major. Above 1, `condition` is about its condition number, with unit columns too."""
    rng, n = np.random.default_rng(0), shape[-1]
    a = rng.standard_normal((*shape, 2)).view(complex)[..., 0] if dtype.kind == "c" else rng.standard_normal(shape)
    if condition > 1:
        a = a * np.geomspace(1, 1 / condition, n) @ np.linalg.qr(rng.standard_normal((n, n)))[0]
    return np.ascontiguousarray(a, dtype)


def _target(m: int, n: int, dtype: np.dtype[np.generic]) -> float:
    if n >= 64:
        return 2 if m >= 16 * n else 1.3
    return 1.5 if dtype.kind == "c" and m >= 10_000 else 0.9


def _middle_sizes(bench: Bench) -> Table:
    rows: Rows = []
    for shape in bench.steps([(1024, 64), (3, 1024, 16)] if bench.quick else [*_MIDDLE, *_THIN, *_STACKS], "middle"):
        row: dict[str, Cell] = {"shape": " x ".join(map(str, shape))}
        for dtype in _TYPES:
            if shape[-1] > 512 and dtype.kind == "c":  # which LAPACK factors
                row |= {dtype.name: None, f"{dtype.name}, hard": None}
                continue
            easy, hard = _matrix(shape, dtype), _matrix(shape, dtype, 1e12 if dtype.char in "dD" else 1e5)
            member = np.asfortranarray(easy.reshape(-1, *shape[-2:])[0])
            entrants: dict[str, Entrant] = {"scipy": peers.scipy_qr(member, member.copy("F"))}
            entrants |= {"easy": partial(mrcqr.qr, easy), "hard": partial(mrcqr.qr, hard)}
            times = bench.race(entrants, 3, ["scipy"], seconds=2)
            theirs = times["scipy"] * (easy.size // member.size)
            row[dtype.name] = against(theirs / times["easy"], _target(shape[-2], shape[-1], dtype))
            row[f"{dtype.name}, hard"] = against(theirs / times["hard"], 0.9)
        rows.append(row)
    note = (
        "Times as fast as `scipy.linalg.qr`, which works in place on a column-major copy. A hard matrix has condition "
        "1e12, or 1e5 in single precision. Targets: 2 from m = 16n and 1.3 from m = 8n, for 64 columns or more; 1.5 "
        "for complex types from 10,000 rows; otherwise 0.9."
    )
    return Table("A one-off QR at middle sizes", note, rows)


def _wide(bench: Bench) -> Table:
    tall = _matrix((10_000 if bench.quick else 100_000, 40), np.dtype(float))
    wide, short, long = np.ascontiguousarray(tall.T), tall[0], np.ascontiguousarray(tall[:, 0] + tall[::-1, 1])
    jobs = {
        "svd": [
            partial(f, x, full_matrices=False)
            for f, x in ((np.linalg.svd, wide), (mrcqr.svd, wide), (mrcqr.svd, wide.T))
        ],
        "rq": [
            partial(f, x, mode="economic")
            for f, x in ((scipy.linalg.rq, wide), (mrcqr.scipy.rq, wide), (mrcqr.scipy.qr, wide.T))
        ],
        "lstsq": [
            partial(f, *x)
            for f, *x in ((np.linalg.lstsq, wide, short), (mrcqr.lstsq, wide, short), (mrcqr.lstsq, wide.T, long))
        ],
    }
    rows: Rows = []
    for job, calls in jobs.items():
        times = bench.race(dict(zip(("peer", "wide", "tall"), calls, strict=True)), 3, ["peer"])
        rows.append({"job": job, **{f"{name}, ms": 1e3 * seconds for name, seconds in times.items()}})
    return Table(
        "Wide matrices", f"{len(wide)} x {len(tall)}, beside NumPy or SciPy and our call on the transpose.", rows
    )


def _on_the_svd(bench: Bench) -> Table:
    full, short = (
        _matrix((m // (8 if bench.quick else 1), n), np.dtype(float)) for m, n in ((100_000, 40), (8192, 64))
    )
    matrices = {"full rank": full, "wide": np.ascontiguousarray(full.T), "rank 50 of 64": short[:, :50] @ short[:50]}
    numpy, scipys = (np.linalg, mrcqr.linalg), (scipy.linalg, mrcqr.scipy)
    calls: list[Any] = [(numpy, "svd", False), *((numpy, name) for name in ("svdvals", "cond", "matrix_rank", "pinv"))]
    calls += [(numpy, "norm", 2), (scipys, "pinv"), (scipys, "polar")]
    rows: Rows = []
    for modules, name, *rest in bench.steps(calls, "SVDs"):
        row: dict[str, Cell] = {"function": f"{modules[0].__name__}.{name}"}
        for kind, a in matrices.items():
            side = ["left"] if name == "polar" and kind == "wide" else []
            theirs, ours = (partial(getattr(module, name), a, *rest, *side) for module in modules)
            # What is handed back runs on BLAS's threads, and so gets the same choice of them.
            is_handed_back = kind.startswith("rank") and modules is numpy and name in ("cond", "pinv")
            times = bench.race({"peer": theirs, "ours": ours}, 2, ["peer", "ours"] if is_handed_back else ["peer"])
            row[f"{kind}, {a.shape[0]} x {a.shape[1]}"] = times["peer"] / times["ours"]
        rows.append(row)
    return Table("The drop-ins that rest on an SVD", "Times as fast as the library's own function.", rows)


def run(bench: Bench) -> None:
    bench.tables += [_middle_sizes(bench), _wide(bench), _on_the_svd(bench)]
