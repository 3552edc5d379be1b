"""The compiled kernels, where they were built and the processor runs them."""

from __future__ import annotations

import importlib
import math
import os
import threading
import warnings
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, DType, Tall
from .missing import shadowed_install

DEPTH, LINE = 3, 64  # as in simd/jobs.h
SUMMATIONS = {None: 0, "plain": 1, "measured": 2, "exact": 3}
MOST_COLUMNS = 512  # of reals. Beyond this a panel outgrows the cache, and BLAS's blocking is the better
MOST_REFLECTED_COLUMNS = 64  # in Householder QR. Beyond this LAPACK's blocked code is the faster
MOST_SQUARE_COLUMNS = 1024  # of reals, in an n x n step: MOST_COLUMNS in simd/jobs.h
NAMES = {512: "AVX-512", 256: "AVX2", 128: "NEON", 0: "BLAS"}  # by the bits in a vector
_FIRST_SET = {128: 0, 256: 0, 512: 2}  # in simd/module.c; that in double precision follows it
_LOWERED: dict[str | None, int] = {"0": 0, "256": 256}


class Division(NamedTuple):
    """How a sweep is shared out, as in simd/call.h. The bits depend on the stripes alone."""

    work: bytearray
    stripes: int = 1
    workers: int = 1
    listener: Callable[[int, int], None] | None = None
    looks_up: bool = False  # for Ctrl-C and the listener

    @staticmethod
    def of_this_thread(
        work: bytearray, stripes: int, workers: int, listener: Callable[[int, int], None] | None = None
    ) -> Division:
        return Division(work, stripes, workers, listener, threading.get_ident() == threading.main_thread().ident)


@cache
def library() -> Any:
    """The module, or the ImportError that took its place."""
    try:
        return importlib.import_module("mrcqr.cpu._simd")
    except ImportError as error:
        if advice := shadowed_install():
            warnings.warn(f"mrcqr is slower than it could be: {advice}", stacklevel=2)
        return error


@cache
def _available_bits() -> int:
    return 0 if isinstance(library(), ImportError) else int(library().vector_bits())


def vector_bits() -> int:
    """The vector width in use; 0 means BLAS alone. MRCQR_SIMD=256 or MRCQR_SIMD=0 lowers it."""
    return min(_available_bits(), _LOWERED.get(os.environ.get("MRCQR_SIMD"), 512))


def usable_widths() -> list[int]:
    """That in use, and those that MRCQR_SIMD can lower it to."""
    return sorted({min(vector_bits(), bits) for bits in (512, *_LOWERED.values())}, reverse=True)


def kernels_for(dtype: DType, n: int, bits: int | None = None) -> CompiledKernels | None:
    """A caller that knows `vector_bits` saves reading the environment again."""
    if bits is None:
        bits = vector_bits()
    real_columns = 2 * n if dtype.kind == "c" else n
    return _kernels(dtype, bits) if bits and real_columns <= MOST_COLUMNS else None


def aligned_zeros(shape: tuple[int, ...], dtype: DType) -> Array:
    size = math.prod(shape)
    buffer = np.zeros(size + LINE // dtype.itemsize, dtype)
    start = -buffer.ctypes.data % LINE // dtype.itemsize
    return buffer[start : start + size].reshape(shape)


class CompiledKernels:
    """For one type. simd/module.c lists each function's arguments. A complex column passes as two real ones."""

    def __init__(self, dtype: DType, bits: int) -> None:
        self.dtype, self.real = dtype, np.finfo(dtype).dtype
        self.reals = dtype.itemsize // self.real.itemsize
        self.lanes = bits // 8 // self.real.itemsize
        self.bits = bits
        self.small = module = library()
        chosen = _FIRST_SET[bits] + (self.real.char == "d")
        self.sweep, self.scan = partial(module.sweep, chosen), partial(module.scan, chosen)
        self.sketch, self.project = partial(module.sketch, chosen), partial(module.project, chosen)
        self.reflect, self.form_q = partial(module.reflect, chosen), partial(module.form_q, chosen)
        self.iterate = partial(module.iterate, chosen)
        self.wake_team = module.wake_team
        self._stack = partial(module.stack, chosen)

    @cached_property
    def in_double(self) -> CompiledKernels:
        return _kernels(np.dtype(float), self.bits)

    def takes(self, array: Array) -> bool:
        """Whether the kernels can address this array as it is."""
        return array.dtype == self.dtype and array.flags.aligned

    def adjustments(self, x: Tall[Array]) -> tuple[Any, ...] | None:
        """X's scales and perturbation, by real columns."""
        if x.scales is None and x.perturbation is None:
            return None
        scales = None if x.scales is None else np.repeat(x.scales.astype(float), self.reals)
        if x.perturbation is None:
            return scales, 0, None, None, None
        rows, columns, values = map(np.array, x.perturbation, (np.int64, np.int64, float))
        return scales, len(rows), rows, columns * self.reals, values

    def factor_stack(self, source: Array, q: Array | None, r: Array) -> None:
        """The arrays are real, with three axes and any aligned strides."""
        _, m, n = source.shape
        self._stack(source, q, r, np.empty(((m + 3) * n + 1) * LINE, np.uint8))


_kernels = cache(CompiledKernels)
