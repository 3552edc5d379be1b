import warnings

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import mrcqr

from ..support.matrices import conditioned, dummies, gaussian, of_rank, with_singular_values
from ..support.routes import functions_called


def solve(device, a, b, *arguments, **options):
    x, residuals, rank, values = mrcqr.lstsq(device.put(a), device.put(b), *arguments, **options)
    return device.get(x), device.get(residuals), rank, device.get(values)


def assert_like_numpy(found, expected, tolerance):
    assert found[2] == expected[2]
    for ours, theirs in zip(found[:2] + found[3:], expected[:2] + expected[3:], strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert np.abs(ours - theirs).max(initial=0) <= tolerance * np.abs(theirs).max(initial=0)


@given(
    m=st.sampled_from([1, 3, 12, 200, 2500]),
    n=st.integers(1, 12),
    sides=st.sampled_from([(), (1,), (3,), (70,)]),
    types=st.tuples(*[st.sampled_from([np.float32, np.float64, np.complex128])] * 2),
    seed=st.integers(0, 999),
)
def test_returns_what_numpy_returns(device, m, n, sides, types, seed):
    a, b = gaussian(m, n, dtype=types[0], seed=seed), gaussian(m, *sides, dtype=types[1], seed=seed + 1)
    found = solve(device, a, b)
    assert_like_numpy(found, np.linalg.lstsq(a, b), 200 * np.linalg.cond(a) ** 2 * np.finfo(found[0].dtype).eps)


@pytest.mark.parametrize(("m", "n", "k"), [(0, 3, 2), (4, 0, 2), (4, 3, 0)])
def test_empty_problems(device, m, n, k):
    a, b = gaussian(m, n), gaussian(m, k)
    assert_like_numpy(solve(device, a, b), np.linalg.lstsq(a, b), 1e-14)


@pytest.mark.parametrize(
    "a",
    [
        dummies(5000, 7),
        of_rank(5000, 9, 4, complex),
        gaussian(5000, 4)[:, [0, 1, 0, 2]] * [1, 0, 100, 1],
        np.zeros((9, 2)),
    ],
    ids=["dummies", "complex", "scaled copy", "zeros"],
)
def test_rank_deficient_problems_get_the_least_norm(device, a):
    b = gaussian(len(a), 2, dtype=a.dtype, seed=5) + a[:, -1:]
    assert_like_numpy(solve(device, a, b), np.linalg.lstsq(a, b), 1e-12)


def test_rcond(device):
    a, b = conditioned(3000, 9, 1e8), gaussian(3000)
    assert [solve(device, a, b, rcond)[2] for rcond in (None, -1, 0, 3e-5, 2)] == [9, 9, 9, 5, 0]


def test_a_tiled_block_of_rank_2(device):
    a = np.tile(np.arange(1, 10, dtype=np.float32).reshape(3, 3), (10_000, 1))
    b = np.tile(np.float32([1, 3, 4]), 10_000)
    assert_like_numpy(solve(device, a, b), np.linalg.lstsq(a, b), 1e-5)
    assert mrcqr.pivoted_qr(device.put(a)).report.rank == 2


@pytest.mark.thorough
def test_the_tolerance_does_not_grow_with_the_rows(device):
    a = conditioned(500_000, 10, 1e3, np.float32)
    x, _, rank, _ = solve(device, a, a.sum(axis=1), sketch="sparse")
    assert rank == 10 and np.abs(x - 1).max() < 1e-3
    assert mrcqr.pivoted_qr(device.put(a), sketch="sparse").report.rank == 10


def test_large_integers_in_small_steps(device):
    t = 4_000_000_000 + 200 * np.arange(1000)
    a = np.column_stack([t, np.ones(1000, int)])
    x, _, rank, _ = solve(device, a, 3 * (t - t[0]) + 7)
    assert rank == 2 and x == pytest.approx([3, 7 - 3 * t[0]], rel=1e-11)
    assert mrcqr.pivoted_qr(device.put(a)).report.rank == 2


@pytest.mark.thorough
def test_many_right_hand_sides_in_float32(device):
    rng = np.random.default_rng(0)
    a = np.column_stack([rng.random(600_000, np.float32), np.ones(600_000, np.float32)])
    b = a @ rng.random((2, 24), np.float32) + rng.random((600_000, 24), np.float32)
    expected = np.linalg.solve(a.T.astype(float) @ a, a.T.astype(float) @ b)
    assert np.abs(solve(device, a, b, sketch="sparse")[0] - expected).max() < 1e-5


@pytest.mark.parametrize("degree", [5, 10])
def test_polynomial_fits_are_within_a_digit_of_householder(device, degree):
    a = np.tile(np.vander(np.arange(21.0), degree + 1, True), (500, 1))
    b = a.sum(axis=1)
    q, r = scipy.linalg.qr(a, mode="economic")
    reference = np.abs(scipy.linalg.solve_triangular(r, q.T @ b) - 1).max()
    assert np.abs(solve(device, a, b, scale=True)[0] - 1).max() <= 10 * reference


def test_mistakes(device):
    a, b = gaussian(30, 3), gaussian(30)
    for message, arguments in [
        (r"shape \(30,\) or \(30, k\)", (a, b[:-1])),
        (r"must have shape \(1, 30\)", (a[None], b)),
        (r"^b holds NaN or Inf, first in column 0", (a, b * np.nan)),
        ("rcond must be", (a, b, "warn")),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            solve(device, *arguments)


def misfit(a, x, b):
    return float(np.linalg.norm(a.astype(np.longdouble) @ x - b))


@pytest.mark.parametrize("m", [300, 20_000])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6, 1e9, 1e150])
@pytest.mark.parametrize("multiple", [1, 3, 0.1])
def test_dependent_columns_in_large_units(device, multiple, unit, m):
    rng = np.random.default_rng(0)
    seconds, v = np.round(1.7e9 + rng.uniform(0, 3e7, m)), rng.normal(size=m)
    b = 3 + 2 * v + 1e-7 * (seconds - 1.7e9) + 0.01 * rng.normal(size=m)
    reduced = np.column_stack([np.ones(m), seconds - 1.7e9, v])
    a = np.column_stack([np.ones(m), seconds * unit, seconds * unit * multiple, v])
    x, _, rank, _ = solve(device, a, b, scale=True)
    assert rank == 3 and misfit(a, x, b) == pytest.approx(misfit(reduced, np.linalg.lstsq(reduced, b)[0], b), rel=1e-8)
    assert x[2] == pytest.approx(multiple * x[1], rel=1e-6), "the least norm, which does not conflict here"


def test_the_residual_wins_where_the_least_norm_would_cancel(device):
    t = np.random.default_rng(0).integers(2**49, 2**50, 5000) * 4.0
    a, b = np.column_stack([t, t + 2**12, np.ones(5000)]), 5 + 1e-6 * gaussian(5000)
    x, _, rank, _ = solve(device, a, b, scale=True)
    assert rank == 2 and misfit(a, x, b) <= 1.0001 * np.linalg.norm(b - 5)


@given(seed=st.integers(0, 2**32), m=st.sampled_from([4, 40, 2500]), rank=st.integers(1, 6), spread=st.integers(0, 100))
def test_any_dependence_in_any_units_gives_a_minimiser(device, seed, m, rank, spread):
    rng = np.random.default_rng(seed)
    free = rng.normal(size=(m, rank))
    mixed = np.column_stack([free, free @ rng.integers(-2, 3, (rank, 3))])[:, rng.permutation(rank + 3)]
    a, b = mixed * 10.0 ** rng.uniform(-spread, spread, rank + 3), rng.normal(size=m)
    x = solve(device, a, b, scale=True)[0]
    assert misfit(a, x, b) <= misfit(free, np.linalg.lstsq(free, b)[0], b) * (1 + 1e-7) + 1e-11


@pytest.mark.parametrize("m", [240, 4800])
def test_a_column_of_rounding_noise(device, m):
    t = np.arange(m) % 240
    a = np.column_stack([np.ones(m)] + [f(np.pi * k * t / 6) for k in range(1, 7) for f in (np.cos, np.sin)])
    b = 10 + 3 * np.cos(np.pi * t / 6) + gaussian(m)
    with pytest.warns(mrcqr.RankWarning, match=r"column 12 of a.*scale=True.*scale=False") as said:
        default = solve(device, a, b)
    assert said[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert default[2] == 13 and np.array_equal(default[0], solve(device, a, b, scale=True)[0])
        assert_like_numpy(solve(device, a, b, scale=False), np.linalg.lstsq(a, b), 1e-12)
        a[:, 12] = 1e-20 * a[:, 1]  # small, but it adds nothing to the fit
        assert solve(device, a, b)[2] == 12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rcond", [None, -1, 3e-3])
def test_unscaled_is_numpys_rule(device, rcond, dtype):
    a, b = gaussian(3000, 5, dtype=dtype) * dtype([1, 1e-2, 1e-5, 1e-14, 1e-20]), gaussian(3000, dtype=dtype, seed=1)
    expected = np.linalg.lstsq(a, b, rcond)
    x, _, rank, _ = solve(device, a, b, rcond, scale=False)
    assert rank == expected[2] and misfit(a, x, b) == pytest.approx(misfit(a, expected[0], b), rel=1e-5)


def test_a_negative_rcond_means_eps(device):
    a = with_singular_values(300, [1, 1, 16 * np.finfo(float).eps])
    assert [solve(device, a, gaussian(300), rcond)[2] for rcond in (None, -1)] == [2, 3]


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("m", [50, 20_000])
def test_a_zero_cutoff_keeps_no_zero_column_and_no_perturbation(device, m, scale):
    a, b = gaussian(m, 5) * [1, 0, 1, 1, 1], gaussian(m, seed=1)
    assert_like_numpy(solve(device, a, b, 0, scale=scale), np.linalg.lstsq(a, b), 1e-12)
    if m > 50:
        a[:, 1] = a[:, 0]
        assert_like_numpy(solve(device, a, b, 0, scale=scale), np.linalg.lstsq(a, b), 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("m", [500, 5000])
@pytest.mark.parametrize("condition", [1e5, 6e5, 2e6])
def test_single_precision_keeps_real_directions(device, condition, m, dtype):
    a = with_singular_values(m, np.geomspace(1, 1 / condition, 5), dtype)
    b = a @ np.ones(5, dtype)
    x, _, rank, values = solve(device, a, b)
    expected = np.linalg.lstsq(a.astype(complex), b.astype(complex))
    assert rank == 5 and x.dtype == dtype and values.dtype == np.float32
    assert np.abs(x - expected[0]).max() < 1e-2 and values[-1] == pytest.approx(expected[3][-1], rel=0.05)
    assert mrcqr.pivoted_qr(device.put(a)).report.rank == 5


@pytest.mark.parametrize("where", [np.s_[:3], np.s_[-3:], np.s_[5::400]])
@pytest.mark.parametrize(("m", "weight"), [(1000, 1e10), (10_000, 1e5), (10_000, 1e10), (10_000, 1e13)])
def test_heavily_weighted_rows(device, m, weight, where):
    a, x = gaussian(m, 30), gaussian(30, 2, seed=1)
    a[where] *= weight
    assert np.abs(solve(device, a, (a.astype(np.longdouble) @ x).astype(float))[0] - x).max() < 1e-13


def test_refinement_is_taken_only_where_it_gains(device):
    easy, hard = gaussian(5000, 6), conditioned(5000, 6, 1e10)
    for a, b in [(easy, easy.sum(axis=1)), (easy, gaussian(5000, seed=1)), (hard, gaussian(5000, seed=1))]:
        with functions_called() as called:
            solve(device, a, b)
        assert called.count("reduced") == 1


@pytest.mark.parametrize(("sides", "column"), [(4, 3), (100, 77)])
def test_what_is_not_finite_is_named_in_its_own_argument(device, sides, column):
    a, b = gaussian(500, 2), gaussian(500, sides)
    b[7, column] = np.nan
    with pytest.raises(mrcqr.InputError, match=f"^b holds NaN or Inf, first in column {column};"):
        solve(device, a, b)
    b[:, column] = 1e308
    with pytest.raises(mrcqr.InputError, match=f"^column {column} of b has a norm that overflows"):
        solve(device, a, b)
    a[0, 1] = np.inf
    with pytest.raises(mrcqr.InputError, match=r"^a holds NaN or Inf, first in column 1;"):
        solve(device, a, b)
    with pytest.raises(mrcqr.InputTypeError, match="scale must be"):
        solve(device, a, b, scale="no")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize(("m", "n", "sides"), [(20, 300, 1), (20, 50, 90), (40, 2, 3000), (40, 40, 50), (2100, 3, 40)])
@pytest.mark.parametrize("deficient", [False, True])
def test_wide_matrices_and_many_right_hand_sides(device, deficient, m, n, sides, dtype):
    a, b = gaussian(m, n, dtype=dtype), gaussian(m, sides, dtype=dtype, seed=1)
    if deficient:
        a[-1], a[:, -1] = a[0], 0
    assert_like_numpy(solve(device, a, b), np.linalg.lstsq(a, b), 3000 * np.finfo(dtype).eps)
