"""Where a drop-in gains on the library's own call. The sizes are those that the benchmark of random calls bears out.

Beyond the compiled code's short cuts, the engine has a fixed cost of some hundred microseconds. Without that code, it
costs some milliseconds if its sample of rows is singular, so at middle sizes we then look at a sample first.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backend import Array, DType
from ..base.dense import Reflectors, column_maxima
from ..cpu.householder import kernels_of
from ..cpu.runtime.compiled import CompiledKernels, vector_bits
from ..engine.routes import LEAST_COMPLEX_WORK, SHORT_ROWS, has_many_rhs, iterates_on_a_cpu, takes_householder
from ..methods.limits import GUARANTEE, ITERATED_COLUMNS, epsilon

_BLOCKED_COLUMNS = 64  # beyond which LAPACK is blocked, and near the machine's peak
_KERNEL_WORK = 25e6  # mn (n + 4) times the bytes of an entry, up to which the Householder kernel beats the engine
_WORK_OF_A_CALL, _CALLBACK_WORK = 2e4, 1.5e6  # in that unit: LAPACK's fixed cost, and what repays XLA's call of Python
_REPAYS_A_SKETCH = 2**22  # entries, without the compiled code
_LEAST_SOLVER_ENTRIES = 2**14
_LEAST_PIVOTED_ENTRIES = 2**17
_LEAST_GPU_ENTRIES = 2048


def looks_regular(a: Array, dtype: DType) -> bool:
    """By the first matrix, if it is a stack."""
    m, n = a.shape[-2:]
    with np.errstate(all="ignore"):
        r = Reflectors(np.array(a[(0,) * (a.ndim - 2)][:: max(m // (n + 16), 1)], dtype, order="F")).r
        return bool((r.diagonal().real > GUARANTEE * epsilon(dtype) * column_maxima(r)).all())


def _repays_set_up(m: int, n: int, dtype: DType, pace: int) -> bool:
    if iterates_on_a_cpu(m, n, dtype, vector_bits()):  # on shorter matrices, three passes would lose too much
        return m >= 4 * n if dtype.kind == "f" else m >= 8 * n > 8 and m * n * (n + 4) >= LEAST_COMPLEX_WORK * pace
    if takes_householder(m, n, dtype):
        return False
    if n > _BLOCKED_COLUMNS:
        return m >= 24 * n * (pace if dtype.kind == "f" and vector_bits() else 2)
    if vector_bits():
        return n > 2 or pace == 1
    if n >= 8:
        return dtype.kind == "f" or m * n >= 2**18
    return n > 3 and m * n >= 2**19 * pace**2


def engine_gains(a: Array, dtype: DType, pace: int = 1) -> bool:
    """On LAPACK's QR. `pace` is 2 for PyTorch's, which is about twice as fast as NumPy's and SciPy's."""
    m, n = a.shape[-2:]
    if not (a.size and _repays_set_up(m, n, dtype, pace)):
        return False
    return vector_bits() > 0 or m * n >= _REPAYS_A_SKETCH * pace or looks_regular(a, dtype)


def householder_kernels(a: Array, dtype: DType, pace: int = 1) -> CompiledKernels | None:
    """Those to factor it by, unless the engine or the library is the faster."""
    m, n = a.shape[-2:]
    if n > 4 * m + 512 or not a.size or (kernels := kernels_of(m, n, dtype)) is None:
        return None
    if iterates_on_a_cpu(m, n, dtype, kernels.bits):
        return None
    return kernels if m * n * (n + 4) * dtype.itemsize < _KERNEL_WORK or not engine_gains(a, dtype, pace) else None


def repays_a_callback(shape: tuple[int, ...], dtype: DType, on_host: bool) -> bool:
    """Whether we gain on JAX's QR, which XLA calls with no Python in between. Only the shape is known.

    On a GPU, a wider matrix than we can repair there would cost a wait.
    """
    m, n = shape[-2:]
    if not (on_host and all(shape)):
        return math.prod(shape) >= _LEAST_GPU_ENTRIES and n <= ITERATED_COLUMNS
    if kernels_of(m, n, dtype) is None or n > _BLOCKED_COLUMNS or (n == 1 and m > 2**10):
        return _repays_set_up(m, n, dtype, pace=1)
    return math.prod(shape[:-2]) * (m * n * (n + 4) * dtype.itemsize + _WORK_OF_A_CALL) >= _CALLBACK_WORK


def gains_on_svd(a: Any, dtype: DType, pace: int = 1) -> bool:
    """Or on anything else that is a QR and then a decomposition of R. On the host, A may be wide too."""
    if len(a.shape) < 2:
        return False
    m, n = a.shape[-2:]
    if not isinstance(a, np.ndarray):
        return bool(m >= 2 * n and m * n >= _LEAST_GPU_ENTRIES)
    if m < n:
        a, m, n = a.mT, n, m
    if m * n < _LEAST_SOLVER_ENTRIES * pace or m < 4 * n or not a.size:
        return False
    return engine_gains(a, dtype, pace) or (takes_householder(m, n, dtype) and kernels_of(m, n, dtype) is not None)


def gains_on_pivoting(a: Array, dtype: DType) -> bool:
    return a.shape[-2] > a.shape[-1] > 2 and a.size >= _LEAST_PIVOTED_ENTRIES and gains_on_svd(a, dtype)


def gains_on_lstsq(a: Any, b: Any, dtype: DType) -> bool:
    if len(a.shape) != 2:
        return False
    (m, n), count = a.shape, math.prod(b.shape[1:])
    if not isinstance(a, np.ndarray):
        return bool(m * n >= _LEAST_GPU_ENTRIES)
    if m < n:
        return m * n >= 2**16 and n >= 4 * m and engine_gains(a.T, dtype)
    if not has_many_rhs(n, count):
        return m * n >= 2**16 and m >= 4 * n and engine_gains(a, dtype)
    if m <= SHORT_ROWS:  # Q is then formed, and the rest is two products
        return bool(m >= 12 * n > 0 and m * count >= 2**16)
    return m * n >= 2**20 and engine_gains(a, dtype)
