"""Stand-ins for the CUDA driver, cuBLAS, cuSOLVER and cuFFT, beneath the real Python bindings."""

import ctypes
import os
from functools import cache

from cuda.bindings import nvrtc

from .building import BUILD, DRIVER, MATH_LIBRARIES, built

# As `Model` in machine.h. The figures are the makers', from memory.
MODELS = {
    "a seventh of an A100": (80, 14, 163 << 10, 164 << 10, 1_410_000, 1_593_000, 640, 2),
    "A100 80GB": (80, 108, 163 << 10, 164 << 10, 1_410_000, 1_593_000, 5120, 2),
    "H100 PCIe": (90, 114, 227 << 10, 228 << 10, 1_755_000, 1_593_000, 5120, 2),
    "B200": (100, 148, 227 << 10, 228 << 10, 1_965_000, 3_996_000, 7680, 2),
    "H100 SXM": (90, 132, 227 << 10, 228 << 10, 1_980_000, 2_619_000, 5120, 2),
    "RTX 4090": (89, 128, 99 << 10, 100 << 10, 2_520_000, 10_501_000, 384, 64),
    "K80": (37, 13, 48 << 10, 112 << 10, 824_000, 2_505_000, 384, 3),
    "T4": (75, 40, 64 << 10, 64 << 10, 1_590_000, 5_001_000, 256, 32),
}
USUAL_MODELS = ("a seventh of an A100", "H100 PCIe")


class Machine:
    """The controls in machine.cpp and modules.cpp, without their prefix."""

    def __init__(self, library):
        pointer, size, text, number = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_long
        signatures = {
            "bind": (None, text, pointer),
            "set_model": (None, number, pointer),
            "allocate": (pointer, size, number, number),
            "release": (None, pointer),
            "release_on": (None, number, pointer, pointer),
            **dict.fromkeys(
                ["device", "depth", "calls", "allocations", "waits", "live", "device_waits", "nanoseconds"], (number,)
            ),
            **dict.fromkeys(["failed_call", "breaches", "take_launched"], (text,)),
            **dict.fromkeys(["forget_breaches", "run_all", "skip_machine_code"], (None,)),
            **dict.fromkeys(["fail_after", "set_device", "retain", "set_driver_version", "find_races"], (None, number)),
            "set_memory": (None, size),
            "skipped_kernels": (number,),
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

    def become(self, device, model):
        """The product asks when it first uses a device, and again after `clear_cache`."""
        self.set_model(device, (ctypes.c_long * 8)(*MODELS[model]))

    def take_breaches(self):
        self.run_all()
        found = self.breaches().decode()
        self.forget_breaches()
        return found


def _append_ptx_to_cubins():
    """The driver runs the PTX that the machine code was assembled from, so an image must hold both."""
    cubin_size, get_cubin = nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN

    def size_of_both(program):
        status, size = cubin_size(program)
        return status, size + nvrtc.nvrtcGetPTXSize(program)[1]

    def get_both(program, image):
        ptx = bytearray(nvrtc.nvrtcGetPTXSize(program)[1])
        nvrtc.nvrtcGetPTX(program, ptx)
        image[-len(ptx) :] = ptx
        return get_cubin(program, image)

    nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN = size_of_both, get_both


@cache
def load_libraries():
    """Build and load the libraries, for the life of the process."""
    from mrcqr.cpu.runtime.blas import function_address

    folder = built()
    libraries = [ctypes.CDLL(str(folder / name), ctypes.RTLD_GLOBAL) for name in (DRIVER, *MATH_LIBRARIES)]
    _append_ptx_to_cubins()
    machine = Machine(libraries[0])
    for device, model in enumerate(USUAL_MODELS):
        machine.become(device, model)
        machine.retain(device)  # as the CUDA runtime inside CuPy does, for good
    os.environ.setdefault("MRCQR_CACHE_DIR", str(BUILD / "kernels-with-ptx"))
    for prefix in "sdcz":
        for name in ("trsm", "trmm", "geqrf", "potrf", "getrf", "getrs", "orgqr" if prefix in "sd" else "ungqr"):
            machine.bind(f"{prefix}{name}".encode(), function_address(prefix + name))

    return machine


@cache
def load(with_cupy=True):
    """The libraries, and the imitation of CuPy in the place where mrcqr looks for that."""
    machine = load_libraries()
    from mrcqr.cuda.interop import cupy as cupy_seam

    from . import fake_cupy

    fake_cupy.machine = machine
    if with_cupy:
        import cupy

        fake_cupy.cuda.driver, fake_cupy.cuda.compiler = cupy.cuda.driver, cupy.cuda.compiler
        cupy_seam.cupy = fake_cupy
    return machine
