"""Every build of a kernel that a device can ask for."""

import numpy as np

from mrcqr.cuda.kernels.module import Module, declarations
from mrcqr.cuda.kernels.variants import GRAM_WIDTHS, SOLVE_WIDTHS, Variant

SWEEPS = ("substitute", "solve_gram", "solve_multiply")


def modules(dtype, tensor_shapes):
    dtype = np.dtype(dtype)
    found = [Module(name, dtype) for name in declarations() if name not in SWEEPS]
    for mma in tensor_shapes if dtype == np.float64 else (0,):
        names = SWEEPS if dtype.kind == "f" else ("substitute",)
        found += [Module(name, dtype, Variant(width, mma)) for width in SOLVE_WIDTHS[dtype.kind] for name in names]
        found += [Module(name, dtype, Variant(width, mma)) for width in GRAM_WIDTHS for name in names[1:]]
    return found
