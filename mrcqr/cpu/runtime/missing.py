"""Why there is no compiled CPU code, and what to do about it."""

from __future__ import annotations

import platform
import sys
import sysconfig
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
_PROCESSORS = ("x86_64", "amd64", "aarch64", "arm64")
_COMPILERS = {"win32": "a recent gcc of MinGW-w64 (MSVC cannot build it)", "darwin": "Clang (xcode-select --install)"}


def shadowed_install() -> str | None:
    """Advice, if this is an unbuilt copy that hides a built one."""
    for entry in sys.path:
        other = Path(entry, "mrcqr").resolve()
        if other != _PACKAGE and any(other.glob("cpu/_simd.*")):
            return (
                f"Python has imported the unbuilt source in {_PACKAGE.parent}, and not the installed copy with its "
                "compiled code. Start Python in another folder, or install by pip install --editable ."
            )
    return None


def why_not_imported(error: ImportError) -> str:
    if platform.machine().lower() not in _PROCESSORS or sys.maxsize < 2**32:
        return "it needs a 64-bit Python on x86-64 or ARM"
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        return "free-threaded Python cannot load it. Use a Python with the GIL"
    if not isinstance(error, ModuleNotFoundError):
        return f"it does not load ({error}). Install mrcqr again on this machine"
    compiler = _COMPILERS.get(sys.platform, "GCC or Clang, and Python's headers")
    return shadowed_install() or f"it was not built. Install {compiler}, then mrcqr again; pip install -v shows why"
