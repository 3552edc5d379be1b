"""Hard matrices through each route, and the solvers beside NumPy's. Each check returns its worst error in eps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from ...backend import Array
from ...errors import AccuracyError
from ...solvers.lstsq import lstsq
from ...solvers.orthogonalize import orthogonalize
from ...solvers.pivoted_qr import pivoted_qr
from ...solvers.qr import qr
from ...solvers.svd import svd
from .judge import judge
from .matrices import EASY, gaussian, graded, hard
from .target import Target
from .worker import Failed

_SAMPLED = {"method": "mrcqr", "sketch": "rows"}  # the default route of a large matrix, at any size
ROUTES: dict[str, dict[str, Any]] = {
    "default": {},
    "sample of rows": _SAMPLED,
    "in place": {**_SAMPLED, "overwrite_a": True},
    "unchecked": {"method": "mrcqr", "check": False},
    "default, unchecked": {"check": False},
    "sparse sketch": {"method": "mrcqr", "sketch": "sparse"},
    **{f"{precision} SRTT": {"method": "mrcqr", "precision": precision} for precision in ("half", "single", "double")},
    **{
        name: {"method": name}
        for name in ("cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr", "householder")
    },
}


@contextmanager
def _on(matrix: str) -> Iterator[None]:
    try:
        yield
    except Failed as failure:
        raise Failed(f"{matrix}: {failure}") from None
    except Exception as error:
        error.add_note(matrix)
        raise


def _in_both_layouts(target: Target, name: str, a: Array, options: dict[str, Any], may_refuse: bool = False) -> float:
    worst = 0.0
    for layout, arrange in (("row-major", np.ascontiguousarray), ("column-major", np.asfortranarray)):
        with _on(f"{name}, {layout}"):
            given = target.put(arrange(a))
            try:
                q, r = map(target.get, qr(given, **options).verify())
            except AccuracyError:
                if may_refuse:
                    continue
                raise
            worst = max(worst, judge(a, q, r))
            if "overwrite_a" not in options and not np.array_equal(target.get(given), a):
                raise Failed("the input has changed")
    return worst


def of_a_route(target: Target, route: str, shape: tuple[int, int], dtype: str, count: int | None) -> float:
    """On the first `count` of the hard matrices."""
    has_no_repair = "cholqr" in route or route == "unchecked"
    has_no_repair |= route == "default, unchecked" and target.kernels != "fused"
    return max(
        _in_both_layouts(target, name, a, ROUTES[route], may_refuse=has_no_repair and name != EASY)
        for name, a in islice(hard(shape, dtype).items(), count)
    )


def of_a_shape(target: Target, shape: tuple[int, int], dtype: str) -> float:
    """Other widths have kernels of their own, and many rows fill the device."""
    return _in_both_layouts(target, "ill-conditioned", graded(shape, dtype, 0.1 / float(np.finfo(dtype).eps)), {})


def of_a_stack(target: Target, shape: tuple[int, int], dtype: str) -> float:
    matrices = hard(shape, dtype)
    q, r = map(target.get, qr(target.put(np.array(list(matrices.values())))))
    worst = 0.0
    for index, (name, a) in enumerate(matrices.items()):
        with _on(name):
            worst = max(worst, judge(a, q[index], r[index]))
    return worst


def of_the_solvers(target: Target, shape: tuple[int, int], dtype: str) -> float:
    a = graded(shape, dtype, 10)
    m, n = shape
    b, weights = gaussian((m, 2), dtype, seed=2).astype(dtype), np.linspace(1, 2, m)
    given, roots = target.put(a), np.sqrt(weights)[:, None]

    def require_close(job: str, found: Array, wanted: Array) -> None:
        if not np.abs(found - wanted).max() <= 1000 * np.finfo(dtype).eps * np.abs(wanted).max():
            raise Failed(f"{job} differs from NumPy's by {np.abs(found - wanted).max():.3g}")

    x = lstsq(given, target.put(b), weights=target.put(weights))[0]
    require_close("lstsq", target.get(x), np.linalg.lstsq(roots * a, roots * b)[0])
    u, values, vh = map(target.get, svd(given))
    require_close("svd", values, np.linalg.svd(a, compute_uv=False))
    require_close("svd", u * values @ vh, a)
    with _on("pivoted_qr"):
        q, r, order = map(target.get, pivoted_qr(given))
        worst = judge(a[:, order], q, r)
    with _on("orthogonalize"):
        more, triangle, overlap = map(target.get, orthogonalize(target.put(b), target.put(q)))
        factor = np.block([[np.eye(n, dtype=dtype), overlap], [np.zeros((2, n), dtype), triangle]])
        return max(worst, judge(np.hstack([q, b]), np.hstack([q, more]), factor))
