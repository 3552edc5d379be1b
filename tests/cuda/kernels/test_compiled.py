"""What the real NVRTC makes of the kernels: their registers and their shared memory."""

import os

import pytest

from .. import compilers

THOROUGH = bool(os.environ.get("MRCQR_THOROUGH"))  # set by scripts/sanitize
MORE_NVRTC = ("12.8.93", "12.9.86", "13.0.88", "13.1.115")
ARCHITECTURES = {80: 8, 89: 0, 90: 16, 100: 8, 120: 0}  # each with its tensor cores' shape


def compile_and_inspect(architecture, dtype):
    from mrcqr.cuda.vendor.nvrtc import target_for

    from ..builds import modules

    if not target_for(architecture).startswith("sm_"):  # this NVRTC leaves the registers to a newer GPU's driver
        assert architecture >= 100
        return
    builds = modules(dtype, [ARCHITECTURES[architecture]])
    if architecture != 80 and not THOROUGH:  # each takes seconds; the widest needs the most registers
        builds = {module.name: module for module in builds if module.variant and module.variant.width <= 64}.values()
    faults = []
    for module in builds:
        used = compilers.resources(module, architecture)
        assert not (module.declaration.is_fused and used["smem"]), "all of a block's shared memory is asked for"
        if variant := module.variant:
            faults += [f"{module.symbol} spills: {used}"] if used["stack frame"] or used["spill stores"] else []
            assert used["registers"] * variant.threads(module.name) * variant.resident(module.name) <= 2**16
    assert not faults, faults


@pytest.mark.parametrize(
    ("nvrtc", "architecture", "dtype"),
    [
        pytest.param(nvrtc, architecture, dtype, marks=[pytest.mark.thorough] if nvrtc or architecture != 80 else [])
        for nvrtc in (None, compilers.OLDEST, *(MORE_NVRTC if THOROUGH else ()))
        for architecture in ARCHITECTURES
        for dtype in ("fdFD" if architecture == 80 or THOROUGH else "fd")
        if architecture < 100 or nvrtc != compilers.OLDEST
    ],
)
def test_all_compile_and_no_sweep_spills(cupy, nvrtc, architecture, dtype):
    compilers.call_with(nvrtc, compile_and_inspect, architecture, dtype)
