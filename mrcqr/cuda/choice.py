"""Which of our own kernels a plan uses. Only the device's traits, the shape and the options decide, so bits repeat."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from ..backend import DType
from ..options import KERNELS, Options, require_choice
from .kernels import variants
from .kernels.module import Module
from .kernels.variants import GRAM_WIDTHS, SOLVE_WIDTHS, Variant
from .vendor.driver import Traits

_OLDEST = 80  # the kernels' registers have been checked from this architecture on
_WIDEST = 512  # beyond it, trsm is mostly large gemms itself


class Fused(NamedTuple):
    """Each step that is not named here stays with cuBLAS or cuSOLVER."""

    solver: Variant | None = None  # on the diagonal blocks
    gram: Variant | None = None
    multiplies: bool = False
    recomputes: bool = False  # X is solved in both sweeps, and stored nowhere
    concludes: bool = False
    reflects: bool = False  # the sketch's QR
    stacks: bool = False

    def modules(self, dtype: DType) -> list[Module]:
        wanted = {
            Module("substitute", dtype, self.solver): self.solver is not None,
            Module("solve_gram", dtype, self.gram): self.gram is not None,
            Module("solve_multiply", dtype, self.solver): self.multiplies,
            Module("conclude", dtype): self.concludes,
            Module("members", dtype): self.reflects or self.stacks,
        }
        return [module for module, is_wanted in wanted.items() if is_wanted]


def requested(options: Options) -> str:
    if options.kernels != "auto":
        return options.kernels
    name = os.environ.get("MRCQR_KERNELS") or "auto"
    require_choice("MRCQR_KERNELS", name, KERNELS)
    return name


def choose(traits: Traits, shape: tuple[int, int], dtype: DType, method: str, options: Options) -> Fused | None:
    """None is the vendor's route."""
    (m, n), room, kernels = shape, traits.shared_per_block, requested(options)
    if kernels == "vendor" or 0 in shape or (kernels == "auto" and (traits.architecture < _OLDEST or n > _WIDEST)):
        return None
    if method in ("householder", "tsqr"):
        needed = variants.member_footprint(m, n, dtype), variants.condition_footprint(min(m, n), n, dtype)
        fits = all(footprint.bytes <= room for footprint in needed)
        return Fused(stacks=True) if options.stacked and method == "householder" and fits else None

    def fitting(widths: tuple[int, ...], triangles: int = 0, squares: int = 0) -> list[Variant]:
        built = [Variant(width, tensor_shape(traits, dtype)) for width in widths]
        return [variant for variant in built if variant.shared_bytes(dtype, triangles, squares) <= room]

    solvers = fitting(SOLVE_WIDTHS[dtype.kind], triangles=1)
    blocks = -(-n // solvers[-1].width)
    solver = next(variant for variant in solvers if blocks * variant.width >= n)
    grams = [] if dtype.kind == "c" else fitting(SOLVE_WIDTHS["f"] + GRAM_WIDTHS)
    gram = next((variant for variant in grams if variant.width >= n), None)
    multiplies = gram == solver and solver.shared_bytes(dtype, squares=1) <= room
    recomputes = multiplies and solver.shared_bytes(dtype, triangles=1, squares=1) <= room
    return Fused(
        solver=solver,
        gram=gram,
        multiplies=multiplies,
        recomputes=recomputes and _is_better_solved_twice(traits, shape, dtype, solver, options),
        concludes=variants.conclusion_footprint(n, dtype).bytes <= room,
        reflects=variants.tallest_member(n, dtype, room) >= 2 * n,
    )


def tensor_shape(traits: Traits, dtype: DType) -> int:
    """Only doubles lose nothing on the tensor cores, and only where FP64 is not throttled do they gain."""
    if dtype != np.float64 or traits.architecture < 80 or traits.single_over_double > 2:
        return 0
    return 16 if traits.architecture == 90 else 8


def _is_better_solved_twice(
    traits: Traits, shape: tuple[int, int], dtype: DType, solver: Variant, options: Options
) -> bool:
    """Three passes over A and 4mn^2 flops, against five and 3mn^2."""
    (m, n), limit = shape, options.workspace_limit
    if options.recomputes is not None:
        return options.recomputes
    if options.mode == "r" or options.sides or (limit is not None and limit < m * n * dtype.itemsize):
        return True
    lanes = 64 if traits.architecture <= 80 else 128  # of single precision, on a multiprocessor
    rate = 2 * lanes * traits.multiprocessors * traits.hertz / (traits.single_over_double if dtype.char == "d" else 1)
    rate *= 2 if solver.mma and traits.architecture < 100 else 1
    # Both for one row, and times both rates.
    read, triangle = n * dtype.itemsize * rate, solver.width**2 * traits.bytes_per_second
    twice = max(read, 2 * triangle) + max(2 * read, 2 * triangle)
    return twice <= 2 * max(2 * read, triangle) + max(read, triangle)
