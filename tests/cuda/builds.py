"""The builds of our kernels that a device can ask for."""

import numpy as np

from mrcqr.cuda.choice import Fused, for_iteration, for_sweeps
from mrcqr.cuda.kernels.module import Module, declarations
from mrcqr.cuda.kernels.variants import WIDEST_CHOLESKY, CholeskyVariant, TensorVariant, reals_in
from mrcqr.cuda.vendor.driver import Traits
from mrcqr.methods.limits import ITERATED_COLUMNS

# The last width of each arrangement of warps that is short of registers.
TIGHTEST = {
    "tensor_gram": (24, 40, 64, 120, 128, 152, 224),
    "tensor_multiply": (120, 128, 152, 200),
    "tensor_substitute": (200,),
    "iteration_sweep": (32,),
}
_BUILT_FOR_A_WIDTH = {*TIGHTEST, "tensor_project", "substitute", "solve_gram", "solve_multiply"}
_BUILT_FOR_A_WIDTH |= {"cholesky", "sketch_cholesky", "iteration_sweep", "iteration_cholesky"}


def for_any_width(dtype):
    return [Module(name, np.dtype(dtype)) for name in declarations() if name not in _BUILT_FOR_A_WIDTH]


def for_widths(dtype, architecture, widths=range(1, WIDEST_CHOLESKY + 1)):
    """On a GPU with as much shared memory as any. Those of 8.9 and 12.0 have no fast FP64."""
    dtype = np.dtype(dtype)
    traits = Traits(architecture, 100, 227 << 10, 228 << 10, 1e9, 1e12, 64 if architecture in (89, 120) else 2)
    found = []
    iterated = [Fused(stacks=True, iteration=for_iteration(traits, n, dtype)) for n in widths if n <= ITERATED_COLUMNS]
    for fused in [for_sweeps(traits, n, dtype, twice) for n in widths for twice in (True, False)] + iterated:
        jobs = fused.kernels() + ["tensor_project"] * (dtype == np.float64)
        found += [module for job in jobs if (module := fused.module(dtype, job)).variant]
    return list(dict.fromkeys(found))


def is_tight(module):
    """Whether no wider build is like it. It then needs the most registers of its kind."""
    if module.name == "iteration_cholesky":
        return module.variant.chunks == (9 if module.variant.threads < 512 or module.dtype.kind == "f" else 5)
    if isinstance(module.variant, TensorVariant):
        return module.variant.width in TIGHTEST.get(module.name, (16,))
    if isinstance(module.variant, CholeskyVariant):
        return module.variant.chunks * 32 * reals_in(module.dtype) == WIDEST_CHOLESKY
    return module.variant.width in (32, 64, 128)
