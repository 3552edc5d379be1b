"""What the drop-in modules share: their namespaces, and a QR that refuses nothing."""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, Unpack

import numpy as np

from ..backend import Array, DType, Tall
from ..base import float_mode
from ..base.interrupts import guarded
from ..cpu.batched import factor_batched
from ..cpu.householder import by_kernels
from ..cpu.products import HostArrays
from ..cpu.runtime.compiled import CompiledKernels
from ..engine.factoring import enqueue, factor_once
from ..engine.routes import takes_householder
from ..errors import AccuracyError, InputError
from ..options import Keywords
from ..solvers.qr import qr
from .crossovers import engine_gains, householder_kernels

_FEW_COLUMNS = 4


def passed_through(theirs: ModuleType, ours: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The `__all__`, `__getattr__` and `__dir__` of a module of ours that has all other names from theirs."""
    public = [name for name in dir(theirs) if not name.startswith("_")]

    def attribute(name: str) -> Any:
        if name.startswith("__"):  # `__path__` would make a package of ours
            raise AttributeError(f"module {ours!r} has no attribute {name!r}")
        return getattr(theirs, name)

    return list(getattr(theirs, "__all__", public)), attribute, lambda: sorted({*public, *vars(sys.modules[ours])})


def fix_signs(q: Array | None, r: Array) -> None:
    """Give LAPACK's R a non-negative diagonal, in place. They may be stacks."""
    diagonal = r.diagonal(0, -2, -1).real
    if r.ndim == 2 and len(diagonal) <= _FEW_COLUMNS:  # NumPy is slow to broadcast along so short an axis
        for j, entry in enumerate(diagonal.tolist()):
            for line in () if not entry < 0 else (r[j],) if q is None else (r[j], q[:, j]):
                line *= -1
    elif r.size:
        signs = np.copysign(1, diagonal)
        with np.errstate(all="ignore"):
            r[..., : signs.shape[-1], :] *= signs[..., None]
            if q is not None:
                q[..., : signs.shape[-1]] *= signs[..., None, :]


@guarded
def copy_by_sweep(target: Array, matrix: Array) -> None:
    """For few columns it is several times as fast as NumPy's or PyTorch's copy into another layout."""
    HostArrays(matrix.dtype).sweep_into(target, matrix, Tall())


def host_factors(a: Array, dtype: DType, with_q: bool, row_major: bool) -> Any:
    """(Q or None, R); or None where the library's own call is the best, as it is for NaN."""
    kernels = householder_kernels(a, dtype)
    if kernels is None and not engine_gains(a, dtype):
        return None
    stack, (m, n) = a.shape[:-2], a.shape[-2:]
    k = m if m < n else n
    q, r = None, np.empty((*stack, k, n), dtype)
    if kernels is None and a.dtype != dtype:  # Q takes the copy's place
        a = a.astype(dtype)
        q = a if with_q else None
    elif with_q:
        q = np.empty((*stack, m, k), dtype, "C" if row_major else "F")
    if kernels is not None:
        by_householder(kernels, a, q, r)
    else:
        try:
            qr(a, out=(q, r)) if with_q else qr(a, "r", out=r)
        except (InputError, AccuracyError):
            return None
    return (q, r) if np.isfinite(r).all() else None


def rq_factors(a: Array, with_q: bool) -> Any:
    """(R, Q or None) of a wide matrix, from the QR of its transpose with the columns reversed. None as above."""
    *stack, m, _ = a.shape
    if not engine_gains(tall := a[..., ::-1, :].mT, a.dtype):
        return None
    r, q = np.empty((*stack, m, m), a.dtype), np.empty_like(a) if with_q else None
    turned = r[..., ::-1, ::-1].mT
    try:
        qr(tall, "r", out=turned) if q is None else qr(tall, out=(q[..., ::-1, :].mT, turned))
    except (InputError, AccuracyError):
        return None
    return r, q


def by_householder(kernels: CompiledKernels, a: Array, q: Array | None, r: Array) -> None:
    """Of a matrix or a stack, into new arrays."""
    if a.ndim == 2 and float_mode.is_default():
        by_kernels(kernels, a, q, r)
    else:
        _factor_stack(*[x if a.ndim > 2 or x is None else x[None] for x in (a, q, r)])


@guarded
def _factor_stack(a: Any, q: Any, r: Any) -> None:
    with np.errstate(all="ignore"):
        factor_batched(a, q, r)


@guarded
def factor_into(a: Array, q: Array | None, r: Array) -> None:
    """On the host, into new arrays. As in those libraries, NaN gives NaN and no error."""
    if (kernels := householder_kernels(a, r.dtype)) is not None:
        return by_householder(kernels, a, q, r)
    if a.ndim > 2 and takes_householder(a.shape[-2], a.shape[-1], r.dtype) and not engine_gains(a, r.dtype):
        return _factor_stack(a, q, r)
    mode: Any = "r" if q is None else "reduced"
    try:
        factor_once(a, {}, mode, (q, r))
    except (InputError, AccuracyError) as error:
        if isinstance(error, InputError) and error._refusal is None:
            raise
        if a.ndim > 2:
            for index, member in enumerate(a):
                factor_into(member, None if q is None else q[index], r[index])
        else:
            factor_once(a, {"method": "householder"}, mode, (q, r), check=False)


@guarded
def enqueue_into(a: Any, q: Any, r: Any, stream: int | None = None, **options: Unpack[Keywords]) -> bool:
    """The same on a GPU, with no wait. False, with nothing written, where the default method would need one."""
    return enqueue(a, q, r, options, stream)
