"""Other ways to get a QR on the CPU, each at its best: column-major, unchecked, and free to overwrite its input."""

from __future__ import annotations

import importlib
import importlib.util
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from mrcqr.backend import Array

from .bench import Timed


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
