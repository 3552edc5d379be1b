"""`ridge=` against the normal equations in high precision, on matrices whose dependences are exact."""

import mpmath
import numpy as np
import pytest
import scipy.linalg

import mrcqr

from ..support.matrices import conditioned, gaussian
from ..support.memory import peak_bytes


def exact(a, b, ridge):
    """No penalty counts as one that vanishes."""
    with mpmath.workdps(700):
        columns = [[mpmath.mpmathify(entry) for entry in column] for column in np.column_stack([a, b]).T.tolist()]
        products = mpmath.matrix([[mpmath.fdot(y, x, conjugate=True) for y in columns] for x in columns[:-1]])
        n = a.shape[1]
        penalty = mpmath.diag([value or mpmath.mpf("1e-450") for value in np.broadcast_to(ridge, n).tolist()])
        x = np.array([complex(entry) for entry in mpmath.lu_solve(products[:, :n] + penalty, products[:, n])])
    return x if a.dtype.kind == "c" else x.real


def by_each_route(a, b, **options):
    running = mrcqr.RunningQR(a.shape[1], a.dtype)
    for rows in np.array_split(np.arange(len(a)), 3):
        running.update(a[rows], b[rows])
    stacked = mrcqr.lstsq(np.stack([a] * 3), np.stack([b] * 3), **options)
    return [mrcqr.lstsq(a, b, **options)[0], stacked[0][1], running.lstsq(**options)[0]]


def error(x, wanted):
    return np.abs(x - wanted).max() / np.abs(wanted).max()


def whole_numbers(rng, *shape, most=100):
    return rng.integers(-most, most + 1, shape).astype(float)


KINDS = {
    "full rank": whole_numbers,
    "low rank": lambda rng, m, n: whole_numbers(rng, m, 3) @ whole_numbers(rng, 3, n, most=5),
    "repeats": lambda rng, m, n: whole_numbers(rng, m, 4)[:, np.arange(n) % 4],
    "dummies": lambda rng, m, n: np.column_stack([np.ones(m), np.eye(n - 1)[np.arange(m) % (n - 1)]]),
    "complex": lambda rng, m, n: (
        (whole_numbers(rng, m, 3) + 1j * whole_numbers(rng, m, 3)) @ (1j ** whole_numbers(rng, 3, n)).round()
    ),
}
PENALTIES = {
    "one for all": lambda rng, n: np.ones(n),
    "graded": lambda rng, n: 10 ** rng.uniform(-20, 20, n),
    "some free": lambda rng, n: (np.arange(n) % 3 == 2) * 1.0,
    "one huge": lambda rng, n: np.where(np.arange(n) == 1, 1e30, 1),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(60, 6), (5, 9), (2, 11)], ids=str)
def test_of_any_weight_on_columns_of_any_size(shape, kind, penalty):
    rng = np.random.default_rng(0)
    for weight, grading in [(1e-200, 0), (1e-15, 0), (1, 0), (1e100, 0), (1e-60, 60), (1e-8, 10)]:
        a = KINDS[kind](rng, *shape) * 2.0 ** rng.integers(-grading, grading + 1, shape[1])
        b, ridge = whole_numbers(rng, len(a)).astype(a.dtype), weight * PENALTIES[penalty](rng, shape[1])
        wanted, norms = exact(a, b, ridge), np.linalg.norm(a, axis=0)
        for x in by_each_route(a, b, ridge=ridge, scale=True):
            assert error(x, wanted) < 1e-12 and error(x * norms, wanted * norms) < 1e-12


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("ridge", [1e-12, 1e-20, 1e-300])
def test_it_tends_to_the_fit_of_least_norm(ridge, scale, dtype):
    a = KINDS["dummies"](None, 40_000, 5).astype(dtype)
    b = (a @ np.arange(5) + gaussian(len(a))).astype(dtype)
    for x in by_each_route(a, b, ridge=ridge, scale=scale):
        assert error(x, np.linalg.lstsq(a, b)[0]) < 200 * np.finfo(dtype).eps


@pytest.mark.parametrize("ridge", [1e-6, 1e-3, 1, 1e12])
def test_large_repeated_columns_share_their_coefficient(ridge):
    rng = np.random.default_rng(0)
    seconds, v = np.round(1.7e9 + rng.uniform(0, 3e7, 3000)), gaussian(3000)
    a, b = np.column_stack([np.ones(3000), seconds, seconds, v]), 2 * v + 1e-7 * seconds + gaussian(3000, seed=1)
    wanted = exact(a, b, ridge)
    for x in by_each_route(a, b, ridge=ridge, scale=True):
        assert np.allclose(x, wanted, rtol=1e-7, atol=0)


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("rcond", [None, 1e-4])
@pytest.mark.parametrize("huge", [1e12, 1e40, 1e300])
def test_a_huge_penalty_holds_only_its_own_column(huge, rcond, scale):
    a, b, ridge = gaussian(50, 4), gaussian(50, seed=1), [0, huge, 0, 1]
    for x in by_each_route(a, b, ridge=ridge, rcond=rcond, scale=scale):
        assert np.allclose(x, exact(a, b, ridge), rtol=1e-12, atol=0)


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("shape", [(200, 8), (8, 12)], ids=str)
def test_rcond_cuts_off_only_what_the_penalty_does_not_lift(shape, scale):
    a, b = conditioned(max(shape), 8, 1e7), gaussian(shape[0], seed=1)
    a = (a if shape[0] > shape[1] else a.T) / np.linalg.norm(a, 2)
    for x in by_each_route(a, b, ridge=1e-4, rcond=3e-4, scale=scale):
        assert error(x, exact(a, b, 1e-4)) < 1e-10
    for x in by_each_route(a, b, ridge=1e-40, rcond=3e-4, scale=scale):
        assert error(a @ x, a @ mrcqr.lstsq(a, b, 3e-4, scale=scale)[0]) < 1e-8


@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize(("dtype", "tolerance"), [("d", 2e-10), ("f", 1e-6)])
@pytest.mark.parametrize("shape", [(100, 24), (16, 24)], ids=str)
def test_an_ill_posed_problem_keeps_its_smallest_singular_values(shape, dtype, tolerance, free):
    a = scipy.linalg.hilbert(100)[: shape[0], : shape[1]].astype(dtype)
    b, ridge = (a.sum(axis=1) + gaussian(len(a)) / 100).astype(dtype), np.r_[[0] * free, [1e-8] * (24 - free)]
    for x in by_each_route(a, b, ridge=ridge):
        assert error(x, exact(a, b, ridge)) < tolerance


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_wide_matrix_takes_memory_in_proportion(penalty):
    a, b, ridge = gaussian(20, 2000), gaussian(20, seed=1), PENALTIES[penalty](np.random.default_rng(0), 2000)
    ridge[:3] = 0
    x = mrcqr.lstsq(a, b, ridge=ridge)[0]
    assert np.allclose(a.T @ (b - a @ x), ridge * x)
    assert peak_bytes(lambda: mrcqr.lstsq(a, b, ridge=ridge)) < 20 * a.nbytes


@pytest.mark.parametrize("shape", [(30, 5), (3, 9)], ids=str)
@pytest.mark.parametrize(
    ("size", "ridge"), [(2.0**-700, 1), (2.0**700, 1e-300), (2.0**-400, 1e-300), (2.0**400, 1e300)]
)
def test_at_the_ends_of_the_range(size, ridge, shape):
    rng = np.random.default_rng(0)
    a, b = KINDS["repeats"](rng, *shape), whole_numbers(rng, shape[0])
    scaled = mpmath.mpf(ridge) / mpmath.mpf(size) ** 2
    wanted = a.T @ b * size / ridge if scaled > 1e40 else exact(a, b, float(scaled)) / size
    for x in by_each_route(a * size, b, ridge=ridge):
        assert error(x, wanted) < 1e-13
