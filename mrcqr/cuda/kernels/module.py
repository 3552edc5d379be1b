"""The kernels' sources. Each kernel is a module of its own, so that a call compiles only what it launches."""

from __future__ import annotations

import re
from functools import cache
from importlib import resources
from typing import NamedTuple

from ...backend import DType
from .variants import SKETCH_GRAM_THREADS, CholeskyVariant, Variant, reals_in

THREADS = 256  # in a block, but for the sweeps
BATCHED_THREADS = 512  # at most: enough to reflect 64 columns at once
SPARSE_THREADS = 512  # at most
SCAN_THREADS = 512
INVERSES_THREADS = 96  # a warp for each of three matrices

_COMMON = ("common.cuh", "warps.cuh")
_SWEEP = (*_COMMON, "intrinsics.cuh", "input.cuh")
_TILES = (*_SWEEP, "tile.cuh", "products.cuh", "sweep.cuh")
_TENSORS = (*_SWEEP, "fragments.cuh", "rows.cuh")
_SMALL = (*_COMMON, "intrinsics.cuh", "norms.cuh", "upper.cuh")
_PRECISE = (*_COMMON, "intrinsics.cuh", "precise.cuh")
_ITERATION = (*_PRECISE, "stack.cuh", "iteration.cuh")
# What each file needs before it. None of NVIDIA's headers is among it, so an install that lacks them works too.
_GLUE = {  # between the vendor's calls
    **dict.fromkeys(("entries.cu", "sketches.cu", "sparse.cu", "sums.cu", "audit.cu", "triangles.cu"), _COMMON),
    "srtt.cu": (*_COMMON, "half.cuh"),
    "accuracy.cu": (*_COMMON, "norms.cuh"),
    "pythagoras.cu": _SMALL,
}
_FUSED = {  # in the place of the vendor's calls
    **dict.fromkeys(("substitute.cu", "solve_multiply.cu"), _TILES),
    "solve_gram.cu": (*_TILES, "band.cuh"),
    **dict.fromkeys(("tensor_substitute.cu", "tensor_multiply.cu"), _TENSORS),
    "tensor_gram.cu": (*_TENSORS, "band.cuh", "tensor_sums.cuh"),
    **dict.fromkeys(("sketch_gram.cu", "inverses.cu"), _PRECISE),
    "cholesky.cu": (*_PRECISE, "panels.cuh"),
    "project.cu": (*_COMMON, "intrinsics.cuh", "projection.cuh"),
    "tensor_project.cu": (*_TENSORS, "projection.cuh"),
    "batched.cu": (*_SMALL, "stack.cuh", "reflectors.cuh"),
    "iteration_sweep.cu": (*_ITERATION, "input.cuh", "fragments.cuh", "rows.cuh"),
    "iteration_cholesky.cu": (*_ITERATION, "panels.cuh", "fragments.cuh"),
    "iteration_ends.cu": (*_ITERATION, "norms.cuh"),
}
# The most threads in a block, and the blocks on a multiprocessor, where a file differs from the rest.
_BOUNDS = {
    "batched.cu": (BATCHED_THREADS, 1),
    "accuracy.cu": (THREADS, 1),
    "iteration_ends.cu": (SCAN_THREADS, 1),
    "sparse.cu": (SPARSE_THREADS, 1),
    "sketch_gram.cu": (SKETCH_GRAM_THREADS, 3),
    "inverses.cu": (INVERSES_THREADS, 1),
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
    variant: Variant | CholeskyVariant | None = None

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
        parts = reals_in(self.dtype)
        usual = THREADS, 2 // parts if self.name == "project" else 2  # complex sums take twice the registers
        threads, resident = _BOUNDS.get(self.declaration.files[-1], usual)
        macros = {"REAL": real, "PARTS": parts, "THREADS": threads, "RESIDENT": resident}
        macros |= self.variant.macros(self.name) if self.variant else {}
        macros["TAG"] = "_".join(map(str, [f"{real}{parts}", *map(int, self.variant or ())]))
        return {name: str(value) for name, value in macros.items()}

    @property
    def symbol(self) -> str:
        return f"{self.name}_{self.macros['TAG']}"
