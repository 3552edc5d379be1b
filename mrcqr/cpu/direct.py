"""The short way for a small matrix: Householder QR past the backend, whose layers would be most of the time.

It gives the backend's bits.
"""

from __future__ import annotations

import numpy as np

from ..backend import Array, DType
from ..base.dense import Reflectors, largest_entry
from ..methods.auto import is_squarish
from ..methods.limits import CALLING_THREAD_ENTRIES, safe_size
from .householder import CompiledReflectors, fits_the_cache, is_small
from .runtime.blas_threads import SingleThreadedBlas, qr_starts_threads
from .runtime.compiled import Kernels, kernels_for


def kernels_of(m: int, n: int, dtype: DType) -> Kernels | None:
    """Those that hold Householder QR of such a matrix."""
    return kernels_for(dtype, n) if dtype.kind == "f" and fits_the_cache(m, n) else None


def takes_householder(m: int, n: int, dtype: DType) -> bool:
    return is_squarish(m, n) or is_small(m, n, dtype)


def by_kernels(kernels: Kernels, a: Array, q: Array | None, r: Array) -> None:
    reflectors = kernels.reflect((a if kernels.takes(a) else a.astype(r.dtype),), r)
    if q is not None:
        kernels.form_q(reflectors, a.shape[1], q)


def factor_directly(a: Array, q: Array | None, r: Array) -> bool:
    """False, with nothing written, unless this matrix is small. `q` and `r` are new, and in the working type.

    Nothing is checked: as in LAPACK, R is not finite unless A is.
    """
    m, n = a.shape
    dtype = r.dtype
    if not (a.size and takes_householder(m, n, dtype)):
        return False
    if (kernels := kernels_of(m, n, dtype)) is not None:
        by_kernels(kernels, a, q, r)
        return True
    if a.size > CALLING_THREAD_ENTRIES:
        return False
    r[...] = _by_lapack(a, dtype, q, checked=False)
    return True


def factor_if_ordinary(kernels: Kernels | None, a: Array, dtype: DType, q: Array | None) -> Array | None:
    """R, once `q` is written. None, with nothing written, if the matrix needs a scan or `q` a conversion."""
    if kernels is None:
        return _by_lapack(a, dtype, q, checked=True)
    if q is not None and not kernels.takes(q):
        return None
    return _finish(CompiledReflectors(kernels, (a if kernels.takes(a) else a.astype(dtype),), a.shape), q, checked=True)


@np.errstate(all="ignore")  # a complex Inf times its sign would warn
def _by_lapack(a: Array, dtype: DType, q: Array | None, checked: bool) -> Array | None:
    work = np.array(a, dtype, order="F")
    if not qr_starts_threads(len(a), a.shape[1], dtype):
        return _finish(Reflectors(work), q, checked)
    with SingleThreadedBlas():
        return _finish(Reflectors(work), q, checked)


def _finish(reflectors: Reflectors | CompiledReflectors, q: Array | None, checked: bool) -> Array | None:
    r = reflectors.r
    if checked and not largest_entry(r) <= safe_size(r.dtype):
        return None
    if q is not None:
        reflectors.q(q)
    return r
