"""The calls that the kernels are tuned for, and how one is written on the command line."""

from __future__ import annotations

import ast
from typing import Any, NamedTuple

import numpy as np

from mrcqr.cli import paper

from .calls import Projection, project, project_krylov_step
from .charges import CALL_MS, SMALL_ROUTINE_MS, product_ms
from .gpus import Gpu

_SHARE_OF_PEAK = 0.95  # that cuBLAS is granted in CholQR2

# Each with the milliseconds aimed at on the paper's H100.
TUNED_FOR = {
    **{"20": 0.40, "40": 0.80, "60": 1.15, "80": 1.8, "100": 2.4, "120": 3.0, "140": 4.8, "200": 7.5, "256": 12.5},
    **{"64,rows=16384": 0.2, "128,rows=16384": 0.5},
    **{"64,dtype=f": 0.7, "128,dtype=f": 1.8, "32,dtype=D": 1.8, "64,dtype=D": 4.5},
    **{"64,check=False": 1.7, "1,basis=16": 0.45, "1,basis=50": 0.95, "16,basis=128": 3.3},
}


class Case(NamedTuple):
    shape: tuple[int, ...]
    options: dict[str, Any]

    @staticmethod
    def parsed(text: str) -> Case:
        """The columns, and then any of rows=, stack=, passes=, basis=, dtype=, order=, check= and a plan's options."""
        columns, *settings = text.split(",")
        pairs = (setting.split("=") for setting in settings)
        options: dict[str, Any] = {name: ast.literal_eval(x) if x.isdigit() or x == "False" else x for name, x in pairs}
        stack = (options.pop("stack"),) if "stack" in options else ()
        return Case((*stack, options.pop("rows", paper.ROWS), int(columns)), options)

    def on(self, gpu: Gpu) -> Projection:
        return (project_krylov_step if "basis" in self.options else project)(gpu, self.shape, **self.options)


def cholqr2_by_hand(gpu: Gpu, shape: tuple[int, int]) -> float:
    """Milliseconds for doubles: twice a Gram gemm, potrf, an inverse and a gemm. It fails beyond condition 1e8."""
    m, n = shape
    one_pass, gemm = 8e3 * m * n, product_ms(gpu, m * n * n, np.dtype(float)) / _SHARE_OF_PEAK
    tall = max(one_pass / gpu.read_rate, gemm) + max(2 * one_pass / gpu.copy_rate, gemm)
    return 2 * tall + 5 * SMALL_ROUTINE_MS + 9 * CALL_MS
