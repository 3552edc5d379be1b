"""What can be checked against the real NVRTC and CuPy with no GPU, and what happens where they are missing."""

import ast
import contextlib
import inspect
import re
import subprocess
import sys
from functools import reduce
from importlib import import_module

import numpy as np
import pytest

import mrcqr
from mrcqr.cli import main


def test_gpus_newer_and_older_than_nvrtc(cupy):
    from mrcqr.cuda.kernels import module

    glue = module.Module("glue", np.dtype("f"))
    assert b".target sm_" in module.compiled(glue, 990)
    with pytest.raises(mrcqr.BackendError, match="cu12"):
        module.compiled(glue, 35)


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
        gpu.plan((100, 2))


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
