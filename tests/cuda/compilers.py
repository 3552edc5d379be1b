"""What NVRTC says of a kernel, and other releases of it. A process can load only one, so each job gets its own."""

import ctypes
import fcntl
import re
import subprocess
import sys

from ..support.processes import ROOT

OLDEST = "12.0.76"  # that the cu12 extra allows
OLDER_13 = ("13.0.48", "13.1.115")  # the oldest that cu13 allows, of PyTorch's 13.0; and the paper's toolkit


def _folder(version):
    folder = ROOT / "build" / f"nvrtc-{version}"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            wheel = "nvidia-cuda-nvrtc-cu12" if version.startswith("12.") else "nvidia-cuda-nvrtc"
            command = ["pip", "install", "--no-deps", "--upgrade", "--target", folder, f"{wheel}=={version}"]
            subprocess.run([sys.executable, "-m", *command], check=True, capture_output=True)
            (folder / "done").touch()
    return folder


def load(version):
    for pattern in ("libnvrtc-builtins.so.*", "libnvrtc.so.*"):
        ctypes.CDLL(str(next(_folder(version).rglob(pattern))), ctypes.RTLD_GLOBAL)
    from mrcqr.cuda.vendor import nvrtc

    assert version.startswith("{}.{}.".format(*nvrtc.version()))


def call_with(version, function, *arguments):
    """None is the installed release."""
    if version is None:
        return function(*arguments)
    program = (
        f"from tests.cuda import compilers; compilers.load({version!r})\n"
        f"from {function.__module__} import {function.__name__} as function; function(*{arguments!r})"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def resources(module, architecture):
    """What the assembler reports. The image goes to the product's cache, so that nothing is compiled twice."""
    from mrcqr.cuda.kernels import build, disk
    from mrcqr.cuda.vendor import nvrtc

    options = nvrtc.options_for(module.macros, architecture)
    key = build.key_for(module, options)
    if (log := disk.recall((*key, "log"))) is None:
        image, text = nvrtc.compile_source(module.source, [*options, "--ptxas-options=-v"])
        disk.keep(key, image)
        disk.keep((*key, "log"), log := text.encode())
    assert re.findall(r"entry function '(\w+)'", log.decode()) == [module.symbol]
    found = re.findall(r"(\d+) (?:bytes )?(registers|stack frame|spill stores|smem)", log.decode())
    return {"smem": 0} | {name: int(count) for count, name in reversed(found)}
