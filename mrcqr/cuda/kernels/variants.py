"""The builds of our kernels, and the shared memory that each needs. No library is called.

There are two families of sweeps. A GPU with fast FP64 tensor cores keeps rows in registers, in every type. Any other
works on tiles in shared memory. A sweep is known by its job, which is the name of its kernel in the second family.
"""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from ...backend import DType
from ...base.dense import wide

if TYPE_CHECKING:
    from ..vendor.driver import Traits

TILE_ROWS = 128  # as in tile.cuh
SOLVE_WIDTHS = {"f": (8, 16, 32, 48, 64), "c": (8, 16, 32)}  # by the kind of type
GRAM_WIDTHS = (96, 128)  # wider builds, which solve only where X is stored nowhere
# In real columns, on the tensor cores. A warp's registers hold no more than the first, nor a block's sums the second.
WIDEST_IN_REGISTERS, WIDEST_SUMMED = 200, 256
WIDEST_CHOLESKY = 320
ITERATION_WARPS = 8  # of its sweep, that a multiprocessor's registers hold
CHOLESKY_THREADS, SKETCH_GRAM_THREADS = 512, 128
SHARE_BYTES = 16  # a Pair, as in common.cuh
BAND_SHARE_BYTES = 2 * SHARE_BYTES
_TILE_LEADING = TILE_ROWS + 4
_SOLVERS = TILE_ROWS // 32  # warps
RESERVED_SHARED = 1024  # for each block, by the driver
_NORM_SPACE = 4


class Staging(NamedTuple):
    """As in sweep.cuh."""

    tiles: int
    fetches_ahead: bool


class Occupancy(NamedTuple):
    """How a sweep uses a multiprocessor."""

    blocks: int
    shared_bytes: int  # of each
    arguments: dict[str, Any]  # that tell the kernel how its shared memory is laid out


class TileVariant(NamedTuple):
    width: int  # columns are padded to it

    def kernel(self, job: str) -> str:
        return job

    def columns(self, dtype: DType) -> int:
        return self.width

    def tile_rows(self, job: str) -> int:
        return TILE_ROWS

    def takes_any_input(self, job: str) -> bool:
        return True

    @property
    def splits(self) -> int:
        return 1

    @property
    def teams(self) -> int:
        """The shares of each sum that a block leaves."""
        return 1

    @property
    def totals_bytes(self) -> int:
        return 0

    def macros(self, kernel: str) -> dict[str, int]:
        sizes = {"THREADS": self.threads(kernel), "RESIDENT": self.resident(kernel)}
        return {"WIDTH": self.width, **sizes, "SUMMERS": self.summers}

    @property
    def column_blocks(self) -> int:
        return max(self.width // 16, 1)

    @property
    def summers(self) -> int:
        """The warps of solve_gram that add up: whole teams, with one for each block of columns."""
        return self.column_blocks * max(_SOLVERS // self.column_blocks, 1)

    @property
    def has_own_summers(self) -> bool:
        """Wider sums leave no registers for further warps, so the solvers are among those that add up."""
        return self.width <= 64

    def threads(self, kernel: str) -> int:
        return 32 * (self.summers + _SOLVERS * self.has_own_summers if kernel == "solve_gram" else _SOLVERS)

    def resident(self, kernel: str) -> int:
        """The blocks that a multiprocessor's registers should hold."""
        if kernel == "solve_gram":
            return {8: 3, 16: 2, 32: 2}.get(self.width, 1)
        return {8: 4, 16: 3}.get(self.width, 2)

    def occupancy(
        self, kernel: str, dtype: DType, traits: Traits, solves: bool = True, triangular: bool = True
    ) -> Occupancy | None:
        """The most tiles in flight, and then the most blocks, that shared memory has room for. None if it has none."""
        width, side = self.width, min(self.width, 16)
        triangle, is_gram = width * (width + side) // 2, kernel == "solve_gram"
        factors = [triangle if triangular else width * width, width * side] if kernel == "solve_multiply" else [0]
        is_staggered = is_gram and self.has_own_summers  # one tile is then summed while the next is solved
        # At its end, solve_gram lays out two numbers for each sum of each thread.
        sums = is_gram * 2 * 32 * self.summers * (side * side // 64 * (self.column_blocks + 1) + 2)
        for factor, tiles in product(factors, range(2 + is_staggered, 0, -1)):
            size = dtype.itemsize * max(tiles * _TILE_LEADING * width + solves * triangle + factor, sums)
            if size <= traits.shared_per_block:
                blocks = min(self.resident(kernel), traits.shared_per_multiprocessor // (size + RESERVED_SHARED))
                staging = Staging(tiles, fetches_ahead=tiles > 1 + is_staggered)
                whole = {"whole": factor == factors[0]} if kernel == "solve_multiply" else {}
                return Occupancy(max(blocks, 1), size, {"staging": staging, **whole})
        return None


_TENSOR_KERNELS = {
    "substitute": "tensor_substitute",
    "substitute_last": "tensor_substitute",
    "solve_gram": "tensor_gram",
    "solve_multiply": "tensor_multiply",
}


class TensorVariant(NamedTuple):
    """The numbers of warps, strips and teams are the fastest by the model among those that spill no register."""

    width: int  # real columns are padded to it
    mma: int  # rows of the tensor cores' shape
    is_lean: bool = False  # so wide that no sweep has the registers to do more than its own job

    def kernel(self, job: str) -> str:
        return _TENSOR_KERNELS.get(job, job)

    def columns(self, dtype: DType) -> int:
        return self.width // reals_in(dtype)

    def takes_any_input(self, job: str) -> bool:
        """Otherwise it takes one matrix as that is stored; and unless its job is to substitute, it cannot solve."""
        return job != "substitute" and not self.is_lean

    @property
    def splits(self) -> int:
        """The blocks that share the sums over the same rows."""
        return 1 if self.width <= 160 else 2 if self.width <= 224 else 3

    @property
    def teams(self) -> int:
        return 4 if self.width <= 24 else 2 if self.width <= 40 else 1

    @property
    def chain(self) -> int:
        """The rows that are added one after another. Wider sums take longer to carry."""
        return 64 if self.width <= 16 else 128 if self.width <= 64 else 256

    @property
    def totals_bytes(self) -> int:
        """Of each block of the Gram sweep."""
        groups, summers = -(-self.width // 16), self.macros("tensor_gram")["SUMMERS"]
        products, hands = groups * (self.width // 8 - groups + 1), summers // self.teams * self.splits
        return -(-products // hands) * summers * 32 * 4 * 8

    def macros(self, kernel: str) -> dict[str, int]:
        width = self.width
        macros = {"WIDTH": width, "MMA": self.mma, "THREADS": 256, "RESIDENT": 1, "STRIPS": 1, "PANELS": 1}
        tight_from = {"tensor_substitute": 0, "tensor_gram": 64 if width <= 64 else 128}.get(kernel, 128)
        macros["IS_TIGHT"] = int(width >= tight_from)
        if kernel == "tensor_project":
            return macros | {"RESIDENT": 2 if width == 8 else 1}
        if kernel == "iteration_sweep":
            return macros | {"THREADS": 32 * ITERATION_WARPS, "STRIPS": 2}
        macros["ANY_INPUT"] = int(not self.is_lean)
        if kernel != "tensor_gram":
            return macros | {"STRIPS": 4 if width <= 16 else 2 if width <= 48 else 1}
        macros |= {"SOLVERS": 4, "SUMMERS": 4, "TEAMS": self.teams, "SPLITS": self.splits, "CHAIN": self.chain}
        if self.is_lean:
            return macros | {"PANELS": 2, "SUMMERS": 8, "THREADS": 384}
        return macros | {"RESIDENT": 2 if width <= 64 else 1, "STRIPS": 2 if width <= 24 else 1}

    def threads(self, job: str) -> int:
        return self.macros(self.kernel(job))["THREADS"]

    def tile_rows(self, job: str) -> int:
        macros = self.macros(self.kernel(job))
        return 16 * macros["STRIPS"] * macros.get("SOLVERS", macros["THREADS"] // 32) // macros["PANELS"]

    def occupancy(
        self, job: str, dtype: DType, traits: Traits, solves: bool = True, triangular: bool = True
    ) -> Occupancy | None:
        """None if shared memory has no room, or this build cannot solve."""
        side = self.width // 8
        triangle = 512 * side * (side + 1) // 2
        tile = (1 + self.is_lean) * 8 * self.tile_rows(job) * (-(-self.width // 16) * 16 + 4)
        tile += (self.width > 128 and not self.is_lean) * 128 * 2 * BAND_SHARE_BYTES  # and the Bands
        besides = {"solve_gram": tile, "solve_multiply": triangle if triangular else 512 * side**2}
        size = solves * triangle + besides.get(job, 0)
        if size > traits.shared_per_block or (solves and job in besides and not self.takes_any_input(job)):
            return None
        return Occupancy(self.macros(self.kernel(job))["RESIDENT"], size, {})


class CholeskyVariant(NamedTuple):
    chunks: int  # of 32 columns
    threads: int = CHOLESKY_THREADS

    def kernel(self, job: str) -> str:
        return job

    def macros(self, kernel: str) -> dict[str, int]:
        return {"CHUNKS": self.chunks, "THREADS": self.threads, "RESIDENT": 1}


Variant = TileVariant | TensorVariant  # of a sweep


def reals_in(dtype: DType) -> int:
    return 2 if dtype.kind == "c" else 1


def gram_share_bytes(variant: Variant, n: int, dtype: DType) -> int:
    """What the Gram sweep leaves for finish_gram, for each set of blocks that own the same rows."""
    reals = n * reals_in(dtype)
    return variant.teams * SHARE_BYTES * (reals * (reals + 1) // 2 + 2 * reals)


def _padded(rows: int, lanes: int) -> int:
    """A leading dimension at which groups of so many lanes, on neighbouring columns, use different banks."""
    return rows + (lanes - rows) % (2 * lanes)


class Footprint(NamedTuple):
    leading: int
    bytes: int


def qr_footprint(rows: int, columns: int, dtype: DType) -> Footprint:
    leading = _padded(rows, 8)
    return Footprint(leading, columns * (16 + (2 + leading) * dtype.itemsize))


def condition_footprint(rows: int, columns: int, dtype: DType) -> Footprint:
    """For an R of this shape."""
    leading, size = qr_footprint(columns + 1, rows, dtype)
    return Footprint(leading, size + _NORM_SPACE * rows * wide(dtype).itemsize)


def tallest_in_shared(columns: int, dtype: DType, shared_bytes: int) -> int:
    leading = (shared_bytes // columns - 16) // dtype.itemsize - 2
    return leading - (leading - 8) % 16
