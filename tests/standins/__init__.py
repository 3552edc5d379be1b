"""Stand-ins for the CUDA driver, cuBLAS, cuSOLVER and cuFFT, beneath the real Python bindings."""

import ctypes
import fcntl
import hashlib
import os
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
LIBRARIES = {
    "libcuda.so.1": ["machine", "driver", "kernels"],
    "libcublas.so.13": ["cublas"],
    "libcusolver.so.12": ["cusolver"],
    "libcufft.so.12": ["cufft"],
}


def _product():
    from mrcqr.cuda.kernels.module import signatures, source

    return source() + "".join(f"ADD({name})\n" for name in signatures())


def _build(folder):
    from cuda.pathfinder import find_nvidia_header_directory

    compiler = shlex.split(os.environ.get("CXX", "c++"))
    includes = [f"-isystem{find_nvidia_header_directory(name)}" for name in ("cudart", "cublas", "cusolver", "cufft")]
    flags = [
        "-std=c++17",
        "-O2",
        "-ffp-contract=off",
        "-fPIC",
        "-Wno-deprecated-declarations",
        f"-I{folder}",
        *includes,
    ]
    (folder / "product.cu").write_text(_product())

    def run(*arguments):
        done = subprocess.run([*compiler, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda source: run(*flags, "-c", source, "-o", f"{source.stem}.o"), HERE.glob("*.cpp")))
    for soname, stems in LIBRARIES.items():
        driver = [] if "machine" in stems else [folder / "libcuda.so.1"]
        run("-shared", f"-Wl,-soname,{soname}", *(f"{stem}.o" for stem in stems), *driver, "-o", soname)


def _built():
    digest = hashlib.sha256((version("nvidia-cuda-runtime") + _product()).encode())
    for path in [*sorted(HERE.glob("*.cpp")), HERE / "machine.h", Path(__file__)]:
        digest.update(path.read_bytes())
    folder = ROOT / "build" / f"standins-{digest.hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            _build(folder)
            (folder / "done").touch()
    return folder


class Machine:
    """The controls in machine.cpp, without their prefix."""

    def __init__(self, library):
        pointer, size, text, number = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_long
        signatures = {
            "bind": (None, text, pointer),
            "allocate": (pointer, size, number, number),
            "release": (None, pointer),
            **dict.fromkeys(
                ["device", "depth", "calls", "allocations", "waits", "live", "device_waits", "nanoseconds"], (number,)
            ),
            **dict.fromkeys(["failed_call", "breaches"], (text,)),
            **dict.fromkeys(["forget_breaches", "run_all"], (None,)),
            "fail_after": (None, number),
            "made": (number, text),
            "new_stream": (pointer, number, number),
            "destroy_stream": (None, pointer),
            **dict.fromkeys(["begin_capture", "destroy_graph"], (None, pointer)),
            "end_capture": (pointer, pointer),
            "nodes": (number, pointer),
            "launch": (None, pointer, number, pointer),
            "copy_later": (None, number, pointer, pointer, pointer, size),
            "pending": (number, number, pointer),
            "run_stream": (None, number, pointer),
            "order": (None, number, pointer, pointer),
            "write_later": (None, number, pointer, pointer, pointer, size),
        }
        for name, (result, *arguments) in signatures.items():
            function = library[f"standin_{name}"]
            function.restype, function.argtypes = result, arguments
            setattr(self, name, function)

    def take_breaches(self):
        self.run_all()
        found = self.breaches().decode()
        self.forget_breaches()
        return found


@cache
def load():
    """Build and load the libraries, and put the stand-in CuPy behind the seam. Lasts for the process."""
    from mrcqr.cpu.blas import function_address

    folder = _built()
    libraries = [ctypes.CDLL(str(folder / soname), ctypes.RTLD_GLOBAL) for soname in LIBRARIES]
    machine = Machine(libraries[0])
    for prefix in "sdcz":
        for name in ("gemm", "trsm", "trmm", "geqrf", "potrf", "orgqr" if prefix in "sd" else "ungqr"):
            machine.bind(f"{prefix}{name}".encode(), function_address(prefix + name))

    from mrcqr.cuda.interop import cupy as cupy_seam

    from . import fake_cupy

    fake_cupy.machine = machine
    cupy_seam.cupy = fake_cupy
    return machine
