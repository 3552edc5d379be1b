"""The arguments that people bring from SciPy, NumPy and scikit-learn."""

import ml_dtypes
import numpy as np
import pytest
import scipy.linalg

import mrcqr

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned, gaussian
from ..support.memory import peak_bytes

pytestmark = pytest.mark.backends("cpu", "cuda")
A = conditioned(9000, 9, 1e5)


def test_scipys_qr(device):
    a = device.put(A)
    device.check(A, mrcqr.qr(a, mode="economic", check_finite=False, overwrite_a=False))
    _, wanted, order = scipy.linalg.qr(A, mode="economic", pivoting=True)
    q, r, p = map(device.get, mrcqr.qr(a, mode="economic", pivoting=True, check_finite=True))
    assert_guarantee(A[:, order], q, r)
    for result in (mrcqr.qr(a, "r", pivoting=True), mrcqr.pivoted_qr(a, mode="r", overwrite_a=True)):
        r, p = map(device.get, result)
        assert np.allclose(abs(r), abs(wanted)) and (p == order).all() and (result.Q, result.report.rank) == (None, 9)
    with pytest.raises(mrcqr.InputError, match="NaN"):
        mrcqr.qr(device.put(A * np.nan), check_finite=False)
    with pytest.raises(mrcqr.InputError, match="do not go with pivoting"):
        mrcqr.qr(a, pivoting=True, check=False)


@pytest.mark.parametrize("shape", [(9, 3), (3, 9), (9000, 9), (0, 2)])
def test_numpys_svd(device, shape):
    a = gaussian(*shape)
    wanted = np.linalg.svd(a, compute_uv=False)
    assert np.allclose(device.get(mrcqr.svd(device.put(a), full_matrices=False).S), wanted)
    assert np.allclose(device.get(mrcqr.svd(device.put(a), True, False, check_finite=False)), wanted)
    with pytest.raises(mrcqr.InputError, match=r"mrcqr\.linalg\.svd"):
        mrcqr.svd(device.put(a), full_matrices=True)


def test_what_is_not_asked_for_is_not_formed():
    a = np.random.default_rng(0).random((2**19, 20))
    for call in (lambda: mrcqr.svd(a, compute_uv=False), lambda: mrcqr.pivoted_qr(a, mode="r")):
        assert peak_bytes(call) < a.nbytes / 4


@pytest.mark.parametrize("dtype", [float, complex])
def test_singular_vectors_have_a_sign_that_no_seed_changes(device, dtype):
    # Each right singular vector has four entries of one size, so rounding alone would decide which is the largest.
    a = (conditioned(9000, 4, 1, dtype) * [8, 4, 2, 1] @ scipy.linalg.hadamard(4)).astype(dtype)
    calls = [
        *(lambda x, seed=seed: mrcqr.svd(x, method="mrcqr", seed=seed) for seed in range(3)),
        *(lambda x, seed=seed: mrcqr.randomized_svd(x, 4, seed=seed) for seed in range(3)),
        lambda x: mrcqr.svd(x, method="householder"),
    ]
    for call in calls:
        u, s, vh = map(device.get, call(device.put(a)))
        assert np.allclose(vh, scipy.linalg.hadamard(4) / 2) and np.allclose(u * s @ vh, a)
    vh = mrcqr.svd(gaussian(9, 5, dtype=dtype)).Vh
    assert np.allclose(vh[np.arange(5), abs(vh).argmax(axis=1)], abs(vh).max(axis=1))


def test_seeds():
    def bits(seed):
        return mrcqr.qr(A, method="mrcqr", seed=seed).Q.tobytes()

    state, before = np.random.RandomState(3), np.random.get_state()[1].copy()
    assert bits(state) == bits(np.random.RandomState(3)) != bits(state)
    assert bits(None) != bits(None) and (np.random.get_state()[1] == before).all()
    assert mrcqr.randomized_svd(A, 2, seed=None).S.shape == (2,) and mrcqr.estimate_condition(A, seed=state) > 1e4


@pytest.mark.parametrize("with_plan", [False, True])
def test_orthogonalizing_a_vector(device, with_plan):
    basis, v = np.linalg.qr(A)[0], gaussian(9000, seed=5)
    with device.plan((9000, 1)) as plan:
        for known in (basis, basis[:, 0], None):
            given = None if known is None else device.put(known)
            q, r, c = map(device.get, mrcqr.orthogonalize(device.put(v), given, plan=plan if with_plan else None))
            columns = np.zeros((9000, 0)) if known is None else known.reshape(9000, -1)
            assert (q.shape, r.shape, c.shape) == ((9000,), (), columns.shape[1:])
            assert np.allclose(columns @ c + q * r, v) and np.allclose(columns.T @ q, 0) and np.isclose(q @ q, 1)


@pytest.mark.backends("cpu", "cpu-blas", "cuda")
@pytest.mark.parametrize("half", [np.float16, ml_dtypes.bfloat16])
@pytest.mark.parametrize("shape", [(9000, 9), (30, 4), (3, 30, 4), (4, 30)])
def test_half_types_are_factored_in_float32(device, half, shape):
    a = (gaussian(*shape) * 10_000).astype(half)  # squares far beyond float16
    single = a.astype(np.float32)
    for options in ({}, {"method": "mrcqr", "sketch": "srtt"}, {"method": "tsqr"}, {"method": "mrcqr"}):
        q, r = map(device.get, mrcqr.qr(device.put(a), **options))
        assert q.dtype == r.dtype == np.float32
        for index in np.ndindex(shape[:-2]):
            assert_guarantee(single[index], q[index], r[index])
    if len(shape) == 2:
        wanted = np.linalg.svd(single, compute_uv=False)
        for values in (mrcqr.svd(device.put(a)).S, mrcqr.lstsq(device.put(a), device.put(a[:, 0]))[3]):
            assert np.allclose(device.get(values), wanted, rtol=1e-5)
        assert mrcqr.pivoted_qr(device.put(a)).report.rank == min(shape)


@pytest.mark.parametrize("half", [np.float16, ml_dtypes.bfloat16])
def test_half_types_are_read_a_panel_at_a_time(half):
    a = np.random.default_rng(0).random((2**20, 20), np.float32).astype(half)
    assert peak_bytes(lambda: mrcqr.qr(a, mode="r")) < a.nbytes / 4
