"""Before a process first launches a kernel, the kernel must give the host's answers on a small problem of its own.

A compiler can be wrong: NVRTC 12.0 to 13.5 leave part of some complex constants unset. The fused sweeps and their small
steps depend on a plan's width, so ../trial.py tries them together. Every other kernel is tried here, alone.
"""

from __future__ import annotations

from collections.abc import Callable

from ...backend import DType
from ..kernels.launch import Kernels
from . import accuracy, entries, krylov, sketches, sums
from .findings import Findings, require_right
from .rig import Rig, Scratch

__all__ = ["TRIALS", "Scratch", "try_kernel"]

# Each has the name of its kernel.
TRIALS: dict[str, Callable[[Rig], Findings]] = {
    trial.__name__: trial for module in (entries, krylov, sketches, sums, accuracy) for trial in module.TRIALS
}


def try_kernel(name: str, dtype: DType, kernels: Kernels, scratch: Scratch) -> None:
    """In both layouts. Raises `WrongResult`, or `BackendError` if it does not launch."""
    for row_major in (False, True):
        require_right(TRIALS[name](Rig(kernels, scratch, dtype, row_major)), dtype)
