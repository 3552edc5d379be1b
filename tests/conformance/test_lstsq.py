import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import mrcqr

from ..matrices import conditioned, dummies, gaussian, of_rank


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
    assert np.abs(solve(device, a, b)[0] - 1).max() <= 10 * reference


def test_mistakes(device):
    a, b = gaussian(30, 3), gaussian(30)
    for message, arguments in [
        (r"shape \(30,\) or \(30, k\)", (a, b[:-1])),
        ("single matrix", (a[None], b)),
        (r"\[a b\] holds NaN or Inf, first in column 3", (a, b * np.nan)),
        ("rcond must be", (a, b, "warn")),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            solve(device, *arguments)
