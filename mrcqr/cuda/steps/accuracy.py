"""The accuracy check on the device: the launches that fill its record, and what the record means."""

from __future__ import annotations

from collections.abc import Mapping

from ...backend import Accuracy
from ...base.strided import Matrix
from ...methods.limits import Limits
from ..kernels.launch import Launcher
from ..kernels.module import THREADS
from ..runtime.layout import JUDGE_BLOCKS
from ..vendor.driver import Call

LARGEST, REFUSAL = 8, 10  # among the record's words


def judge(
    kernels: Launcher,
    r2: Matrix | None,
    r: Matrix,
    inverses: Mapping[Matrix, int],
    sum_error: int,
    scratch: int,
    record: int,
) -> Call:
    """The matrices are packed and column-major."""
    return kernels.launch(
        "judge",
        JUDGE_BLOCKS * THREADS,
        r2=r2.address if r2 else 0,
        r2_inverse=inverses[r2] if r2 else 0,
        r=r.address,
        r_inverse=inverses.get(r, 0),
        rows=r.rows,
        n=r.columns,
        sum_error=sum_error,
        scratch=scratch,
        record=record,
    )


def decide(kernels: Launcher, record: int, limits: Limits, status: int = 0) -> Call:
    return kernels.launch("decide", 1, record=record, limits=limits, status=status)


def bound_words(kernels: Launcher, words: int, count: int, limit: float, status: int) -> Call:
    return kernels.launch("bound_words", 1, words=words, count=count, limit=limit, status=status)


def worst_error(kernels: Launcher, gram: Matrix, residuals: Matrix, scratch: int, record: int) -> Call:
    return kernels.launch(
        "worst_error",
        THREADS,
        gram=gram.address,
        k=gram.rows,
        residuals=residuals.address,
        n=residuals.columns,
        scratch=scratch,
        record=record,
    )


def accuracy_of(words: list[float]) -> Accuracy:
    r2, r2_inverse, unit, unit_inverse, r, r_inverse, norm_ratio, smallest, largest, sum_error = words[:REFUSAL]

    def condition_of_a(equilibrated: bool = False) -> float:
        return unit * unit_inverse if equilibrated else r * r_inverse

    return Accuracy(r2 * r2_inverse, r2_inverse * r2_inverse, sum_error, norm_ratio, smallest, largest, condition_of_a)
