"""The real CuPy, and the CUDA builds of PyTorch and JAX, on the stand-ins.

Their allocators, streams, graphs and array protocols are then real, and so is the order in which they load NVIDIA's
libraries. CuPy compiles its kernels with NVRTC, so those run too. PyTorch's and XLA's come as machine code, and are
skipped. No installed file is changed.
"""

import ctypes
import mmap
import os
import platform
import re
import struct
import subprocess
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from cuda.pathfinder import load_nvidia_dynamic_lib

from . import USUAL_MODELS, load_libraries
from .building import DRIVER, MATH_LIBRARIES, RUNTIME, built, compile_in, unless_done

IS_POSSIBLE = platform.machine() == "x86_64"
_COMPILERS = ("nvrtc", "nvJitLink")  # these need no GPU, so the real ones serve


def _output_of(*command):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout


def _folder_of(package):
    spec = find_spec(package)
    return spec and Path(spec.submodule_search_locations[0])


@cache
def _runtime():
    load_libraries()
    return ctypes.CDLL(str(built() / RUNTIME), ctypes.RTLD_GLOBAL)


def _redirect_cupys_runtime():
    """Its wheel keeps its symbols. Up to 14.2 the runtime is linked in, and later it is called through pointers."""
    from cupy.cuda import compiler

    compiler._use_ptx = True  # as CUPY_COMPILE_WITH_PTX does, which is read too early: zarr's plugin imports CuPy
    path = next(_folder_of("cupy_backends").glob("cuda/api/runtime.*.so"))
    symbols = _output_of("nm", path)

    def address_of(function):
        return ctypes.cast(function, ctypes.c_void_p).value

    def places(prefix):
        """Each address in the library, with that of our function of the same name."""
        for offset, name in re.findall(rf"(\w+) {prefix}(cuda[A-Z]\w+)\n", symbols):
            if hasattr(_runtime(), name):
                yield start + int(offset, 16), struct.pack("<Q", address_of(_runtime()[name]))

    start = address_of(ctypes.CDLL(str(path)).PyInit_runtime) - int(
        re.search(r"(\w+) T PyInit_runtime", symbols)[1], 16
    )
    for pointer, ours in places(r"b \w+_9cyruntime_"):
        ctypes.memmove(pointer, ours, len(ours))
    protection = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    for function, ours in places("[tT] "):
        page = ctypes.c_void_p(function // mmap.PAGESIZE * mmap.PAGESIZE)
        assert not ctypes.CDLL(None).mprotect(page, 2 * mmap.PAGESIZE, protection)
        jump = b"\x48\xb8" + ours + b"\xff\xe0"  # movabs rax; jmp rax
        ctypes.memmove(function, jump, len(jump))


def _load_placeholders(package, libraries, absent=()):
    """These need every function of NVIDIA's that they name to exist. One with no stand-in is a breach when called.

    The `absent` libraries need not be installed: empty ones take their place.
    """
    with unless_done(folder := built() / f"{package}-{libraries[0].stat().st_size}") as is_needed:
        if is_needed:
            (folder / "empty.cpp").touch()
            for name in absent:
                compile_in(folder, "-shared", f"-Wl,-soname,{name}", "empty.cpp", "-o", name)
            undefined = _output_of("nm", "--dynamic", "--undefined-only", *libraries)
            names = re.findall(r" U (\w+)@+(?:lib(?:cu|nv)|NVSHMEM|NCCL)", undefined)
            names += re.findall(r" U ((?:nccl|cusparseLt|cuFile|nvshmem)\w*)", undefined)
            lines = [
                f'int {x}() {{ return not_implemented("{x}"); }}' for x in set(names) if not x.startswith(_COMPILERS)
            ]
            (folder / "rest.cpp").write_text(
                "\n".join(['extern "C" { int not_implemented(const char *);', *lines, "}"])
            )
            compile_in(folder, "-shared", "-fPIC", "rest.cpp", "-o", "librest.so")
    for path in folder.glob("lib*"):
        ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)


def _prepare_for_torch():
    libraries = sorted(_folder_of("torch").glob("lib/lib*.so"))
    needed = re.findall(r"NEEDED.*\[(lib(?:cu|nv|nccl)[^\]]*)\]", _output_of("readelf", "--dynamic", *libraries))
    others = set(needed) - {DRIVER, RUNTIME, *MATH_LIBRARIES}
    _load_placeholders("torch", libraries, [name for name in others if not name[3:].startswith(_COMPILERS)])
    load_nvidia_dynamic_lib("nvrtc")


def _prepare_for_jax():
    """XLA wants its GPUs alike, starts NVML, and looks for /dev/nvidia0."""
    load_libraries().become(1, USUAL_MODELS[0])
    with unless_done(folder := built() / "nvml") as is_needed:
        if is_needed:
            source = 'extern "C" { int nvmlInit_v2() { return 0; } int nvmlShutdown() { return 0; } }'
            (folder / "nvml.cpp").write_text(source)
            compile_in(folder, "-shared", "-fPIC", "-Wl,-soname,libnvidia-ml.so.1", "nvml.cpp", "-o", "nvml.so")
    ctypes.CDLL(str(folder / "nvml.so"))
    toolkit = _folder_of("nvidia") / "cu13"
    flags = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0 --xla_gpu_enable_command_buffer="
    os.environ.update(XLA_FLAGS=flags, XLA_PYTHON_CLIENT_PREALLOCATE="false", TF_CPP_MIN_LOG_LEVEL="3")
    os.environ.update(JAX_PLATFORMS="cuda,cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    from jax._src import hardware_utils

    hardware_utils.has_visible_nvidia_gpu = lambda: True


@cache
def _prepare_for_cupy():
    _redirect_cupys_runtime()
    bindings = [next(_folder_of("cupy_backends").glob(f"cuda/libs/{name}.*.so")) for name in ("cublas", "cusolver")]
    _load_placeholders("cupy", bindings)


def start(frameworks=False):
    """Before any of the libraries is used, and before PyTorch is imported. Gives the stand-ins' controls."""
    _runtime()
    if frameworks:
        load_libraries().skip_machine_code()
        _prepare_for_torch()
        _prepare_for_jax()
    if find_spec("cupy") is not None:
        _prepare_for_cupy()
    return load_libraries()
