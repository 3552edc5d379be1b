"""Compiling the stand-ins against NVIDIA's headers, once for each state of their source."""

import fcntl
import hashlib
import os
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from cuda.pathfinder import find_nvidia_header_directory

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build"
CUDA_MAJOR = int(version("cuda-bindings").partition(".")[0])
DRIVER, RUNTIME = "libcuda.so.1", f"libcudart.so.{CUDA_MAJOR}"
MATH_LIBRARIES = {
    f"libcublas.so.{CUDA_MAJOR}": ["cublas.cpp"],
    f"libcusolver.so.{CUDA_MAJOR - 1}": ["cusolver.cpp"],
    f"libcufft.so.{CUDA_MAJOR - 1}": ["cufft.cpp"],
}
_SOURCES = {
    DRIVER: ["ptx/*.cpp", "machine.cpp", "driver*.cpp", "modules.cpp"],
    RUNTIME: ["cudart.cpp"],
    **MATH_LIBRARIES,
}
_FLAGS = ["-std=c++17", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing"]
_FLAGS += ["-fPIC", "-fno-semantic-interposition", "-Wno-deprecated-declarations"]
_INSTRUCTION_SETS = ("fma", "avx2", "bmi2", "avx512f", "avx512dq", "avx512vl", "avx512bw")  # the interpreter's speed


def compiler():
    present = Path("/proc/cpuinfo").read_text().split()
    return [*shlex.split(os.environ.get("CXX", "c++")), *(f"-m{name}" for name in _INSTRUCTION_SETS if name in present)]


def compile_in(folder, *arguments):
    done = subprocess.run([*compiler(), *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:5000]


@contextmanager
def unless_done(folder):
    """Gives whether the folder is yet to be filled. Other processes wait meanwhile."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield not (folder / "done").exists()
        (folder / "done").touch()


def _build(folder):
    # CUDA 12's wheels each have a folder of their own.
    wheels = ("cudart", "cublas", "cusolver", "cufft", "cusparse", "cccl", "nvcc")
    includes = [f"-isystem{found}" for name in wheels if (found := find_nvidia_header_directory(name))]
    sources = {name: [path for x in patterns for path in sorted(HERE.glob(x))] for name, patterns in _SOURCES.items()}

    def compile_one(source):
        compile_in(folder, *_FLAGS, *includes, "-c", source, "-o", f"{source.stem}.o")

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, [path for paths in sources.values() for path in paths]))
    for name, paths in sources.items():
        driver = [] if name == DRIVER else [folder / DRIVER]
        compile_in(folder, "-shared", f"-Wl,-soname,{name}", *(f"{path.stem}.o" for path in paths), *driver, "-o", name)


def built():
    """The folder that holds the libraries."""
    digest = hashlib.sha256(
        repr([find_nvidia_header_directory("cudart"), version("cuda-toolkit"), compiler()]).encode()
    )
    for path in [*sorted(HERE.rglob("*.cpp")), *sorted(HERE.rglob("*.h")), Path(__file__)]:
        digest.update(path.read_bytes())
    folder = BUILD / f"standins-{digest.hexdigest()[:12]}"
    with unless_done(folder) as is_needed:
        if is_needed:
            _build(folder)
    return folder
