"""Prepared launches of the kernels in kernels.cu. An address of 0 is a null pointer."""

from __future__ import annotations

import struct
from contextlib import ExitStack
from typing import Any

import numpy as np
from cuda.bindings import driver as cu

from ...backend import Draw, DType
from ...methods.sample import sample_weight
from ...strided import Matrix
from ..vendor.driver import Call, Handle, call, fail
from ..vendor.nvrtc import compiled, type_macros

THREADS, TILE = 256, 32  # as in kernels.cu
NAMES = (
    *("column_maxima", "copy", "add_nudge", "sign_scale_cast", "gather_hartley", "sparse_sign", "fill_gaussian"),
    *("add_partials", "finish_sums", "copy_triangle", "identities", "judge"),
    *("add_exact_inner", "band_shares", "add_band", "relative_residuals", "worst_error", "sample_rows"),
)
_ENTRIES_PER_THREAD = 8
_MAXIMA_THREADS = 2**18  # enough to fill a GPU, few enough that their atomic updates do not queue


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


def _lanes(wanted: int) -> int:
    return _ceil(wanted, 32) * 32  # whole warps, so that each starts on a cache line


def _source(a: Matrix) -> tuple[int, ...]:
    return a.address, a.itemsize, a.row_step, a.column_step, a.rows, a.columns, a.row_major


class Kernels:
    def __init__(self, architecture: int, dtype: DType, cleanup: ExitStack) -> None:
        module = call(cu.cuModuleLoadData, compiled(architecture, dtype))
        cleanup.callback(call, cu.cuModuleUnload, module)
        suffix = "{}{}".format(*type_macros(dtype))
        self._functions = {name: call(cu.cuModuleGetFunction, module, f"{name}_{suffix}".encode()) for name in NAMES}
        self.stream: Handle = None

    def launch(self, name: str, threads: int, *arguments: Any) -> Call:
        """Floats pass as doubles, and all else as 64-bit integers."""
        count = len(arguments)
        # The arguments, then the table of pointers to them.
        words = np.empty(2 * count, np.int64)
        struct.pack_into("".join("d" if isinstance(x, float) else "q" for x in arguments), words.data, 0, *arguments)
        start = words.ctypes.data
        words[count:] = range(start, start + 8 * count, 8)
        function, blocks, table, launch = (
            self._functions[name],
            _ceil(threads, THREADS),
            start + 8 * count,
            cu.cuLaunchKernel,
        )

        def enqueue(_alive: object = words) -> None:
            (status,) = launch(function, blocks, 1, 1, THREADS, 1, 1, 0, self.stream, table, 0)
            if status:
                fail(launch, status)

        return enqueue

    def _over_entries(self, name: str, a: Matrix, padded_rows: int, to_row_major: bool, *rest: int) -> Call:
        if a.row_major != to_row_major and a.columns > 1:
            tiles = _ceil(padded_rows, TILE) * _ceil(a.columns, TILE)
            return self.launch(name, tiles * THREADS, *_source(a), 0, *rest)
        lanes = _lanes(_ceil(padded_rows, _ENTRIES_PER_THREAD))
        return self.launch(name, lanes * a.columns, *_source(a), lanes, *rest)

    def copy(self, a: Matrix, out: Matrix, scales: int = 0) -> Call:
        return self._over_entries(
            "copy", a, a.rows, out.row_major, scales, out.address, out.itemsize, out.row_step, out.column_step
        )

    def sign_scale_cast(
        self, a: Matrix, key: int, maxima: int, headroom: int, width: int, out: int, length: int
    ) -> Call:
        return self._over_entries("sign_scale_cast", a, length, False, key, maxima, headroom, width, out, length)

    def column_maxima(self, a: Matrix, maxima: int) -> Call:
        lanes = _lanes(min(_ceil(a.rows, 64), _ceil(_MAXIMA_THREADS, a.columns)))
        return self.launch("column_maxima", lanes * a.columns, *_source(a), lanes, maxima)

    def sparse_sign(self, a: Matrix, key: int, bands: int, scales: int, out: Matrix, step: int, shares: int) -> Call:
        threads = shares * out.rows * a.columns
        return self.launch("sparse_sign", threads, *_source(a), key, bands, scales, out.address, out.rows, step, shares)

    def sample_rows(self, a: Matrix, draw: Draw, scales: int, out: int) -> Call:
        choice = (draw.key, draw.total_rows, draw.first_row, sample_weight(draw))
        return self.launch("sample_rows", draw.rows * a.columns, *_source(a), *choice, scales, out, draw.rows)

    def copy_triangle(self, a: Matrix, out: Matrix, boost: float = 1.0, phases: int = 0, info: int = 0) -> Call:
        source = (a.address, a.leading, out.rows, out.columns)
        target = (out.address, out.row_step, out.column_step)
        return self.launch("copy_triangle", out.rows * out.columns, *source, boost, phases, info, *target)
