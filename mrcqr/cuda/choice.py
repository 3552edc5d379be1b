"""Which builds of our own kernels the fused route uses, and which of them a plan loads when it is made."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from ..backend import DType, SketchSpec
from ..options import KERNELS, Options, require_choice
from .kernels import variants
from .kernels.module import Module
from .kernels.variants import (
    CHOLESKY_THREADS,
    GRAM_WIDTHS,
    SOLVE_WIDTHS,
    WIDEST_CHOLESKY,
    WIDEST_IN_REGISTERS,
    WIDEST_SUMMED,
    CholeskyVariant,
    TensorVariant,
    TileVariant,
    Variant,
    reals_in,
)
from .vendor.driver import Traits

_SUMMING = ("band_shares", "add_band", "finish_sums")
_SKETCHING = {
    "rows": ("sample_rows",),
    "sparse": ("sparse_sign", "add_partials", "finish_sums"),
    "srtt": ("column_maxima", "sign_scale_cast", "gather_hartley"),
    "multisketch": ("fill_gaussian", "sparse_sign"),
}
_ITERATING = tuple(f"iteration_{job}" for job in ("scan", "sweep", "cholesky", "condition", "rest", "summary"))
IN_DOUBLE = ("finish_gram", "cholesky", "inverses", "judge")  # the kernels that a plan which `widens` needs twice


class IterationBuilds(NamedTuple):
    sweep: TensorVariant
    cholesky: CholeskyVariant


class Fused(NamedTuple):
    """Each step that is not named here stays with cuBLAS or cuSOLVER."""

    solver: Variant | None = None  # on all columns, or on each diagonal block
    gram: Variant | None = None
    multiplies: bool = False
    recomputes: bool = False  # X is solved in both sweeps, and stored nowhere
    last_solver: Variant | None = None  # on the last diagonal block, if that has a build of its own
    cholesky: CholeskyVariant | None = None  # and the other steps on a Gram matrix, a sketch's too
    reflects: bool = False  # the QR of a sketch that the host will look at
    widens: bool = False  # a matrix in single precision may take one pass in double
    stacks: bool = False  # all members at once: by `iteration` if there is one, and otherwise by Householder QR
    iteration: IterationBuilds | None = None  # of iterated Cholesky-QR, which for one matrix is the repair

    def module(self, dtype: DType, job: str) -> Module:
        variant: Variant | CholeskyVariant | None = None
        if job in ("substitute", "solve_multiply", "solve_gram"):
            variant = self.gram if job == "solve_gram" else self.solver
        elif job == "substitute_last":
            variant = self.last_solver
        elif job in ("cholesky", "sketch_cholesky"):
            variant = self.cholesky
        elif job in ("iteration_sweep", "iteration_cholesky") and self.iteration:
            variant = self.iteration.sweep if job == "iteration_sweep" else self.iteration.cholesky
        elif job == "tensor_project" and isinstance(self.solver, TensorVariant):
            variant = TensorVariant(min(self.solver.width, 16), self.solver.mma)
        return Module(variant.kernel(job) if variant else job, dtype, variant)

    def kernels(self) -> list[str]:
        """Every fused kernel that a call may launch, in a repair too. The trial covers them all."""
        reflects_stacks, repairs = self.stacks and not self.iteration, bool(self.iteration) and not self.stacks
        wanted = {
            "substitute": self.solver is not None and not self.recomputes,
            "substitute_last": self.last_solver is not None,
            "solve_gram": self.gram is not None,
            "solve_multiply": self.multiplies,
            **dict.fromkeys(("sketch_gram", "sketch_cholesky", "cholesky", "inverses"), self.cholesky is not None),
            "decide": repairs or (self.cholesky is not None and self.multiplies),
            "factor_batched": self.reflects or reflects_stacks,
            **dict.fromkeys(("flag_unusual", "worst_condition"), reflects_stacks),
            **dict.fromkeys(_ITERATING, self.iteration is not None),
        }
        return [kernel for kernel, is_wanted in wanted.items() if is_wanted]


def needed_at_once(fused: Fused, method: str, first: Sequence[SketchSpec], audits: bool) -> set[str]:
    """The kernels that a plan loads when it is made: all that a call with no repair launches, and the fused ones."""
    kernels = set(fused.kernels())
    if fused.stacks:
        return kernels
    kernels |= {"copy_triangle", "judge"}.union(*(_SKETCHING[spec.kind] for spec in first))
    if method == "cholqr" or (method == "auto" and len(first) > 1):  # a plan's later calls may skip the solve
        kernels |= {"charge_repeats"}
    if not fused.recomputes:
        kernels |= {"copy"}
    if not fused.cholesky:
        kernels |= {"identities"}
    if method not in ("householder", "tsqr"):
        kernels |= {"finish_gram"} if fused.gram else {"add_partials", *_SUMMING}
    elif audits:
        kernels |= {"add_exact_inner", "column_maxima", "relative_residuals", "worst_error", *_SUMMING}
    return kernels


def needs_cublas(fused: Fused, method: str) -> bool:
    """In a call with no repair."""
    return not fused.stacks and (method == "rand_cholqr" or not (fused.cholesky and fused.multiplies))


def needs_cusolver(fused: Fused, method: str) -> bool:
    """In a call with no repair."""
    if method in ("cholqr2", "shifted_cholqr3"):
        return True
    return not fused.stacks and not (fused.cholesky and (fused.reflects or method != "rand_cholqr"))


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


def for_iteration(traits: Traits, n: int, dtype: DType) -> IterationBuilds:
    sweep = TensorVariant(16 if n * reals_in(dtype) <= 16 else 32, tensor_shape(traits) or 8)
    has_registers = n * reals_in(dtype) <= WIDEST_CHOLESKY
    return IterationBuilds(sweep, CholeskyVariant(-(-n // 32), CHOLESKY_THREADS // (1 if has_registers else 2)))


def for_sweeps(traits: Traits, n: int, dtype: DType, recomputes: bool | None = None) -> Fused:
    """The builds that fit. Where they can solve for X twice, `recomputes` decides; by default the faster way does."""
    mma = tensor_shape(traits)
    fused = _on_tensor_cores(traits, n, dtype, mma, recomputes) if mma else _on_tiles(traits, n, dtype, recomputes)
    reflects = variants.tallest_in_shared(n, dtype, traits.shared_per_block) >= 2 * n
    is_single = dtype.char in "fF"
    # Where FP64 is throttled, doubles on one multiprocessor soon lose to cuSOLVER.
    concludes = n * reals_in(dtype) <= WIDEST_CHOLESKY and (is_single or reflects or traits.single_over_double <= 2)
    return fused._replace(
        cholesky=CholeskyVariant(-(-n // 32)) if concludes else None,
        reflects=reflects,
        widens=is_single and bool(mma) and fused.multiplies,
    )


def _on_tensor_cores(traits: Traits, n: int, dtype: DType, mma: int, recomputes: bool | None) -> Fused:
    # Four warps hold the sums of 152 columns. The assembler spills beyond 128 if it must widen them, or from sm_100 on.
    reals, widest_recomputed = n * reals_in(dtype), 152 if traits.architecture < 100 and dtype.char in "dD" else 128

    def built(columns: int, step: int = 8) -> TensorVariant:
        return TensorVariant(max(-(-columns // step), 1) * step, mma, is_lean=columns > widest_recomputed)

    widest = next(x for x in range(WIDEST_IN_REGISTERS, 0, -8) if built(x).occupancy("substitute", dtype, traits))
    whole = built(reals)
    gram = None if reals > WIDEST_SUMMED else built(reals, 16) if whole.is_lean else whole
    if reals > widest:
        return Fused(built(widest), gram, last_solver=built(reals % widest or widest))
    if not all(whole.occupancy(job, dtype, traits) for job in ("solve_gram", "solve_multiply")):
        recomputes = False
    elif recomputes is None:
        recomputes = _is_better_solved_twice(traits, n, dtype, whole)
    return Fused(whole, gram, multiplies=True, recomputes=recomputes)


def _on_tiles(traits: Traits, n: int, dtype: DType, recomputes: bool | None) -> Fused:
    def fitting(job: str, widths: tuple[int, ...], solves: bool) -> list[TileVariant]:
        built = map(TileVariant, widths)
        return [variant for variant in built if variant.occupancy(job, dtype, traits, solves, triangular=False)]

    solvers = fitting("substitute", SOLVE_WIDTHS[dtype.kind], solves=True)
    blocks = -(-n // solvers[-1].width)
    solver = next(variant for variant in solvers if blocks * variant.width >= n)
    widths = () if dtype.kind == "c" else tuple(x for x in SOLVE_WIDTHS["f"] + GRAM_WIDTHS if x >= n)[:1]
    gram = next(iter(fitting("solve_gram", widths, solves=False)), None)
    has_room = all(fitting(job, widths, solves=True) for job in ("solve_gram", "solve_multiply"))
    if gram is None or not has_room:
        recomputes = False
    elif recomputes is None:
        recomputes = _is_better_solved_twice(traits, n, dtype, gram)
    multiplies = recomputes or (gram == solver and bool(fitting("solve_multiply", widths, solves=False)))
    return Fused(gram if recomputes else solver, gram, multiplies, recomputes)


def tensor_shape(traits: Traits) -> int:
    """The rows of a product on the FP64 tensor cores; 0 where there are none, or FP64 is throttled."""
    if traits.architecture < 80 or traits.single_over_double > 2:
        return 0
    return 16 if traits.architecture == 90 else 8


def _is_better_solved_twice(traits: Traits, n: int, dtype: DType, solver: Variant) -> bool:
    """Three reads or writes of A's size and 4mn^2 flops, against five and 3mn^2."""
    lanes = 64 if traits.architecture <= 80 else 128  # of single precision, on a multiprocessor
    rate, on_tensor_cores = 2 * lanes * traits.multiprocessors * traits.hertz, isinstance(solver, TensorVariant)
    rate /= traits.single_over_double if on_tensor_cores or dtype.char == "d" else 1
    rate *= 2 if on_tensor_cores and traits.architecture < 100 else 1
    # Both for one row, and times both rates.
    read, triangle = n * dtype.itemsize * rate, solver.width**2 * traits.bytes_per_second
    twice = max(read, 2 * triangle) + max(2 * read, 2 * triangle)
    return twice <= 2 * max(2 * read, triangle) + max(read, triangle)
