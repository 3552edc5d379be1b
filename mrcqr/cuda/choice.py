"""Which builds of our own kernels the fused route uses, and which of them a plan loads when it is made."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import DType, SketchSpec
from ..options import KERNELS, Options, require_choice
from .kernels import variants
from .kernels.module import Module
from .kernels.variants import GRAM_WIDTHS, SOLVE_WIDTHS, Variant
from .vendor.driver import Traits

_SUMMING = ("band_shares", "add_band", "finish_sums")
_SKETCHING = {
    "rows": ("sample_rows",),
    "sparse": ("sparse_sign", "add_partials", "finish_sums"),
    "srtt": ("column_maxima", "sign_scale_cast", "gather_hartley"),
    "multisketch": ("fill_gaussian", "sparse_sign"),
}


class Fused(NamedTuple):
    """Each step that is not named here stays with cuBLAS or cuSOLVER."""

    solver: Variant | None = None  # on the diagonal blocks
    gram: Variant | None = None
    multiplies: bool = False
    recomputes: bool = False  # X is solved in both sweeps, and stored nowhere
    concludes: bool = False
    reflects: bool = False  # the sketch's QR
    stacks: bool = False

    def module(self, dtype: DType, kernel: str) -> Module:
        sweeps = {"substitute": self.solver, "solve_multiply": self.solver, "solve_gram": self.gram}
        return Module(kernel, dtype, sweeps.get(kernel))

    def kernels(self) -> list[str]:
        """Every fused kernel that a call may launch, in a repair too. The trial covers them all."""
        wanted = {
            "substitute": self.solver is not None and not self.recomputes,
            "solve_gram": self.gram is not None,
            "solve_multiply": self.multiplies,
            "conclude": self.concludes,
            "decide": self.concludes and self.recomputes,
            "factor_batched": self.reflects or self.stacks,
            "flag_unusual": self.stacks,
            "worst_condition": self.stacks,
        }
        return [kernel for kernel, is_wanted in wanted.items() if is_wanted]


def needed_at_once(fused: Fused, method: str, first: Sequence[SketchSpec], audits: bool) -> set[str]:
    """The kernels that a plan loads when it is made: all that a call with no repair launches, and the fused ones."""
    kernels = set(fused.kernels())
    if fused.stacks:
        return kernels
    kernels |= {"copy_triangle"}.union(*(_SKETCHING[spec.kind] for spec in first))
    if method == "cholqr" or (method == "auto" and len(first) > 1):  # a plan's later calls may skip the solve
        kernels |= {"charge_repeats"}
    if not fused.recomputes:
        kernels |= {"copy"}
    if not fused.concludes:
        kernels |= {"identities", "judge"}
    if method not in ("householder", "tsqr"):
        kernels |= {"finish_gram"} if fused.gram else {"add_partials", *_SUMMING}
    elif audits:
        kernels |= {"add_exact_inner", "column_maxima", "relative_residuals", "worst_error", *_SUMMING}
    return kernels


def needs_cublas(fused: Fused, method: str) -> bool:
    """In a call with no repair."""
    return not fused.stacks and (method == "rand_cholqr" or not (fused.concludes and fused.multiplies))


def needs_cusolver(fused: Fused, method: str) -> bool:
    """In a call with no repair."""
    if method in ("cholqr2", "shifted_cholqr3"):
        return True
    return not fused.stacks and not (fused.concludes and (fused.reflects or method == "cholqr"))


def requested(options: Options) -> str:
    if options.kernels != "auto":
        return options.kernels
    name = os.environ.get("MRCQR_KERNELS") or "auto"
    require_choice("MRCQR_KERNELS", name, KERNELS)
    return name


def fits_in_shared(traits: Traits, shape: tuple[int, int], dtype: DType) -> bool:
    """Whether one block can factor such a matrix, and find its condition number."""
    m, n = shape
    needed = variants.qr_footprint(m, n, dtype), variants.condition_footprint(min(m, n), n, dtype)
    return all(footprint.bytes <= traits.shared_per_block for footprint in needed)


def for_sweeps(traits: Traits, n: int, dtype: DType, recomputes: bool | None = None) -> Fused:
    """The builds that fit. Where they can solve for X twice, `recomputes` decides; by default the faster way does."""
    room = traits.shared_per_block

    def fitting(kernel: str, widths: tuple[int, ...], solves: bool) -> list[Variant]:
        built = [Variant(width, tensor_shape(traits, dtype)) for width in widths]
        return [variant for variant in built if variant.occupancy(kernel, dtype, traits, solves, triangular=False)]

    solvers = fitting("substitute", SOLVE_WIDTHS[dtype.kind], solves=True)
    blocks = -(-n // solvers[-1].width)
    solver = next(variant for variant in solvers if blocks * variant.width >= n)
    widths = () if dtype.kind == "c" else tuple(x for x in SOLVE_WIDTHS["f"] + GRAM_WIDTHS if x >= n)[:1]
    gram = next(iter(fitting("solve_gram", widths, solves=False)), None)
    has_room = all(fitting(kernel, widths, solves=True) for kernel in ("solve_gram", "solve_multiply"))
    if gram is None or not has_room:
        recomputes = False
    elif recomputes is None:
        recomputes = _is_better_solved_twice(traits, n, dtype, gram)
    return Fused(
        solver=gram if recomputes else solver,
        gram=gram,
        multiplies=recomputes or (gram == solver and bool(fitting("solve_multiply", widths, solves=False))),
        recomputes=recomputes,
        concludes=variants.conclusion_footprint(n, dtype).bytes <= room,
        reflects=variants.tallest_in_shared(n, dtype, room) >= 2 * n,
    )


def tensor_shape(traits: Traits, dtype: DType) -> int:
    """Only doubles lose nothing on the tensor cores, and only where FP64 is not throttled do they gain."""
    if dtype != np.float64 or traits.architecture < 80 or traits.single_over_double > 2:
        return 0
    return 16 if traits.architecture == 90 else 8


def _is_better_solved_twice(traits: Traits, n: int, dtype: DType, solver: Variant) -> bool:
    """Three reads or writes of A's size and 4mn^2 flops, against five and 3mn^2."""
    lanes = 64 if traits.architecture <= 80 else 128  # of single precision, on a multiprocessor
    rate = 2 * lanes * traits.multiprocessors * traits.hertz / (traits.single_over_double if dtype.char == "d" else 1)
    rate *= 2 if solver.mma and traits.architecture < 100 else 1
    # Both for one row, and times both rates.
    read, triangle = n * dtype.itemsize * rate, solver.width**2 * traits.bytes_per_second
    twice = max(read, 2 * triangle) + max(2 * read, 2 * triangle)
    return twice <= 2 * max(2 * read, triangle) + max(read, triangle)
