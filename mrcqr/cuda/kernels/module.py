"""The kernels' sources. Each kernel is a module of its own, so that a call compiles only what it launches."""

from __future__ import annotations

import re
from functools import cache
from importlib import resources
from typing import NamedTuple

from ...backend import DType
from .variants import Variant

THREADS = 256  # in a block, but for the sweeps
BATCHED_THREADS = 512  # at most: enough to reflect 64 columns at once

_COMMON = ("common.cuh", "warps.cuh")
_SWEEP = (*_COMMON, "intrinsics.cuh", "tile.cuh", "products.cuh", "sweep.cuh")
_SMALL = (*_COMMON, "intrinsics.cuh", "norms.cuh", "upper.cuh")
# What each file needs before it. None of NVIDIA's headers is among it, so an install that lacks them works too.
_GLUE = {  # between the vendor's calls
    **dict.fromkeys(("entries.cu", "sketches.cu", "sums.cu", "audit.cu", "triangles.cu"), _COMMON),
    "srtt.cu": (*_COMMON, "half.cuh"),
    "accuracy.cu": (*_COMMON, "norms.cuh"),
    "pythagoras.cu": _SMALL,
}
_FUSED = {  # in the place of the vendor's calls
    **dict.fromkeys(("substitute.cu", "solve_multiply.cu"), _SWEEP),
    "solve_gram.cu": (*_SWEEP, "band.cuh"),
    "conclude.cu": _SMALL,
    "project.cu": (*_COMMON, "intrinsics.cuh"),
    "batched.cu": (*_SMALL, "reflectors.cuh"),
}


@cache
def text_of(files: tuple[str, ...]) -> str:
    folder = resources.files(__package__)
    return "".join(f'#line 1 "{name}"\n{folder.joinpath(name).read_text(encoding="utf-8")}' for name in files)


class Declaration(NamedTuple):
    files: tuple[str, ...]  # the kernel's own is the last
    parameters: list[str]

    @property
    def is_fused(self) -> bool:
        return self.files[-1] in _FUSED


@cache
def declarations() -> dict[str, Declaration]:
    """Of every kernel, by its name."""
    return {
        name: Declaration((*headers, file), re.findall(r"(\w+)(?:,|$)", parameters))
        for file, headers in (_GLUE | _FUSED).items()
        for name, parameters in re.findall(r"^KERNEL\((\w+)\)\(([^)]*)\)", text_of((file,)), re.MULTILINE)
    }


class Module(NamedTuple):
    name: str  # the kernel's
    dtype: DType
    variant: Variant | None = None  # of a sweep

    @property
    def declaration(self) -> Declaration:
        return declarations()[self.name]

    @property
    def source(self) -> str:
        others = rf"^KERNEL\((?!{self.name}\))"
        return re.sub(others, "LEFT_OUT(", text_of(self.declaration.files), flags=re.MULTILINE)

    @property
    def macros(self) -> dict[str, str]:
        real = "double" if self.dtype.char in "dD" else "float"
        parts = 2 if self.dtype.kind == "c" else 1
        macros = {"REAL": real, "PARTS": parts, "TAG": f"{real}{parts}", "THREADS": THREADS, "RESIDENT": 2}
        if self.declaration.files[-1] == "batched.cu":
            macros |= {"THREADS": BATCHED_THREADS, "RESIDENT": 1, "TAG": f"{real}{parts}_batched"}
        if self.name == "project":  # complex sums take twice the registers
            macros |= {"RESIDENT": 2 // parts, "TAG": f"{real}{parts}_project"}
        if (variant := self.variant) is not None:
            threads, tag = variant.threads(self.name), f"{real}{parts}_{variant.width}_{variant.mma}"
            macros |= {"WIDTH": variant.width, "MMA": variant.mma, "SUMMERS": variant.summers, "THREADS": threads}
            macros |= {"RESIDENT": variant.resident(self.name), "TAG": tag + "_gram" * (self.name == "solve_gram")}
        return {name: str(value) for name, value in macros.items()}

    @property
    def symbol(self) -> str:
        return f"{self.name}_{self.macros['TAG']}"
