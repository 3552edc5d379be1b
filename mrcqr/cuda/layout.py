"""The arithmetic of a plan's workspace. It calls no library, so sizes beyond any test machine can be checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import scipy.fft

from ..backend import Draw, DType
from ..errors import InputError

FFT_WIDTH = {"half": 2, "single": 4, "double": 8}
MOST_FFT_ENTRIES = 2**31  # half cuFFT stops at four billion
RECORD_WORDS = 10  # of the verdict kernel
BAND_SHARE_BYTES = 32

# cuSOLVER's workspace queries overflow past about 2^24 rows or 2^31 entries; stay a factor of two away.
_MOST_QR_ROWS = 2**23
_MOST_QR_ENTRIES = 2**30
_TSQR_BLOCKS = 4
_PARTIAL_BYTES = 16 * 2**20  # partial Gram matrices are added while still in the L2 cache
_SUM_THREADS = 2**16
_EXACT_BYTES = 4 * 2**20


def aligned(size: int) -> int:
    return -(-size // 256) * 256


def fft_length(precision: str, m: int, sketch_rows: int) -> int:
    """Zero-padded: to a power of two for half, and otherwise to an even product of 2, 3 and 5."""
    least = max(m, sketch_rows, 64)
    if precision == "half":
        return 1 << (least - 1).bit_length()
    return 2 * int(scipy.fft.next_fast_len(-(-least // 2), real=True))


def spectrum_distance(length: int) -> int:
    return (length // 2 + 2) // 2 * 2


def lowest_precision(m: int) -> str:
    """The paper's half sketch costs 0.7 of its single one, so padding beyond that uses the gain up."""
    return "half" if 0.7 * fft_length("half", m, 0) <= fft_length("single", m, 0) else "single"


def chunk_rows(n: int) -> int:
    """Rows that one gemm adds up. More would lose accuracy; fewer would make the partial results outweigh A."""
    return 64 if n <= 64 else 128


def sum_lanes(entries: int, partials: int) -> int:
    """Threads that share the sum for one entry."""
    return max(1, min(_SUM_THREADS // max(entries, 1), partials // 8, 64))


def total_bytes(lanes: int, entries: int, dtype: DType) -> int:
    return lanes * entries * (32 if dtype.kind == "c" else 16)


def exact_lanes(m: int, entries: int, dtype: DType, budget: int = _EXACT_BYTES) -> int:
    """Threads that share the exact sum for one entry."""
    lanes = max(1, min(m // 64, 1024, min(budget, _EXACT_BYTES) // max(total_bytes(1, entries, dtype), 1)))
    return lanes // 32 * 32 or lanes


def partial_count(m: int, chunk: int, size: int, budget: int) -> int:
    """How many partial results of `size` bytes to hold at once."""
    return max(1, min(-(-m // chunk), min(budget, _PARTIAL_BYTES) // max(size, 1)))


@dataclass(frozen=True)
class Needs:
    """What a workspace depends on. `whole` is the shape across all shards."""

    shape: tuple[int, int]
    whole: tuple[int, int]
    dtype: DType
    method: str
    draws: Sequence[Draw]
    blas_bytes: int
    qr_bytes: Callable[[int, int], int]
    cholesky_bytes: Callable[[int], int]


@dataclass(frozen=True)
class Layout:
    sizes: dict[str, int]  # bytes in each region
    panel_rows: int  # rows of the preconditioned matrix that the arena holds
    blocks: int  # for Householder QR
    tsqr_blocks: int
    slots: int  # small matrices
    partial_bytes: int

    @property
    def total(self) -> int:
        return sum(map(aligned, self.sizes.values()))


def _layout(needs: Needs, panel_rows: int, fft_bytes: int, budget: int) -> Layout | None:
    """None if panels this short cannot carry the last rung's blocks."""
    (m, n), size = needs.shape, needs.dtype.itemsize
    k = min(needs.whole)
    blocks = max(1, -(-m // max(1, min(panel_rows, _MOST_QR_ROWS, _MOST_QR_ENTRIES // max(n, 1)))))
    tsqr_blocks = max(blocks, min(_TSQR_BLOCKS, m // max(2 * n, 1))) if needs.method == "tsqr" else blocks
    stack_rows = tsqr_blocks * n if tsqr_blocks > 1 else 0
    if blocks > 1 and (m // tsqr_blocks < n or stack_rows > _MOST_QR_ROWS or stack_rows * n > _MOST_QR_ENTRIES):
        return None

    audited = tsqr_blocks > 1 or needs.shape != needs.whole
    # A tree that fails its audit is repaired by Cholesky-QR.
    reflects_only = needs.method in ("householder", "tsqr") and not (audited and needs.draws)
    draws = () if reflects_only else needs.draws
    qr_rows = {rows for count in (blocks, tsqr_blocks) for rows in (m // count, -(-m // count))} | {stack_rows}
    qr_rows |= {draw.rows for draw in draws}
    solver = [needs.qr_bytes(rows, n) for rows in qr_rows if rows and n]
    solver += [] if reflects_only else [needs.cholesky_bytes(n)]

    sketch = max((draw.rows * n for draw in draws), default=0)
    summed = [draw.rows * n for draw in draws if draw.kind == "sparse"]
    if not reflects_only or needs.whole[0] >= 2 * n:
        summed.append(n * n)
    partial_bytes = max(
        (partial_count(m, chunk_rows(n), entries * size, budget) * entries * size for entries in summed), default=0
    )
    buckets = max((min(draw.buckets, m) for draw in draws), default=0)
    slots = 8 if reflects_only else 16
    piece_rows = max(min(m, min(budget, _PARTIAL_BYTES) // max(2 * n * size, 1)) if audited else 0, 32)
    lanes = [(sum_lanes(entries, partial_bytes // max(entries * size, 1)), entries) for entries in summed]
    lanes.append((exact_lanes(m, k * k, needs.dtype, budget // 4), k * k))
    totals = [total_bytes(*pair, needs.dtype) for pair in lanes]
    sizes = {
        "arena": max(panel_rows * n * size, fft_bytes, buckets * n * size),
        "blas": min(needs.blas_bytes, max(budget // 256 * 256, 2**14)),
        "scratch": max([partial_bytes, 2 * aligned(piece_rows * n * size), *solver]),  # also cuSOLVER's work area
        "sums": max(totals, default=0),
        "slots": slots * aligned(k * n * size),
        "inverses": (1 if reflects_only else 2) * aligned(k * k * size),
        "sketch": sketch * size,
        "gaussian": buckets * (sketch // max(n, 1)) * size,
        "stack": 2 * aligned(stack_rows * n * size),
        "judge": 6 * 4 * n * 16,
        "band": BAND_SHARE_BYTES * n,
        "drift": 2 * n * size,
        "nudge": 3 * 4 * n * 8,
        **dict.fromkeys(("tau", "phases", "scales", "maxima"), 16 * n),
        **dict.fromkeys(("info", "record"), 256),
    }
    return Layout(sizes, panel_rows, blocks, tsqr_blocks, slots, partial_bytes)


def choose_layout(needs: Needs, limit: int | None, fft_bytes: int = 0) -> Layout:
    """The layout with the longest panels within the limit. The arena must hold `fft_bytes` too."""
    m, n = needs.shape
    # The partial sums and cuBLAS get a share of the limit; failing that, the least that they can work with.
    budgets = [max(needs.blas_bytes, _PARTIAL_BYTES)] if limit is None else [limit // 16, 0]
    smallest = None
    for budget in budgets:
        pieces = 1
        while layout := _layout(needs, -(-m // pieces), fft_bytes, budget):
            if limit is None or layout.total <= limit:
                return layout
            smallest = min(smallest or layout.total, layout.total)
            if layout.panel_rows <= max(n, 256):
                break
            pieces += max(1, pieces // 2)
    if smallest is None:
        raise InputError(f"{m} x {n} is too square for cuSOLVER's 32-bit QR at this size; use device='cpu'")
    raise InputError(f"workspace_limit={limit} is too small for {m} x {n}; this plan needs at least {smallest} bytes")
