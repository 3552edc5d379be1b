"""The modules that the kernels are compiled in."""

from __future__ import annotations

import re
from contextlib import ExitStack
from functools import cache
from importlib import resources
from typing import NamedTuple

from ...backend import DType
from ..vendor import driver, nvrtc
from ..vendor.driver import Context, Handle
from . import disk
from .variants import Variant

THREADS = 256  # in a block, but for the sweeps
MEMBER_THREADS = 512  # at most: enough to reflect 64 columns at once

_SHARED = ("common.cuh", "warps.cuh")
_SWEEP = (*_SHARED, "intrinsics.cuh", "tile.cuh", "products.cuh", "sweep.cuh")
_SMALL = (*_SHARED, "intrinsics.cuh", "norms.cuh", "upper.cuh")
_GLUE = ("entries.cu", "srtt.cu", "sketches.cu", "sums.cu", "audit.cu", "triangles.cu", "norms.cuh", "verdict.cu")
FILES = {
    "glue": (*_SHARED, *_GLUE),  # between the vendor's calls; both routes need it
    "conclude": (*_SMALL, "conclude.cu"),
    "members": (*_SMALL, "reflectors.cuh", "members.cu"),
    **{name: (*_SWEEP, f"{name}.cu") for name in ("substitute", "solve_gram", "solve_multiply")},
}


@cache
def text_of(files: tuple[str, ...]) -> str:
    folder = resources.files(__package__)
    return "".join(f'#line 1 "{name}"\n{folder.joinpath(name).read_text(encoding="utf-8")}' for name in files)


@cache
def signatures(module: str) -> dict[str, list[str]]:
    """Each kernel's parameters, by name."""
    found = re.findall(r"^KERNEL\((\w+)\)\(([^)]*)\)", text_of(FILES[module]), re.MULTILINE)
    return {name: re.findall(r"(\w+)(?:,|$)", parameters) for name, parameters in found}


class Module(NamedTuple):
    name: str  # in FILES
    dtype: DType
    variant: Variant | None = None

    @property
    def source(self) -> str:
        return text_of(FILES[self.name])

    @property
    def macros(self) -> dict[str, str]:
        real, parts = "double" if self.dtype.char in "dD" else "float", 2 if self.dtype.kind == "c" else 1
        macros = {"REAL": real, "PARTS": parts, "TAG": f"{real}{parts}", "THREADS": THREADS, "RESIDENT": 2}
        if self.name == "members":
            macros |= {"THREADS": MEMBER_THREADS, "RESIDENT": 1, "TAG": f"{real}{parts}_members"}
        if (variant := self.variant) is not None:
            macros |= {"WIDTH": variant.width, "MMA": variant.mma, "TEAM": variant.team, "THREADS": variant.threads}
            macros |= {"RESIDENT": variant.resident, "TAG": f"{real}{parts}_{variant.width}_{variant.mma}"}
        return {name: str(value) for name, value in macros.items()}

    def symbol(self, kernel: str) -> str:
        return f"{kernel}_{self.macros['TAG']}"


class Function(NamedTuple):
    handle: Handle
    module: Module


@cache
def compiled(module: Module, architecture: int) -> bytes:
    options = nvrtc.options_for(module.macros, architecture)
    key = (module.source, *options, nvrtc.version())
    return disk.remembered(key, lambda: nvrtc.compile_source(module.source, options).image)


def load(module: Module, context: Context, cleanup: ExitStack) -> dict[str, Function]:
    loaded = driver.load_module(compiled(module, context.traits.architecture), cleanup)
    functions = {name: driver.function_of(loaded, module.symbol(name)) for name in signatures(module.name)}
    if "intrinsics.cuh" in FILES[module.name]:
        for function in functions.values():
            driver.allow_shared(function, context.traits.shared_per_block)
    return {name: Function(function, module) for name, function in functions.items()}
