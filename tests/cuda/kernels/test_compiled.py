"""What the real NVRTC makes of the kernels: their registers and their shared memory."""

import os

import pytest

from .. import compilers

THOROUGH = bool(os.environ.get("MRCQR_THOROUGH"))  # set by scripts/sanitize
MORE_NVRTC = ("12.8.93", "12.9.86", "13.0.88", "13.1.115")
ARCHITECTURES = {80: "d", 89: "fdD", 90: "dfD", 100: "d", 120: "f"}  # with the types that are always compiled


def compile_and_inspect(architecture, dtype, every_width):
    from mrcqr.cuda.vendor.nvrtc import target_for

    from .. import builds

    if not target_for(architecture).startswith("sm_"):  # this NVRTC leaves the registers to a newer GPU's driver
        assert architecture >= 100
        return
    modules = [module for module in builds.for_widths(dtype, architecture) if every_width or builds.is_tight(module)]
    faults = []
    for module in modules + builds.for_any_width(dtype) * (THOROUGH or architecture in (80, 89)):
        used, macros = compilers.resources(module, architecture), module.macros
        if module.declaration.is_fused:
            assert not used["smem"], "all of a block's shared memory is asked for"
        if module.variant or module.name in ("sketch_gram", "inverses", "sparse_sign", "judge"):
            faults += [f"{module.symbol} spills: {used}"] if used["stack frame"] or used["spill stores"] else []
            assert used["registers"] * int(macros["THREADS"]) * int(macros["RESIDENT"]) <= 2**16
    assert not faults, faults


@pytest.mark.parametrize(
    ("nvrtc", "architecture", "dtype"),
    [
        pytest.param(nvrtc, architecture, dtype, marks=[pytest.mark.thorough] if nvrtc or architecture != 80 else [])
        for nvrtc in (None, compilers.OLDEST, *(MORE_NVRTC if THOROUGH else ()))
        for architecture, dtypes in ARCHITECTURES.items()
        for dtype in ("fdFD" if THOROUGH else dtypes[:1] if nvrtc else dtypes)
        if architecture < 100 or nvrtc != compilers.OLDEST
    ],
)
def test_all_compile_and_no_sweep_spills(cupy, nvrtc, architecture, dtype):
    compilers.call_with(nvrtc, compile_and_inspect, architecture, dtype, THOROUGH and nvrtc is None)
