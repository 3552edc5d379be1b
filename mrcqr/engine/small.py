"""The CPU's short cuts for a matrix in memory, past the layers that would be most of the time.

They are iterated Cholesky-QR at middle sizes, and Householder QR of a small matrix, which gives the bits that the
backend would. routes.py decides when each is taken.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Array, DType, Route
from ..base.dense import Reflectors, largest_entry
from ..cpu.householder import kernels_of as kernels_of
from ..cpu.runtime.blas_threads import SingleThreadedBlas, is_slowed_by_threads
from ..cpu.runtime.compiled import CompiledKernels
from ..methods.householder import reflected_report
from ..methods.limits import safe_size
from ..methods.outcome import Outcome


def by_short_cuts(
    route: Route,
    parts: Sequence[Array],
    q: Array | None,
    check: bool = True,
    rotate: Callable[[Array], Array] | None = None,
) -> Outcome[Array] | None:
    """As `Engine.factor`. None, with A intact, if the route has none or the matrix needs more care."""
    outcome: Outcome[Array] | None = route.iteration and route.iteration.factor(parts, q, rotate)
    if outcome is not None or not (route.is_small and check and rotate is None):
        return outcome
    dtype = route.job.dtype
    r = factor(tuple(parts), route.shape, dtype, q, route.compiled, safe_size(dtype))
    return None if r is None else Outcome(r, reflected_report(r))


def factor(
    parts: tuple[Array, ...],
    shape: tuple[int, int],
    dtype: DType,
    q: Array | None,
    kernels: CompiledKernels | None,
    limit: float,
) -> Array | None:
    """The R of one or two blocks of columns, once `q` is written. With no `kernels`, it is by LAPACK.

    None, with nothing written, unless all of R is within the limit, as it is not with NaN or Inf.
    """
    if kernels is None:
        return _by_lapack(parts, shape, dtype, q, limit)
    if not (kernels.takes(parts[0]) and kernels.takes(parts[-1])):
        parts = tuple([part.astype(dtype) for part in parts])
    m, n = shape
    r = np.empty((m if m < n else n, n), dtype)
    reflectors = kernels.reflect(parts, r)
    if not largest_entry(r) <= limit:
        return None
    if q is not None and kernels.takes(q):
        kernels.form_q(reflectors, n, q)
    elif q is not None:
        kernels.form_q(reflectors, n, aligned := np.empty(q.shape, dtype))
        q[...] = aligned
    return r


@np.errstate(all="ignore")  # a complex Inf times its sign would warn
def _by_lapack(
    parts: Sequence[Array], shape: tuple[int, int], dtype: DType, q: Array | None, limit: float
) -> Array | None:
    work = np.empty(shape, dtype, "F")
    if len(parts) == 1:
        work[...] = parts[0]
    else:
        np.concatenate(parts, axis=1, out=work, casting="unsafe")
    if not is_slowed_by_threads(*shape, dtype):
        return _reflect(work, q, limit)
    with SingleThreadedBlas():
        return _reflect(work, q, limit)


def _reflect(work: Array, q: Array | None, limit: float) -> Array | None:
    reflectors = Reflectors(work)
    if not largest_entry(reflectors.r) <= limit:
        return None
    if q is not None:
        reflectors.q(q)
    return reflectors.r
