"""`ridge=`, and the statistics of a fit."""

import cProfile
import pickle
import pstats

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import mrcqr

from ..support.matrices import conditioned, dummies, gaussian, of_rank
from ..support.routes import functions_called


def by_stacking(a, b, ridge):
    """In double precision, with the heavier rows first."""
    n = a.shape[1]
    penalty = np.diag(np.sqrt(np.broadcast_to(ridge, n)))
    return np.linalg.lstsq(np.vstack([penalty, a]), np.concatenate([np.zeros((n, *b.shape[1:])), b]))[0]


def assert_close(found, wanted, tolerance):
    assert found.shape == wanted.shape and np.abs(found - wanted).max() <= tolerance * np.abs(wanted).max()


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize("sides", [(), (2,), (40,)])
@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize(("m", "n", "rank"), [(2500, 6, 6), (2500, 6, 3), (30, 5, 5), (6, 40, 6), (9, 12, 4)])
def test_a_ridge(device, m, n, rank, each, sides, dtype):
    dtype = np.dtype(dtype)
    a = (gaussian(m, rank, dtype=dtype) @ gaussian(rank, n, dtype=dtype, seed=1) / m**0.5).astype(dtype)
    b, ridge = gaussian(m, *sides, dtype=dtype, seed=2), np.arange(n) / n if each else 0.3
    x, residuals, found_rank, values = mrcqr.lstsq(device.put(a), device.put(b), ridge=ridge)
    wanted, tolerance = by_stacking(a, b, ridge), 2e4 * np.finfo(dtype).eps
    assert_close(device.get(x), wanted, tolerance)
    assert_close(device.get(residuals), np.atleast_1d((abs(a @ wanted - b) ** 2).sum(axis=0)), 10 * tolerance)
    assert_close(device.get(values), np.linalg.svd(a, compute_uv=False), tolerance)
    assert found_rank == rank and device.get(x).dtype == dtype


@pytest.mark.parametrize("shape", [(3000, 4), (40, 4), (3, 20)])
@pytest.mark.parametrize("ridge", [1e-300, 1e-30, 1e30, 1e200])
def test_a_ridge_of_any_size(shape, ridge):
    a, b = gaussian(*shape), gaussian(shape[0], seed=1)
    wanted = a.T @ b / ridge if ridge > 1 else np.linalg.lstsq(a, b)[0]
    assert_close(mrcqr.lstsq(a, b, ridge=ridge)[0], wanted, 1e-12)


@pytest.mark.parametrize("size", [1, 1e-40])
@pytest.mark.parametrize("m", [3, 20, 700])
def test_a_ridge_on_a_weighted_stack(device, m, size):
    a, b, w = gaussian(4, m, 5), gaussian(4, m, seed=1), abs(gaussian(4, m, seed=2))
    a[1, :, 0], w[2] = a[1, :, 1], w[2] * 1e-9
    x = device.get(mrcqr.lstsq(device.put(a), device.put(b), weights=device.put(w * size), ridge=size / 2)[0])
    for i, roots in enumerate(np.sqrt(w)):
        assert_close(x[i], by_stacking(a[i] * roots[:, None], b[i] * roots, 0.5), 1e-9)


def test_a_ridge_takes_no_further_factorization():
    a = conditioned(5000, 6, 1e6)
    with functions_called() as called:
        assert_close(mrcqr.lstsq(a, a[:, 0], ridge=1e-9)[0], by_stacking(a, a[:, 0], 1e-9), 1e-9)
    assert called.count("reduced") == 1


@pytest.mark.parametrize("ridge", [-1, np.nan, np.inf, [1, 2], 1j, "high", [[1, 1, 1]]])
def test_a_wrong_ridge(ridge):
    with pytest.raises(mrcqr.InputError, match="ridge"):
        mrcqr.lstsq(gaussian(9, 3), gaussian(9), ridge=ridge)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("m", [12, 2500])
def test_the_statistics_are_statsmodels(device, m, weighted):
    a = np.vander(np.linspace(1, 3, m), 4) * [1e-6, 1, 1e3, 1e6]
    b, w = a @ [1e6, 2, 0, 0] + gaussian(m), np.exp(gaussian(m, seed=1))
    fit = mrcqr.lstsq(device.put(a), device.put(b), weights=device.put(w) if weighted else None)
    theirs = sm.WLS(b, a, w if weighted else 1.0).fit(method="qr")
    for found in (fit, pickle.loads(pickle.dumps(fit)) if device.name == "cpu" else fit):
        assert np.allclose(found.standard_errors, theirs.bse, rtol=1e-9, atol=0)
        assert np.allclose(found.covariance, theirs.cov_params(), rtol=1e-9, atol=0)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("sides", [(), (3,), (40,)])
@pytest.mark.parametrize("stack", [(), (2, 2)])
def test_their_shapes_and_types(device, stack, sides, dtype):
    dtype = np.dtype(dtype)
    a, b = gaussian(*stack, 30, 4, dtype=dtype), gaussian(*stack, 30, *sides, dtype=dtype, seed=1)
    fit = mrcqr.lstsq(device.put(a), device.put(b))
    wanted = device.get(fit[1])[..., None, None] / 26 * np.linalg.inv(a.conj().mT @ a)[..., None, :, :]
    errors = np.sqrt(wanted.diagonal(0, -2, -1).real).mT
    assert_close(fit.covariance, wanted if sides else wanted[..., 0, :, :], 100 * np.finfo(dtype).eps)
    assert_close(fit.standard_errors, errors if sides else errors[..., 0], 100 * np.finfo(dtype).eps)
    assert (fit.covariance.dtype, fit.standard_errors.dtype) == (dtype, np.finfo(dtype).dtype)


@pytest.mark.parametrize("m", [20, 3000])
@pytest.mark.parametrize("sides", [1, 40])
@pytest.mark.parametrize(("of_a", "of_b"), [(1e-200, 1e-200), (1e200, 1e200), (1, 1e-200), (1e-250, 1)])
def test_at_the_ends_of_the_range(of_a, of_b, sides, m):
    a, b = gaussian(m, 3), gaussian(m, sides, seed=1)
    found = mrcqr.lstsq(a * of_a, b * of_b).standard_errors
    assert_close(found * (of_a / of_b), mrcqr.lstsq(a, b).standard_errors, 1e-13)


@pytest.mark.parametrize("stack", [(), (3,)])
@pytest.mark.parametrize("m", [20, 3000])
@pytest.mark.parametrize(("size", "weight"), [(1e-200, 1e-280), (1e-300, 1e-40), (1e200, 1e-320), (1e-200, 1e300)])
def test_under_weights_of_any_scale(size, weight, m, stack):
    a, b, w = gaussian(*stack, m, 3), gaussian(*stack, m, seed=1), 1.0 + np.arange(m) % 4
    found, wanted = mrcqr.lstsq(a * size, b * size, weights=w * weight), mrcqr.lstsq(a, b, weights=w)
    assert_close(found.standard_errors, wanted.standard_errors, 1e-13)
    assert_close(found.covariance, wanted.covariance, 1e-13)


def test_a_stacks_statistics_take_no_python_call_for_each_matrix():
    def calls(count):
        fit = mrcqr.lstsq(gaussian(count, 9, 3), gaussian(count, 9, seed=1))
        with cProfile.Profile() as profile:
            assert np.isfinite(fit.covariance).all() and np.isfinite(fit.standard_errors).all()
        return pstats.Stats(profile).total_calls

    assert calls(1000) < calls(10) + 100


def test_rows_of_weight_zero_do_not_count_and_the_weights_scale_does_not_matter():
    import dask.array

    a, b, w = gaussian(60, 3), gaussian(60, seed=1), np.arange(60) % 3
    wanted = sm.WLS(b[w > 0], a[w > 0], w[w > 0]).fit().bse
    for given in (a, scipy.sparse.csr_array(a), dask.array.from_array(a, (20, 3))):
        assert_close(mrcqr.lstsq(given, b, weights=w * 1e-200).standard_errors, wanted, 1e-13)
    stacked = mrcqr.lstsq(np.stack([a] * 3), np.stack([b] * 3), weights=[w, w + 1, np.arange(60) < 3]).standard_errors
    assert_close(stacked[:2], np.stack([wanted, sm.WLS(b, a, w + 1).fit().bse]), 1e-13)
    assert np.isnan(stacked[2]).all()


@pytest.mark.parametrize("name", ["covariance", "standard_errors"])
def test_statistics_that_would_mislead_are_refused(name):
    for a, options, cause in [
        (dummies(300, 5), {}, "rank is 4 of 5"),
        (gaussian(3, 5), {}, "rank is 3 of 5"),
        (gaussian(5, 5), {}, "no residual"),
        (gaussian(9, 5), {"ridge": 1}, "ridge"),
    ]:
        fit = mrcqr.lstsq(a, gaussian(len(a), seed=1), **options)
        with pytest.raises(mrcqr.InputError, match=cause):
            getattr(fit, name)
    found = getattr(mrcqr.lstsq(np.stack([gaussian(9, 3), of_rank(9, 3, 2)]), gaussian(2, 9), ridge=0), name)
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()


def test_rows_that_arrive_in_blocks():
    a, b, running = conditioned(9000, 5, 1e3), gaussian(9000, 2), mrcqr.RunningQR(5)
    for rows in np.split(np.arange(9000), 9):
        running.update(a[rows], b[rows])
    assert_close(running.lstsq().covariance, mrcqr.lstsq(a, b).covariance, 1e-11)
    assert_close(running.lstsq(ridge=1e-4)[0], by_stacking(a, b, 1e-4), 1e-11)
