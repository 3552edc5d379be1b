"""What can be checked against the real NVRTC and CuPy with no GPU, and what happens where they are missing."""

import ast
import contextlib
import inspect
import re
import subprocess
import sys
import sysconfig
from functools import partial, reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import mrcqr
from mrcqr.cli import main

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned
from .. import compilers
from ..launches import as_model


def test_a_gpu_newer_than_nvrtc_gets_ptx(cupy):
    from mrcqr.cuda.kernels import build, module

    assert b".target sm_" in build.image(module.Module("identities", np.dtype("f")), 990)


def main_job():
    from ... import standins
    from ...standins import fake_cupy

    standins.load()
    a = conditioned(3000, 7, 1e10)
    with mrcqr.Plan(a.shape, device="cuda") as plan:
        for call in (mrcqr.qr, plan.factor, partial(plan.factor, check=False)):
            result = call(fake_cupy.asarray(a)).verify()
            assert result.report.kernels == "fused"
            assert_guarantee(a, *map(fake_cupy.asnumpy, result))


@pytest.mark.parametrize("version", compilers.OLDER_13)
@pytest.mark.thorough
def test_the_main_job_with_an_older_nvrtc(machine, version):
    compilers.call_with(version, main_job)


def test_every_function_that_has_a_stand_in_is_in_the_real_library(machine):
    """The stand-ins are built against these libraries' headers, which checks the signatures."""
    from ...standins.building import MATH_LIBRARIES, built

    for soname in MATH_LIBRARIES:
        real = next(Path(sysconfig.get_path("purelib"), "nvidia").rglob(soname))
        ours = {name for name in exported(built() / soname) if name.startswith(soname[3:7])}
        assert len(ours) >= 5 and ours <= exported(real)


def exported(library):
    from elftools.elf.elffile import ELFFile

    with library.open("rb") as file:
        symbols = ELFFile(file).get_section_by_name(".dynsym").iter_symbols()
        return {symbol.name for symbol in symbols if symbol["st_shndx"] != "SHN_UNDEF"}


@contextlib.contextmanager
def refused_before_any_work(machine, message):
    mrcqr.clear_cache()
    before = machine.allocations()
    with pytest.raises(mrcqr.BackendError, match=message):
        yield
    assert machine.allocations() == before


@pytest.mark.parametrize("part", ["interop.cupy.cuda_major", "vendor.cublas.major", "vendor.nvrtc.version"])
def test_two_major_versions_mixed(machine, monkeypatch, part):
    monkeypatch.setattr(f"mrcqr.cuda.{part}", lambda: (11, 8) if "nvrtc" in part else 11)
    with refused_before_any_work(machine, r"mixed .*is for CUDA 11.*fresh environment.*\[cu1[23]\]"):
        mrcqr.qr(np.ones((99, 2)), device="cuda")


def test_two_cupys(machine, monkeypatch, tmp_path):
    for wheel in ("cupy_cuda12x", "cupy_cuda13x"):
        (tmp_path / f"{wheel}-14.2.0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    with refused_before_any_work(machine, "both installed.*fresh environment"):
        mrcqr.Plan((99, 2), device="cuda")


def test_an_old_driver(machine, gpu):
    from ...standins.building import CUDA_MAJOR

    try:
        machine.set_driver_version(1000 * (CUDA_MAJOR - 1) + 80)
        fix = r"580 or later, or .*\[cu12\]" if CUDA_MAJOR == 13 else "525 or later$"
        with refused_before_any_work(machine, f"supports CUDA {CUDA_MAJOR - 1}.8.*{fix}"):
            mrcqr.Plan((99, 2), device="cuda")
        machine.set_driver_version(1000 * CUDA_MAJOR)
        assert gpu.factor(conditioned(99, 2, 10), kernels="fused").kernels == "fused"
    finally:
        machine.set_driver_version(0)


def test_a_gpu_that_nvrtc_has_dropped(machine):
    with (
        as_model(machine, "K80"),
        refused_before_any_work(machine, r"compiles for sm_\d+ and later, and this GPU is sm_37"),
    ):
        mrcqr.Plan((99, 2), device="cuda")


def test_only_cupys_conversions_need_headers(gpu, cupy, monkeypatch):
    def missing(*_):
        raise RuntimeError("Failed to find CUDA headers")

    monkeypatch.setattr(cupy, "copyto", missing)
    with pytest.raises(mrcqr.BackendError, match=r"CUDA headers.*\[ctk\]"):
        mrcqr.qr(gpu.put(np.ones((99, 2), int)))


def test_the_cupy_names_that_we_call_exist(cupy):
    from mrcqr.cuda.interop import cupy as cupy_seam

    real = import_module("cupy")
    nodes = ast.walk(ast.parse(inspect.getsource(cupy_seam)))
    calls = [
        node for node in nodes if isinstance(node, ast.Call) and re.fullmatch(r"cupy\.[\w.]+", ast.unparse(node.func))
    ]
    assert len(calls) >= 6
    for call in calls:
        function = reduce(getattr, ast.unparse(call.func).split(".")[1:], real)
        with contextlib.suppress(ValueError):  # compiled functions may have no signature
            inspect.signature(function).bind(*call.args)
    assert real.cuda.Device.__module__.startswith("cupy") and hasattr(real.cuda.Device, "id")
    assert issubclass(real.cuda.compiler.CompileException, Exception)
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(real.cuda.Stream, "use") and hasattr(real.ndarray, "__cuda_array_interface__")


def test_info_lists_the_devices(machine, capsys):
    assert main(["info"]) == 0
    assert "usable: cuda:0 Stand-in 0, cuda:1 Stand-in 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("dtype", "variables"),
    [
        ("f", {"NVIDIA_TF32_OVERRIDE": "1"}),
        ("d", {"CUBLAS_EMULATE_DOUBLE_PRECISION": "1", "CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT": "30"}),
    ],
)
def test_settings_that_lower_the_precision_are_refused(gpu, monkeypatch, dtype, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(mrcqr.BackendError, match="unset it"):
        gpu.plan((100, 2), dtype)


def test_a_missing_library_says_what_to_install(gpu, monkeypatch):
    def missing():
        raise RuntimeError("libcublas.so.13 was not found")

    mrcqr.clear_cache()
    monkeypatch.setattr("nvmath.bindings.cublas.create", missing)
    with pytest.raises(mrcqr.BackendError, match=r"libcublas.*cu13"):
        gpu.plan((100, 2), kernels="vendor")


@pytest.mark.parametrize(
    ("prelude", "message"),
    [("sys.modules['nvmath'] = None", "[cu13]"), ("os.environ['CUDA_VISIBLE_DEVICES'] = ''", "driver")],
)
def test_cuda_never_falls_back_to_the_cpu(cupy, prelude, message):
    program = f"""
import os, sys
{prelude}
import mrcqr, mrcqr.cli
try:
    mrcqr.qr([[1.0]], device="cuda")
except mrcqr.BackendError as error:
    print(error)
mrcqr.cli.main(["info"])
"""
    raised, *info = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert message in raised and any(line.endswith(f"not usable: {raised}") for line in info)
