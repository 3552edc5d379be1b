"""The package as a user gets it, outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from mrcqr.cpu.runtime.compiled import vector_bits
from mrcqr.cpu.runtime.missing import why_not_imported

from .support.processes import ROOT

PROGRAM = """
import sys, numpy, mrcqr, mrcqr.cli
from mrcqr.cpu.runtime.compiled import vector_bits
a = numpy.random.default_rng(0).random((9000, 30))
q, r = mrcqr.qr(a)
assert numpy.allclose(q @ r, a) and mrcqr.__file__.startswith(sys.argv[1])
assert not {"cuda", "cupy", "nvmath", "nvtx", "dask", "mpi4py", "torch", "jax"} & set(sys.modules)
print(vector_bits())
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install_and_use(requirement, folder, **variables):
    site = folder / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-cache-dir",
        "--target",
        site,
        requirement,
        env=os.environ | variables,
    )
    outside = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert "orthogonality" in run(site / "bin/mrcqr", "demo", "--rows", "5000", **outside)
    return int(run(sys.executable, "-c", PROGRAM, site, **outside))


@pytest.mark.thorough
def test_a_wheel_built_from_the_sdist(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert "-cp311-abi3-" in wheel.name
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {"mrcqr/py.typed", "mrcqr/cuda/kernels/common.cuh", "mrcqr/cuda/kernels/sums.cu"} <= set(names)
    assert all(name.startswith("mrcqr") and "standins" not in name for name in names)
    assert install_and_use(wheel, tmp_path) == vector_bits()
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    report = run(tmp_path / "site/bin/mrcqr", "check", "--quick", "--device", "cpu", **outside)
    assert "checks passed on cpu" in report and "Accuracy, BLAS" in report and "scipy.linalg.qr" in report


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_installing_from_git_with_no_compiler(tmp_path):
    assert install_and_use(f"git+{ROOT.as_uri()}", tmp_path, CC="false") == 0


@pytest.mark.skipif(not vector_bits(), reason="the kernels are optional")
def test_unbuilt_source_says_why_it_has_no_kernels(tmp_path):
    for name, left_out in [("clone", "_simd.*"), ("site", "")]:
        shutil.copytree(ROOT / "mrcqr", tmp_path / name / "mrcqr", ignore=shutil.ignore_patterns(left_out))

    def info(folder, *path, **variables):
        # With -S, the editable install of this checkout is out of sight.
        search = os.pathsep.join(map(str, [*path, sysconfig.get_path("platlib")]))
        command = sys.executable, "-S", "-m", "mrcqr", "info"
        return run(*command, cwd=tmp_path / folder, env=os.environ | {"PYTHONPATH": search, **variables})

    assert "not compiled" not in info("site")
    assert "Unset it" in info("site", MRCQR_SIMD="0")
    assert "Start Python in another folder" in info("clone", tmp_path / "site")


@pytest.mark.skipif(not vector_bits(), reason="another cause would come first")
def test_kernels_that_are_missing_or_do_not_load(monkeypatch):
    sysconfig.get_config_vars()  # which imports a module the first time
    monkeypatch.setattr(sys, "path", [])
    assert "it was not built. Install" in why_not_imported(ModuleNotFoundError())
    assert "does not load (wrong ELF class)" in why_not_imported(ImportError("wrong ELF class"))
