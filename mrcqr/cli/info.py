"""`mrcqr info`."""

from __future__ import annotations

import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from tqdm import tqdm

from .. import __version__
from ..cpu.runtime.blas_threads import allowed_threads
from ..cpu.runtime.compiled import NAMES, library, vector_bits
from ..cpu.runtime.missing import why_not_imported
from ..cuda import describe_devices, describe_toolkit
from ..errors import BackendError


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()


def environment() -> dict[str, str]:
    """Versions and backends, by name."""
    found = {"mrcqr": __version__, "python": platform.python_version()}
    packages: tuple[str, ...] = (
        "numpy",
        "scipy",
        "nvmath-python",
        "cuda-bindings",
        "cupy-cuda12x",
        "cupy-cuda13x",
        "cuda-toolkit",
    )
    packages += ("cuda-core", "torch", "jax")
    found |= {package: version for package in packages if (version := _version(package))}
    code = f"{NAMES[vector_bits()]} code" if vector_bits() else "SciPy's BLAS, no compiled code"
    found["processor"] = _processor()
    found["cpu"] = f"usable: {allowed_threads()} threads, {code}"
    try:
        found["cuda"] = f"usable: {describe_devices()}"
        found["toolkit"] = describe_toolkit()
    except BackendError as error:
        found["cuda"] = f"not usable: {error}"
    for extra, package in (("mpi", "mpi4py"), ("dask", "dask")):
        version = _version(package)
        found[extra] = f"installed: {package} {version}" if version else f'not installed: pip install ".[{extra}]"'
    return found


def default_device(found: Mapping[str, str]) -> str:
    """A GPU if the `environment` has a usable one. If not, the user is told why, who may have expected one."""
    state = found.get("cuda", "not usable: looking for it failed")
    if not state.startswith("usable"):
        tqdm.write(f"mrcqr: using the CPU, as CUDA is {state}", sys.stderr)
    return "cuda" if state.startswith("usable") else "cpu"


def _why_not_compiled() -> str:
    if isinstance(module := library(), ImportError):
        return why_not_imported(module)
    return "MRCQR_SIMD=0 switches it off. Unset it" if module.vector_bits() else "this processor lacks AVX2 or FMA"


def run() -> None:
    for name, value in environment().items():
        print(f"{name:14}{value}")
        if name == "cpu" and not vector_bits():  # it may name a folder, so a report leaves it out
            print(f"{'not compiled':14}{_why_not_compiled()}")
