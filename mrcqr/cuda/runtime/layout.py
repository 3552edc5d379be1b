"""The arithmetic of a plan's workspace. It calls no library, so sizes beyond any test machine can be checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import scipy.fft

from ...backend import DType, SketchSpec
from ...base.strided import aligned
from ...errors import InputError
from ..kernels.variants import BAND_SHARE_BYTES
from .iteration_layout import Arrangement

MOST_FFT_ENTRIES = 2**31  # half cuFFT stops at four billion
RECORD_WORDS, JUDGE_BLOCKS = 11, 8  # of the kernels in accuracy.cu

# cuSOLVER's workspace queries overflow past about 2^24 rows or 2^31 entries; stay a factor of two away.
_MOST_QR_ROWS = 2**23
_MOST_QR_ENTRIES = 2**30
_TSQR_BLOCKS = 4
_SMALL_BYTES = 4 * 2**20
_PARTIAL_BYTES = 16 * 2**20  # partial Gram matrices are added while still in the L2 cache
_LEAST_SHARE = 2**17
_SPARSE_ENTRIES = 2**20
_SUM_THREADS = 2**16
_EXACT_BYTES = 4 * 2**20


def fft_length(precision: str, m: int, sketch_rows: int) -> int:
    """Zero-padded: to a power of two for half, and otherwise to an even product of 2, 3 and 5."""
    least = max(m, sketch_rows, 64)
    if precision == "half":
        return 1 << (least - 1).bit_length()
    return 2 * int(scipy.fft.next_fast_len(-(-least // 2), real=True))


def lowest_precision(m: int) -> str:
    """The paper's half sketch costs 0.7 of its single one, so padding beyond that uses the gain up."""
    return "half" if 0.7 * fft_length("half", m, 0) <= fft_length("single", m, 0) else "single"


def chunk_rows(n: int) -> int:
    """Rows that one gemm adds up. More would lose accuracy; fewer would make the partial results outweigh A."""
    return 64 if n <= 64 else 128 if n <= 128 else 512


def sum_lanes(entries: int, partials: int) -> int:
    """Threads that share the sum for one entry."""
    return max(1, min(_SUM_THREADS // max(entries, 1), partials // 8, 64))


def total_bytes(lanes: int, entries: int, dtype: DType) -> int:
    return lanes * entries * (32 if dtype.kind == "c" else 16)


def exact_lanes(m: int, entries: int, dtype: DType, budget: int = _EXACT_BYTES) -> int:
    """Threads that share the exact sum for one entry."""
    lanes = max(1, min(m // 64, 1024, min(budget, _EXACT_BYTES) // max(total_bytes(1, entries, dtype), 1)))
    return lanes // 32 * 32 or lanes


def sparse_shares(entries: int) -> int:
    """Partial sketches enough to fill a GPU."""
    return -(-_SPARSE_ENTRIES // entries)


def _partial_bytes(count: int, size: int, budget: int) -> int:
    """For as many of these partial results as are held at once."""
    return size * max(1, min(count, min(budget, _PARTIAL_BYTES) // max(size, 1)))


@dataclass(frozen=True)
class Needs:
    """What a workspace depends on. `whole` is the shape across all shards."""

    shape: tuple[int, int]
    whole: tuple[int, int]
    dtype: DType
    method: str
    specs: Sequence[SketchSpec]
    blas_bytes: int
    qr_bytes: Callable[[int, int], int]
    triangle_bytes: Callable[[int, int], int]  # for R alone
    cholesky_bytes: Callable[[int], int]
    # Of our own kernels.
    gram_blocks: int = 0
    gram_block_bytes: int = 0
    recomputes: bool = False
    solves_in_q: bool = False  # X is stored, but in Q if that is safe
    reflects: bool = False
    concludes: bool = False
    widens: bool = False
    stacks: bool = False  # one matrix at a time is then only a fallback
    has_q: bool = False
    iterations: Sequence[Arrangement] = ()

    @property
    def may_need_no_arena(self) -> bool:
        is_lean = self.recomputes or self.solves_in_q or self.stacks
        return is_lean and all(spec.kind in ("rows", "sparse") for spec in self.specs)


class Tree(NamedTuple):
    """Householder QR in the arena: a block of rows, cuSOLVER's work area, and twice the blocks' stacked triangles."""

    blocks: int
    work_offset: int
    stack_offset: int
    bytes: int


@dataclass(frozen=True)
class Layout:
    sizes: dict[str, int]  # bytes in each region
    panel_rows: int  # rows of the preconditioned matrix that the arena holds
    tree: Tree
    slots: int  # small matrices
    partial_bytes: int
    gram_blocks: int
    deferred: tuple[str, ...]  # regions that are allocated when first used
    iterations: Sequence[Arrangement]

    @property
    def total(self) -> int:
        return sum(map(aligned, self.sizes.values()))


def _tree(needs: Needs, blocks: int) -> Tree | None:
    """None if there cannot be so many blocks."""
    m, n = needs.shape
    size = needs.dtype.itemsize
    rows = -(-m // blocks)
    stack_rows = blocks * n if blocks > 1 else 0
    if blocks > 1 and (m // blocks < n or stack_rows > _MOST_QR_ROWS or stack_rows * n > _MOST_QR_ENTRIES):
        return None
    work = max((needs.qr_bytes(height, n) for height in {m // blocks, rows, stack_rows} if height and n), default=0)
    work_offset = aligned(rows * n * size)
    stack_offset = work_offset + aligned(work)
    return Tree(blocks, work_offset, stack_offset, stack_offset + 2 * aligned(stack_rows * n * size))


def _choose_tree(needs: Needs, panel_rows: int) -> Tree | None:
    """orgqr's work area is about as large as its matrix. A fallback is cut into blocks until it costs no memory."""
    m, n = needs.shape
    blocks = max(1, -(-m // max(1, min(panel_rows, _MOST_QR_ROWS, _MOST_QR_ENTRIES // max(n, 1)))))
    if needs.method == "tsqr":
        blocks = max(blocks, min(_TSQR_BLOCKS, m // max(2 * n, 1)))
    tree, room = _tree(needs, blocks), panel_rows * n * needs.dtype.itemsize
    if blocks == 1 and tree and (needs.method == "householder" or tree.bytes <= room + _SMALL_BYTES):
        return tree
    while tree and tree.bytes > room:
        finer = _tree(needs, tree.blocks + max(1, tree.blocks // 2))
        if finer is None or finer.bytes >= tree.bytes:
            break
        tree = finer
    return tree


def _layout(needs: Needs, panel_rows: int, fft_bytes: int, budget: int) -> Layout | None:
    """None if panels this short cannot carry the last resort's row blocks."""
    m, n = needs.shape
    size = needs.dtype.itemsize
    k = min(needs.whole)
    if (tree := _choose_tree(needs, panel_rows)) is None:
        return None

    in_proportion = max(m * n * size, _LEAST_SHARE)  # so that a small matrix has a small workspace
    gram_blocks = min(needs.gram_blocks, max(1, min(budget, 2 * in_proportion) // max(needs.gram_block_bytes, 1)))
    blas_bytes = _SMALL_BYTES if needs.recomputes or needs.stacks else needs.blas_bytes
    blas_bytes, budget = min(blas_bytes, budget, in_proportion // 4), min(budget, in_proportion)

    audited = tree.blocks > 1 or needs.shape != needs.whole
    # A tree that fails its audit is repaired by Cholesky-QR.
    reflects_only = needs.method in ("householder", "tsqr") and not (audited and needs.specs)
    specs = () if reflects_only else needs.specs
    solver = [] if reflects_only else [needs.cholesky_bytes(n), *(needs.triangle_bytes(x.rows, n) for x in specs)]

    sketch = max((spec.rows * n for spec in specs), default=0)
    sketches = [spec.rows * n for spec in specs if spec.kind == "sparse"]
    counts = {entries: min(-(-m // chunk_rows(n)), sparse_shares(entries)) for entries in sketches}
    if not needs.gram_blocks and (not reflects_only or needs.whole[0] >= 2 * n):
        counts[n * n] = max(counts.get(n * n, 0), -(-m // chunk_rows(n)))
    partial_bytes = max((_partial_bytes(count, entries * size, budget) for entries, count in counts.items()), default=0)
    buckets = max((min(spec.buckets, m) for spec in specs), default=0)
    slots = 8 if reflects_only else 16
    piece_rows = max(min(m, min(budget, max(partial_bytes, 2**20)) // max(2 * n * size, 1)) if audited else 0, 32)
    lanes = [(sum_lanes(entries, partial_bytes // max(entries * size, 1)), entries) for entries in counts]
    lanes.append((exact_lanes(m, k * k, needs.dtype, min(budget // 4, m * n * size // 8)), k * k))
    totals = [total_bytes(*pair, needs.dtype) for pair in lanes]
    ours = [gram_blocks * needs.gram_block_bytes, sketch * size if needs.reflects else 0]
    sums, slot_bytes = max(totals, default=0), slots * aligned(k * n * size)
    # A stack takes what it needs. A repair comes when the sums and the slots are done with, and lies over them too.
    room = math.inf if needs.stacks else max(aligned(max(ours)) + aligned(sums) + slot_bytes, budget)
    iterations = [arrangement.within(room) for arrangement in needs.iterations]
    ours += [arrangement.bytes - aligned(sums) - slot_bytes for arrangement in iterations]
    is_wide_stack = len(iterations) > 1
    sizes = {
        "arena": max(panel_rows * n * size, tree.bytes, fft_bytes, buckets * n * size),
        "blas": max(blas_bytes // 256 * 256, 2**14),
        "scratch": max([partial_bytes, 2 * aligned(piece_rows * n * size), *solver, *ours]),  # cuSOLVER's too
        "sums": sums,
        "slots": slot_bytes,
        "squares": iterations[0].members * m * m * size if is_wide_stack and not needs.has_q else 0,
        "inverses": (1 if reflects_only else 2) * aligned(k * k * size),
        "sketch": sketch * size,
        "gaussian": buckets * (sketch // max(n, 1)) * size,
        "precise": needs.concludes * 2 * n * (n + 32) * size,  # PaddedRows, as in precise.cuh
        "in_double": needs.widens * (3 * n + 2) * n * 2 * size,
        "judge": JUDGE_BLOCKS * 4 * n * 16,
        "band": BAND_SHARE_BYTES * n,
        "sum_error": 2 * n * size,
        "perturbation": 3 * 4 * n * 8,
        **dict.fromkeys(("tau", "phases", "scales", "maxima", "sketch_scales"), 16 * n),
        **dict.fromkeys(("info", "record"), 256),
    }
    deferred = ("arena",) if needs.may_need_no_arena else ()
    return Layout(sizes, panel_rows, tree, slots, partial_bytes, gram_blocks, deferred, iterations)


def choose_layout(needs: Needs, limit: int | None, fft_bytes: int = 0) -> Layout:
    """The layout with the longest panels within the limit. The arena must hold `fft_bytes` too."""
    m, n = needs.shape
    # The partial sums and cuBLAS get a share of the limit; failing that, the least that they can work with.
    ample = max(needs.blas_bytes, _PARTIAL_BYTES, needs.gram_blocks * needs.gram_block_bytes)
    budgets = [ample] if limit is None else [limit // 16, 0]
    # A tree of row blocks takes the least room with blocks of about sqrt(mn) rows.
    short = max(2 * math.isqrt(m * n), 2 * _SMALL_BYTES // max(n * needs.dtype.itemsize, 1))
    longest = min(m, short) if needs.recomputes and needs.may_need_no_arena else m
    smallest = None
    for budget in budgets:
        pieces = 1
        while layout := _layout(needs, -(-longest // pieces), fft_bytes, budget):
            if limit is None or layout.total <= limit:
                return layout
            smallest = min(smallest or layout.total, layout.total)
            if layout.panel_rows <= max(n, 256):
                break
            pieces += max(1, pieces // 2)
    if smallest is None:
        raise InputError(f"{m} x {n} is too square for cuSOLVER's 32-bit QR at this size; use device='cpu'")
    raise InputError(f"workspace_limit={limit} is too small for {m} x {n}; this plan needs at least {smallest} bytes")
