"""Taking a drop-in's QR through each of its routes, at each small width.

The crossovers lie at up to 2^24 rows, so `lower_crossovers` brings them down. The code on either side is the same.
"""

import bisect
import itertools

import numpy as np
import pytest

from mrcqr.cpu import backend, householder
from mrcqr.dropins import crossovers
from mrcqr.engine import routes

from .guarantee import assert_guarantee
from .matrices import gaussian

LOWERED = 256
MOST_ROWS = 2**24 // LOWERED + 1


def every_width_and_type(test):
    for name, values in {"n": range(1, 18), "dtype": "fdFD"}.items():
        test = pytest.mark.parametrize(name, values)(test)
    return test


def lower_crossovers(monkeypatch):
    def as_if_taller(decide):
        return lambda m, n, *rest: decide(m * LOWERED, n, *rest) if m >= n else decide(m, n * LOWERED, *rest)

    for module in (backend, householder):
        monkeypatch.setattr(module, "fits_the_cache", as_if_taller(module.fits_the_cache))
    monkeypatch.setattr(routes, "_is_small_on_a_cpu", as_if_taller(routes._is_small_on_a_cpu))
    monkeypatch.setattr(routes, "_route", routes._route.__wrapped__)  # which would remember these routes
    repays = crossovers._repays_set_up
    monkeypatch.setattr(crossovers, "takes_householder", lambda m, *rest: routes.takes_householder(m // LOWERED, *rest))
    monkeypatch.setattr(crossovers, "_repays_set_up", lambda m, *rest, **pace: repays(m * LOWERED, *rest, **pace))
    for module, name in [
        (crossovers, "_KERNEL_WORK"),
        (crossovers, "_REPAYS_A_SKETCH"),
        (routes, "CALLING_THREAD_ENTRIES"),
    ]:
        monkeypatch.setattr(module, name, getattr(module, name) // LOWERED)


def host_route(a, dtype, pace=1):
    """All that a drop-in decides. A constant matrix has a singular sample, which brings out one more crossover."""
    m, n = a.shape
    gains = crossovers.engine_gains(a, dtype, pace), crossovers._repays_set_up(m, n, dtype, pace)
    return crossovers.householder_kernels(a, dtype, pace) is None, householder.kernels_of(m, n, dtype) is None, gains


def crossings(route_of):
    """1, and the heights on both sides of each change of route."""
    heights, grid = {1}, np.unique(np.geomspace(1, MOST_ROWS, 40).round().astype(int)).tolist()
    for low, high in itertools.pairwise(grid):
        while (first := route_of(low)) != route_of(high):
            low = bisect.bisect(range(high + 1), False, low, key=lambda m: route_of(m) != first)
            heights |= {low - 1, low}
    return sorted(heights)


def variants(m, n, dtype, layouts="CF"):
    """LAPACK's diagonal is negative for one of A and -A."""
    full = gaussian(m, n, dtype=np.dtype(dtype))
    deficient = full[:, np.arange(n) % max(n - 1, 1)] * (n > 1)
    for a, sign, layout in itertools.product((full, deficient), (1, -1), layouts):
        yield np.array(sign * a, order=layout)


def assert_right_on_every_route(qr, route_of, n, dtype):
    """`route_of` takes a matrix. The transposes have crossovers of their own."""

    def constant(*shape):
        return np.broadcast_to(np.ones((), dtype), shape)

    tall = [a for m in {n, *crossings(lambda m: route_of(constant(m, n)))} for a in variants(m, n, dtype)]
    wide = [a.T for m in crossings(lambda m: route_of(constant(n, m))) for a in variants(m, n, dtype)]
    for a in tall + wide:
        given = a.copy(order="K")
        assert_guarantee(a, *qr(given))
        assert np.array_equal(given, a)
