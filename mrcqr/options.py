"""The options of `Plan` and `qr`, and their validation."""

from __future__ import annotations

import difflib
import operator
import os
import re
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypedDict, get_args

import numpy as np

from .errors import InputError, InputTypeError

Mode = Literal["reduced", "r", "economic"]  # the last is SciPy's name for the first
Method = Literal["auto", "mrcqr", "cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr", "householder"]
Sketch = Literal["auto", "rows", "srtt", "sparse"]
Precision = Literal["auto", "half", "single", "double"]
Kernels = Literal["auto", "vendor", "fused"]
KERNELS = get_args(Kernels)
Seed = int | np.random.Generator | np.random.RandomState | None

_CHOICES = {
    "mode": get_args(Mode),
    "method": get_args(Method),
    "sketch": get_args(Sketch),
    "precision": get_args(Precision),
    "kernels": KERNELS,
}


class Keywords(TypedDict, total=False):
    """The options that `Plan`, `qr` and the solvers share."""

    device: Any
    method: Method
    sketch: Sketch
    precision: Precision
    sketch_size: int | None
    seed: Seed
    workspace_limit: int | None
    kernels: Kernels
    check_finite: bool  # SciPy's; the check costs nothing, so it is always made


class Options(NamedTuple):
    """Validated options."""

    device: str = "cpu"
    mode: str = "reduced"
    method: str = "auto"
    sketch: str = "auto"
    precision: str = "auto"
    sketch_size: int | None = None
    seed: int = 0
    workspace_limit: int | None = None
    kernels: str = "auto"


_DEFAULTS = {mode: Options(mode="r" if mode == "r" else "reduced") for mode in get_args(Mode)}
_CONSTANTS = {str, int, bool, type(None)}


def parse_options(keywords: Mapping[str, Any], mode: str = "reduced") -> Options:
    """Check a call's options. routes.py checks those that depend on the shape."""
    if not keywords and type(mode) is str and mode in _DEFAULTS:
        return _DEFAULTS[mode]
    if "mode" in keywords:
        raise InputError("mode is an option of qr, pivoted_qr and Plan alone; drop it")
    # A small call would feel the checks. A seed of None is new each time, and so may be any other object.
    is_constant = type(mode) is str and _CONSTANTS.issuperset(map(type, keywords.values()))
    return (_remembered if is_constant and keywords.get("seed", 0) is not None else _parse)(mode=mode, **keywords)


def _parse(**given: Any) -> Options:
    given.pop("check_finite", None)
    if isinstance(given.get("mode"), str) and given["mode"] == "economic":
        given["mode"] = "reduced"
    for name, value in given.items():
        if name in _CHOICES:
            require_choice(name, value, _CHOICES[name])
        elif name == "device":
            given[name] = _device(value)
        elif name == "seed":
            given[name] = parse_seed(value)
        elif name in ("sketch_size", "workspace_limit"):
            given[name] = None if value is None else require_count(name, value, 1)
        else:
            raise InputTypeError(f"unknown option {name!r}{_hint(name, ('mode', *Keywords.__annotations__))}")
    options = Options(**given)
    if options.precision != "auto":
        if options.sketch in ("sparse", "rows"):
            raise InputError(
                f"precision is that of the SRTT and cannot go with sketch={options.sketch!r}; drop one of the two"
            )
        options = options._replace(sketch="srtt")
    if options.workspace_limit is not None and options.device == "cpu":
        raise InputError("workspace_limit caps GPU memory, and the CPU works panel by panel; drop it or use a GPU")
    if options.kernels != "auto" and options.device == "cpu":
        raise InputError("kernels chooses between a GPU's routes, and this work is on the CPU; drop it or use a GPU")
    return options


_remembered = lru_cache(maxsize=64, typed=True)(_parse)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        others = "; mrcqr.linalg.qr has NumPy's other modes" if name == "mode" else ""
        raise InputError(f"unknown {name} {value!r}{_hint(str(value), choices)}{others}")


def require_count(name: str, value: Any, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise InputTypeError(f"{name} must be an integer, not {value!r}") from None
    if count < least:
        raise InputError(f"{name} must be at least {least}, not {count}")
    return count


def physical_memory() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**40


def require_memory(needed: int, what: str, fix: str) -> None:
    if needed > (present := physical_memory()):
        gigabytes = Decimal(needed) / 10**9  # which may be beyond a float
        raise InputError(f"{what} needs {gigabytes:.3g} GB of memory and there are {present / 1e9:.3g} GB; {fix}")


def parse_seed(seed: object) -> int:
    """The root of all our random numbers. A Generator or RandomState is advanced once; None is fresh entropy."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63, dtype=np.int64))
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not isinstance(seed, int | np.integer):
        raise InputTypeError(f"seed must be an integer, a NumPy Generator or RandomState, or None, not {seed!r}")
    return require_count("seed", seed, 0)


def _device(device: Any) -> str:
    if device is None:
        return "cpu"
    is_cupys = type(device).__name__ == "Device" and type(device).__module__.startswith("cupy")
    name = f"cuda:{device.id}" if is_cupys else str(device)  # a torch.device prints as its name
    if not re.fullmatch(r"cpu(:0)?|cuda(:\d+)?", name):
        raise InputError(
            f"unknown device {device!r}; use 'cpu', 'cuda', 'cuda:N', a torch.device or a cupy.cuda.Device"
        )
    return name if name.startswith("cuda") else "cpu"


def _hint(word: str, choices: tuple[str, ...]) -> str:
    close = difflib.get_close_matches(word, choices, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    return f"{guess}; use one of {', '.join(map(repr, choices))}"
