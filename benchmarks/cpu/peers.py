"""Other ways to get a QR on the CPU, each at its best: column-major, unchecked, and free to overwrite its input."""

from __future__ import annotations

import ctypes
import importlib
import importlib.util
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import metadata

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from mrcqr.backend import Array
from mrcqr.base.strided import even_spans
from mrcqr.cpu.runtime.blas_threads import cores

from ..bench import Timed


def scipy_qr(a: Array, scratch: Array, pivoting: bool = False) -> Timed:
    run = partial(scipy.linalg.qr, scratch, overwrite_a=True, mode="economic", pivoting=pivoting, check_finite=False)
    return Timed(run, partial(np.copyto, scratch, a))


def torch_qr(a: Array) -> Timed | None:
    if importlib.util.find_spec("torch") is None:
        return None
    torch = importlib.import_module("torch")
    tensor = torch.from_numpy(a)
    return Timed(partial(torch.linalg.qr, tensor, out=(torch.empty_like(tensor), tensor.new_empty(0))))


def cholqr2(a: Array, scratch: Array, by_inverse: bool) -> Timed:
    """On SciPy's threaded BLAS. Explicit inverses are faster than the textbook's trsm, and lose the residual."""

    def run() -> None:
        for _ in range(2):
            r = scipy.linalg.cholesky(blas.dsyrk(1.0, scratch, trans=1), check_finite=False)
            if by_inverse:
                blas.dtrmm(1.0, lapack.dtrtri(r)[0], scratch, side=1, overwrite_b=1)
            else:
                blas.dtrsm(1.0, r, scratch, side=1, overwrite_b=1)

    return Timed(run, partial(np.copyto, scratch, a))


def dgemm(size: int) -> Timed:
    a, c = np.ones((size, size), order="F"), np.ones((size, size), order="F")
    return Timed(partial(blas.dgemm, 1.0, a, a, c=c, overwrite_c=1))


def _mkl() -> ctypes.CDLL | None:
    try:
        path = next(file for file in metadata.files("mkl") or () if file.name.startswith("libmkl_rt.so"))
    except (metadata.PackageNotFoundError, StopIteration):
        return None
    return ctypes.CDLL(str(path.locate()))


def mkl_r_alone(a: Array, scratch: Array) -> Timed | None:
    """MKL's tall-skinny `dgeqr`, with its work arrays made beforehand."""
    if (library := _mkl()) is None:
        return None
    m, n = a.shape

    def dgeqr(t: Array, work: Array, query: bool = False) -> None:
        sizes = (m, n, m, -1 if query else len(t), -1 if query else len(work), 0)
        rows, columns, leading, t_size, work_size, info = (ctypes.pointer(ctypes.c_int64(size)) for size in sizes)
        matrix, t_at, work_at = (ctypes.c_void_p(x.ctypes.data) for x in (scratch, t, work))
        library.dgeqr_64(rows, columns, matrix, leading, t_at, t_size, work_at, work_size, info)
        if info[0]:
            raise RuntimeError(f"dgeqr returned {info[0]}")

    t, work = np.zeros(5), np.zeros(1)
    dgeqr(t, work, query=True)
    return Timed(partial(dgeqr, np.ones(int(t[0])), np.ones(int(work[0]) + 1)), partial(np.copyto, scratch, a))


def normal_equations(a: Array, b: Array) -> Timed:
    return Timed(lambda: np.linalg.solve(a.T @ a, a.T @ b))


def memory_passes(a: Array, scratch: Array, pool: ThreadPoolExecutor) -> tuple[Timed, Timed]:
    """One read of A and one copy of it, each on all cores."""
    source, target = a.ravel("K"), scratch.ravel("K")
    shares = [slice(*span) for span in even_spans(a.size, cores())]
    return (
        Timed(lambda: list(pool.map(lambda share: source[share].view(np.int64).max(), shares))),
        Timed(lambda: list(pool.map(lambda share: np.copyto(target[share], source[share]), shares))),
    )
