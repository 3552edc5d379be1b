"""Which sketches a plan takes, and what it learns from the matrices that it has seen.

All of it is a guess at the cheapest route. None of it can cost accuracy, as the accuracy check judges every pass.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from ..backend import Accuracy, DType, SketchSpec
from ..base.dense import real_type, wide
from ..errors import InputError
from ..options import Options, require_memory
from .limits import BARE_CONDITION_LIMIT, epsilon

PRECISIONS = ("half", "single", "double")
_PAPER_REGIMES = (1e4, 1e8, math.inf)
# A decade below where the accuracy benchmark shows one pass ceasing to be enough; columns equilibrated.
_ONE_PASS_REGIMES = (1e3, 1e7, math.inf)
_IN_DOUBLE_CONDITION = 1e4  # up to about here, a pass in double precision is enough for single
_CALLS_AFTER_MISS = 32  # that go straight to a sketch, after a sample has wasted a pass
_SKETCH_COPIES = 4  # the sum, a term of it, its random numbers, and the copy that is factored
_EXTRA_ROWS = 40  # the floor on the sketch size: 3n alone leaves a thin margin for tiny n


def suggest_precision(condition: float) -> str:
    """The paper's SRTT precision for a condition number.

    Parameters
    ----------
    condition
        As from `estimate_condition`.

    Returns
    -------
    str
        "half" below 1e4, "single" below 1e8, and otherwise "double".

    Raises
    ------
    InputError
        Unless `condition` is a number of at least 1.

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.suggest_precision(1e6)
    'single'
    """
    if not isinstance(condition, int | float | np.integer | np.floating) or not condition >= 1:
        raise InputError(f"a condition number is at least 1, not {condition!r}; get one from estimate_condition(a)")
    return _regime(float(condition), _PAPER_REGIMES)


def require_room(options: Options, shape: tuple[int, int], dtype: DType) -> None:
    """For the sketches that the options ask for, before anything is made for them."""
    if options.sketch_size is None and options.method != "rand_cholqr":
        return
    n, itemsize = shape[1], wide(dtype).itemsize
    if options.sketch_size is not None:
        fix = "a few times the number of columns is enough, or leave it out"
        require_memory(_SKETCH_COPIES * options.sketch_size * (n + 1) * itemsize, "this sketch_size", fix)
    if options.method == "rand_cholqr" and options.device == "cpu" and shape[0] >= n > 0:
        spec = SketchPolicy(options, shape, dtype, "sparse", "double").multisketch()
        what = "the Gaussian matrix of method='rand_cholqr'" + (" at this sketch_size" if options.sketch_size else "")
        require_memory(spec.rows * spec.buckets * real_type(dtype).itemsize, what, "use method='mrcqr'")


def _regime(condition: float, bounds: tuple[float, ...]) -> str:
    return next((name for name, bound in zip(PRECISIONS, bounds, strict=True) if condition < bound), "double")


@lru_cache(maxsize=256)
def _key(*words: int) -> int:
    return int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0] >> 1)


class SketchPolicy:
    """A plan's sketches. Each depends on the seed and the attempt alone, so repeating a call repeats its bits."""

    def __init__(
        self, options: Options, shape: tuple[int, int], dtype: DType, sketch: str, lowest: str, rhs_count: int = 0
    ) -> None:
        self.dtype = dtype
        self.requested = options.sketch != "auto"
        self.may_repair = options.method in ("auto", "mrcqr")  # in a checked call
        self.kind = sketch if options.sketch in ("auto", "rows") else options.sketch
        self.rhs_count = rhs_count  # the last columns, which are right-hand sides
        self._calls_without_sample = self._calls_with_solve = self._calls_in_single = 0
        self.last_condition: float | None = None
        self._options = options
        self._shape = shape
        self._lowest = lowest
        self._attempts: dict[str | None, list[SketchSpec]] = {}

    @cached_property
    def _full(self) -> str:
        return "double" if np.finfo(self.dtype).bits == 64 else "single"

    @cached_property
    def _adapts(self) -> bool:
        return self.kind == "srtt" and self._options.precision == "auto"

    @cached_property
    def sample(self) -> SketchSpec:
        """8n rows suit most matrices. 16n, where they are cheap, suit heavier tails; 4n spare a short matrix."""
        m, n = self._shape
        options = self._options
        rows = max(4 * n, min(m // 16, 8 * n), min(m // 128, 16 * n)) + 32
        if options.sketch == "rows":
            rows = options.sketch_size or rows
        return SketchSpec("rows", None, min(rows, m), _key(options.seed, 3), total_rows=m)

    def takes_sample(self) -> bool:
        """Whether this call starts from a sample of rows."""
        if self._options.sketch != "auto":
            return self._options.sketch == "rows"
        self._calls_without_sample -= 1
        return self._calls_without_sample < 0

    def remember_miss(self) -> None:
        self._calls_without_sample = _CALLS_AFTER_MISS

    def tries_double(self, check: bool) -> bool:
        """Whether this call starts with a pass in double precision, if its backend has one."""
        if not check:  # its miss is dear, and is known only from a later `verify`
            return not self.requested and (self.last_condition or 1) < _IN_DOUBLE_CONDITION
        self._calls_in_single -= 1
        return not self.requested and self._calls_in_single < 0

    def remember_miss_in_double(self) -> None:
        self._calls_in_single, self.last_condition = _CALLS_AFTER_MISS, None

    def skips_preconditioner(self) -> bool:
        """A device cannot look at a sample for free, so it goes by the plan's last matrix."""
        self._calls_with_solve -= 1
        was_easy = self.last_condition is not None and self.last_condition < 0.8 * BARE_CONDITION_LIMIT
        return was_easy and not self.requested and self._calls_with_solve < 0

    def remember_exact_sums(self) -> None:
        """They cost more than the solve that was skipped."""
        self._calls_with_solve = _CALLS_AFTER_MISS

    def attempts(self, check: bool = True) -> list[SketchSpec]:
        """The sketches to try in turn: the cheapest that should do, then two in full precision."""
        if not check and self._options.sketch == "rows":
            return [self.sample]
        if self.kind != "srtt":
            return self._attempts_from(None)
        if not self._adapts:
            return self._attempts_from(self._options.precision)
        if self.last_condition is None:
            # An unchecked call has no repair to fall back on, so it starts low only on evidence.
            return self._attempts_from(self._lowest if check else self._full)
        wanted = max(self._lowest, _regime(self.last_condition, _ONE_PASS_REGIMES), key=PRECISIONS.index)
        return self._attempts_from(min(wanted, self._full, key=PRECISIONS.index))

    @property
    def last_was_singular(self) -> bool:
        return self.last_condition is not None and self.last_condition * epsilon(self.dtype) > 1 / 32

    def in_full_precision(self) -> SketchSpec:
        return self.attempts()[-2]

    def repairs(self) -> list[SketchSpec]:
        """For a tree of row blocks that fails its audit. They are sparse, so a device needs no FFT plan for them."""
        m, n = self._shape
        rows = 6 * n + _EXTRA_ROWS
        return [SketchSpec("sparse", None, rows, _key(self._options.seed, attempt)) for attempt in (1, 2) if m >= n > 0]

    def first(self, method: str) -> list[SketchSpec]:
        """The sketches that a new plan's first call may start with, checked or not. The others are for repairs."""
        if method in ("householder", "tsqr"):
            return []
        if_unchecked = self.attempts(check=False)[:1] if method in ("auto", "mrcqr") else []
        return self.possible(method)[:1] + if_unchecked

    def possible(self, method: str) -> list[SketchSpec]:
        """Every sketch that the method may ask for, so that a device can prepare them all."""
        if method == "rand_cholqr":
            return [self.multisketch()]
        if method in ("householder", "tsqr"):
            return self.repairs()
        if method not in ("auto", "mrcqr"):
            return [self.sample] if method == "cholqr" else []
        first = [self.sample] if method == "auto" and self._options.sketch in ("auto", "rows") else []
        if not self._adapts:
            return first + self.attempts()
        starts = PRECISIONS[PRECISIONS.index(self._lowest) : PRECISIONS.index(self._full) + 1]
        return first + [spec for start in starts for spec in self._attempts_from(start)]

    def learn(self, accuracy: Accuracy | None) -> None:
        """Note what the last R showed; None for a failure."""
        if self._adapts or not (self.requested or self._options.device == "cpu"):
            condition = accuracy.condition_of_a(equilibrated=True) if accuracy else math.inf
            self.last_condition = math.inf if math.isnan(condition) else condition

    def multisketch(self) -> SketchSpec:
        """CountSketch to p1 rows, then Gaussian to p2, as Higgins, Szyld, Boman and Yamazaki size them."""
        m, n = self._shape
        p1 = math.ceil(8.24 * (n * n + n))
        p2 = self._options.sketch_size or max(math.ceil(74.3 * math.log(p1)), 3 * n)
        # With as many buckets as rows there is nothing left to compress, and the CountSketch only permutes.
        return SketchSpec("multisketch", None, p2, _key(self._options.seed), min(p1, m))

    def _attempts_from(self, precision: str | None) -> list[SketchSpec]:
        if precision not in self._attempts:
            n = self._shape[1]
            usual = max(3 * n, 2 * n + _EXTRA_ROWS) if self.kind == "srtt" else 4 * n + _EXTRA_ROWS
            rows = self._options.sketch_size or usual
            full = precision and max(precision, self._full, key=PRECISIONS.index)
            seed = self._options.seed
            attempts = [SketchSpec(self.kind, precision, rows, _key(seed, 0))] if precision != full else []
            attempts.append(SketchSpec(self.kind, full, rows, _key(seed, 1)))
            attempts.append(SketchSpec(self.kind, full, max(rows, 6 * n + _EXTRA_ROWS), _key(seed, 2)))
            self._attempts[precision] = attempts
        return self._attempts[precision]
