"""Stacks of matrices through one plan: all at once where a backend has a batched kernel, and otherwise one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..backend import Array, DType, Operand, StackAccuracy, T
from ..base.dense import condition_number
from ..cpu.batched import factor_batched
from ..cpu.runtime.blas_threads import allowed_threads
from ..cpu.runtime.threads import ordered_map
from ..errors import AccuracyError, InputError
from ..methods.limits import most_passes, ordinary_size
from ..methods.outcome import untrusted
from ..methods.scaling import scan, scan_finds_overflow
from ..result import Report
from .engine import Engine

Index = tuple[int, ...]
_NOT_CONVERGED = (
    "iterated Cholesky-QR did not converge, so its Q and R are NaN, and the other members have their results. "
    "Use method='mrcqr', and please report this"
)


def factor_stack(
    engine: Engine, a: Operand, q: Operand | None, r: Operand, check: bool = True, into_callers: bool = False
) -> tuple[Report, Callable[[], None] | None]:
    """The report, and how to verify an unchecked call. A refusal must precede any write `into_callers` arrays."""
    suits_batches = engine.route.is_batched and isinstance(a, np.ndarray)
    if suits_batches and is_ordinary(a, r.dtype):
        factor_batched(a, q, r)
        return Report("householder", None, None, 0, partial(_worst_condition, r.copy() if into_callers else r)), None

    batched = None if engine.gpu is None else engine.gpu.factor_batched(a, q, r, check)
    if callable(batched):
        report = Report("householder", None, None, 0, lambda: batched().condition, kernels="fused")
        if engine.route.is_iterated:
            report.method, report.passes = "iterated_cholqr", batched().passes if check else most_passes(r.dtype)
            if check and (failed := batched().unusual) is not None:
                raise _naming(_index_of(failed, a.shape[:-2]), AccuracyError(_NOT_CONVERGED))
        return report, None if check else partial(_verify_ordinary, batched, a.shape)

    to_scan: Iterable[Index] = [] if batched is None else [_index_of(batched, a.shape[:-2])]
    if check and suits_batches:  # to refuse it now is quicker than after all those before it
        to_scan = [_index_of(int(np.isfinite(a).argmin()), a.shape)[:-2]]
    iteration = engine.route.iteration if type(a) is np.ndarray else None
    iterates = iteration is not None and not (check and into_callers and not is_ordinary(a, r.dtype))
    if check and into_callers and not iterates:
        to_scan = chain(to_scan, np.ndindex(a.shape[:-2]))
    indices: list[Index] = []
    reports: dict[Index, Report] = {}
    pending: list[tuple[Index, Callable[[], None]]] = []
    index: Index = ()
    try:
        for index in to_scan:
            is_scaled = engine.examine(a[index], scan).scales is not None
            if is_scaled and into_callers and not scan_finds_overflow(a.shape):
                engine.factor([a[index]], None)
        indices += np.ndindex(a.shape[:-2])
        if iterates:
            _iterate_each(iteration, indices, a, q, r, reports)
        for index in [index for index in indices if index not in reports]:
            outcome = engine.factor(
                [a[index]], None if q is None else q[index], r[index], check, short_cuts=not iterates
            )
            reports[index] = outcome.report
            if outcome.verify is not None:
                pending.append((index, outcome.verify))
    except (InputError, AccuracyError) as error:
        raise _naming(index, error, _already_written(indices, reports) if into_callers else "") from None
    except BaseException as error:
        if into_callers:
            error.add_note(f"This was at member {list(index)} of the stack{_already_written(indices, reports)}")
        raise

    report = summary([reports[index] for index in indices])
    report.kernels = report.kernels or engine.backend.kernels
    return report, partial(_verify_all, pending) if pending else None


def _iterate_each(
    iteration: Any, indices: list[Index], a: Array, q: Array | None, r: Array, reports: dict[Index, Report]
) -> None:
    """Each member that succeeds gets a report. If there are enough of them, every thread takes whole members."""
    workers = allowed_threads()
    sharing = 1 if len(indices) % workers == 0 or len(indices) > 4 * workers else workers

    def factor(index: Index) -> None:
        if (outcome := iteration.factor((a[index],), None if q is None else q[index], workers=sharing)) is not None:
            r[index], reports[index] = outcome.r, outcome.report

    ordered_map(factor, indices, workers // sharing, lambda *_: None)


def summary(reports: Sequence[Report]) -> Report:
    """That of the matrix with the most passes, with the worst condition number of any."""

    def worst_condition() -> float:
        return float(np.max([report.condition for report in reports], initial=1))

    if not reports:
        return Report("householder", None, None, 0, worst_condition)
    return replace(max(reports, key=lambda report: report.passes), _estimate=worst_condition)


def each_matrix(
    job: Callable[..., T], stack: tuple[int, ...], operands: Sequence[Operand | None], numbers: list[int] | None = None
) -> list[T]:
    """`job` on each matrix of the operands in turn, or on those with these numbers. `stack` is () for a single one."""
    if not stack:
        return [job(*operands)]
    results = []
    for index in np.ndindex(stack) if numbers is None else (_index_of(number, stack) for number in numbers):
        try:
            results.append(job(*[None if operand is None else operand[index] for operand in operands]))
        except (InputError, AccuracyError) as error:
            raise _naming(index, error) from None
    return results


def stacked(indices: Sequence[Any], stack: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Their results, each of this shape, as one array on the host."""
    return np.array(indices).reshape(*stack, *shape) if stack else np.asarray(indices[0])


def is_ordinary(a: Array, dtype: DType) -> bool:
    """Finite, with no column's norm near overflow."""
    limit = ordinary_size(a.shape[-2], dtype)
    parts = (a.real, a.imag) if a.dtype.kind == "c" else (a,)
    return all(float(part.max(initial=0)) <= limit and float(part.min(initial=0)) >= -limit for part in parts)


def _worst_condition(r: Array) -> float:
    """Pickles of the first format name this function."""
    return max((condition_number(r[index]) for index in np.ndindex(r.shape[:-2])), default=1.0)


def _index_of(number: int, stack: tuple[int, ...]) -> Index:
    return tuple(map(int, np.unravel_index(number, stack)))


def _verify_ordinary(read: Callable[[], StackAccuracy], shape: tuple[int, ...]) -> None:
    if (unusual := read().unusual) is not None:
        raise _naming(_index_of(unusual, shape[:-2]), untrusted())


def _verify_all(pending: list[tuple[Index, Callable[[], None]]]) -> None:
    for index, verify in pending:
        try:
            verify()
        except AccuracyError as error:
            raise _naming(index, error) from None


def _already_written(indices: list[Index], reports: dict[Index, Report]) -> str:
    done = [index for index in indices if index in reports]
    if not done:
        return ". No other member has been overwritten"
    if done != indices[: len(done)]:
        rest = ", ".join(str(list(index)) for index in indices if index not in reports)
        return f". All members but {rest} are already overwritten with the results"
    first, last = list(done[0]), list(done[-1])
    which = f"Members {first} to {last} are" if len(done) > 1 else f"Member {first} is"
    return f". {which} already overwritten with the results, and no later one is"


def _naming(index: Index, error: Exception, rest: str = "") -> Exception:
    named = type(error)(f"member {list(index)} of the stack: {error}{rest}")
    vars(named).update(vars(error))
    return named
