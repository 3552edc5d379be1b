"""One row of the table: a matrix, each entrant's time on it, and the errors of each result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.strided import spans
from ...methods.limits import GUARANTEE
from ..libraries import ArrayLibrary, OnGpu
from .clocks import by_events, race
from .entrants import Entrant

CONDITION = 100  # well within the reach of the paper's half sketch, and too high to skip the preconditioner
GPU_TRIALS, CPU_ROUNDS = 5, 3  # the first as in the paper
NO_ROOM = "no room in memory"
_CHUNKS = 256  # whose products are added on the host, so that one long sum does not blur the measure


class Measured(NamedTuple):
    milliseconds: float | None = None
    orthogonality: float | None = None  # in eps, as is the next
    residual: float | None = None
    kernels: str | None = None
    failure: str | None = None

    @property
    def error(self) -> float | None:
        return None if self.orthogonality is None or self.residual is None else max(self.orthogonality, self.residual)


def matrix(library: ArrayLibrary, m: int, n: int) -> Any:
    """Column-major float64, with about geometric singular values. Its product is formed on the device."""
    rng = np.random.default_rng(n)
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    mixing = rotation * np.geomspace(1, 1 / CONDITION, n)
    return (library.put(mixing) @ library.put(rng.uniform(-1, 1, (n, m)))).T


def errors(library: ArrayLibrary, a: Any, q: Any, r: Any) -> tuple[float, float]:
    """The loss of orthogonality and the worst column's residual, in eps, by the library's own products."""
    m, n = a.shape
    gram, squares = -np.eye(n, dtype=np.longdouble), np.zeros(n)
    for start, stop in spans(m, max(m // _CHUNKS, _CHUNKS)):
        rows = q[start:stop]
        misses = a[start:stop] - rows @ r
        gram += library.get(rows.T @ rows)
        squares += library.get(misses.T @ misses).diagonal()
    if not (np.isfinite(gram).all() and np.isfinite(squares).all()):
        return math.inf, math.inf
    eps, norms = np.finfo(float).eps, np.linalg.norm(library.get(r), axis=0)
    return float(np.linalg.norm(gram.astype(float), 2) / eps), float((np.sqrt(squares) / norms).max() / eps)


def milliseconds(library: ArrayLibrary, call: Callable[[], object], quick: bool, is_peer: bool = False) -> float:
    """Of a call that has been warmed up."""
    if isinstance(library, OnGpu):
        return by_events(library, lambda _: call(), 1 if quick else GPU_TRIALS)["total"]
    return 1e3 * race({"": call}, CPU_ROUNDS, peers=[""] * is_peer, quick=quick)[""]


def _measured(library: ArrayLibrary, a: Any, entrant: Entrant, quick: bool) -> Measured:
    try:
        with entrant.prepared(a) as call:
            result = call()
            kernels = result.report.kernels if entrant.is_ours and hasattr(result, "report") else None
            with np.errstate(all="ignore"):
                found = errors(library, a, *result)
            del result
            taken = milliseconds(library, call, quick, is_peer=not entrant.is_ours)
    except library.out_of_memory:
        return Measured(failure=NO_ROOM)
    except Exception as error:  # a peer raises its own kinds, and the other cells may still run
        return Measured(failure=f"{type(error).__name__}: {error}")
    finally:
        library.free_bytes()
    if not all(map(math.isfinite, found)):
        return Measured(taken, kernels=kernels, failure="Q or R is not finite")
    return Measured(taken, *found, kernels)


def of_a_shape(
    library: ArrayLibrary,
    shape: tuple[int, int],
    entrants: Mapping[str, Entrant],
    quick: bool,
    after_each: Callable[[], object] = object,
) -> dict[str, Measured]:
    """A result fails if it breaks the accuracy guarantee, with the library's own QR in the place of LAPACK's."""
    found = {}
    with library.current():
        a = matrix(library, *shape)
        for name, entrant in entrants.items():
            found[name] = _measured(library, a, entrant, quick)
            after_each()
    allowed = max(GUARANTEE, 4 * (found.get(library.qr_name, Measured()).error or 0))
    return {
        name: cell._replace(failure=f"it errs by {cell.error:.3g} eps") if (cell.error or 0) > allowed else cell
        for name, cell in found.items()
    }
