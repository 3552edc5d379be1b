"""Before a process first launches a kernel, the kernel must give the host's answers on a small problem of its own.

A compiler can be wrong: NVRTC 12.0 to 13.5 leave part of some complex constants unset. The fused sweeps and their small
steps depend on a plan's width, so ../trial.py tries them together. Every other kernel is tried here, alone.
"""

from __future__ import annotations

from collections.abc import Callable

from ..kernels.build import Function
from ..kernels.launch import Launcher
from ..kernels.module import Module
from ..runtime.cache import Device
from . import accuracy, entries, krylov, sketches, sums
from .findings import Findings, WrongResult, require_right
from .rig import Rig

# Each has the name of its kernel.
TRIALS: dict[str, Callable[[Rig], Findings]] = {
    trial.__name__: trial for module in (entries, krylov, sketches, sums, accuracy) for trial in module.TRIALS
}


_passed: set[tuple[int, Module]] = set()


def require_passed(device: Device, function: Function) -> None:
    """Once in a process, in both layouts. Raises `WrongResult`, or `BackendError` if the kernel does not launch."""
    name, dtype, _ = module = function.module
    context = device.context
    if name not in TRIALS or (context.index, module) in _passed:
        return
    kernels = Launcher(lambda _: module, lambda _: function, context.traits)
    try:
        for row_major in (False, True):
            require_right(TRIALS[name](Rig(kernels, device.scratch, dtype, row_major)), dtype)
    except WrongResult as error:
        raise WrongResult(
            f"mrcqr's kernel {name} gives a wrong answer on {context.name} ({dtype}): {error}. Try another "
            "release of NVRTC, or device='cpu'; and please report this, with the output of `mrcqr check`"
        ) from None
    _passed.add((context.index, module))
