"""The processor's floating-point mode, which belongs to each thread and passes to the threads that it starts.

The accuracy guarantee needs the default one: rounding to nearest, and subnormal numbers kept. XLA flushes those to zero
inside its callbacks, as does `torch.set_flush_denormal(True)` and any library that was linked with -ffast-math.
"""

from __future__ import annotations

import ctypes
import sys
from functools import cache
from typing import Any

_LEAST_NORMAL, _BELOW_ROUNDING = sys.float_info.min, 2.0**-60
_ENVIRONMENT_BYTES = 64  # more than any platform's fenv_t


def is_default() -> bool:
    return _LEAST_NORMAL * 0.5 * 2.0 == _LEAST_NORMAL and 1.0 + _BELOW_ROUNDING == 1.0 - _BELOW_ROUNDING


@cache
def _c_library() -> tuple[Any, Any]:
    """The one with <fenv.h>, and its FE_DFL_ENV."""
    if sys.platform == "win32":  # where that is a constant of the header: no exceptions raised, and all masked
        return ctypes.CDLL("ucrtbase"), (ctypes.c_ulong * 2)(0x3F00003F, 0)
    library = ctypes.CDLL(None)
    for symbol in ("_FE_DFL_ENV", "__fe_dfl_env"):  # macOS, and the BSDs
        if hasattr(library, symbol):
            return library, ctypes.byref(ctypes.c_char.in_dll(library, symbol))
    return library, ctypes.c_void_p(-1)


def current() -> object:
    environment = ctypes.create_string_buffer(_ENVIRONMENT_BYTES)
    _c_library()[0].fegetenv(environment)
    return environment


def use(environment: object = None) -> None:
    """One from `current`, or else the default."""
    library, default = _c_library()
    library.fesetenv(default if environment is None else environment)
