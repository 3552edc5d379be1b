import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrcqr

from ..support.guarantee import assert_same_gram
from ..support.matrices import HARD, M, conditioned, gaussian, hard
from ..support.routes import sums_in_double

ROUTES = {
    "default": {},
    "sparse": {"method": "mrcqr", "sketch": "sparse"},
    **{precision: {"method": "mrcqr", "precision": precision} for precision in ("half", "single", "double")},
}
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", HARD)
def test_hard_matrices(device, name, route):
    # By default, a short one would go to Householder QR.
    a = hard(name, M * device.stretch if route == "default" else device.rows)
    report = device.factor(a, **ROUTES[route])
    assert route == "default" or report.method == "mrcqr"


@pytest.mark.parametrize("method", ["auto", "mrcqr", "householder", "tsqr"])
@pytest.mark.parametrize(
    "shape", [(0, 0), (0, 3), (5, 0), (1, 1), (1, 6), (7, 1), (9, 9), (4, 30), (41, 40), (3000, 9)]
)
def test_every_shape(device, shape, method):
    device.factor(gaussian(*shape), method=method)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.backends("cpu", "cpu-avx2", "cpu-blas", "cuda")
def test_types_are_kept(device, no_iteration, route, dtype, order):
    m = 3601 if device.name == "cuda" else 7001 * device.stretch
    a = np.asarray(conditioned(m, 37, 0.1 / np.finfo(dtype).eps.item() ** 0.8, dtype), order=order)
    result = mrcqr.qr(device.put(a), **ROUTES[route])
    assert device.get(result.Q).dtype == device.get(result.R).dtype == dtype
    report = device.check(a, result)
    in_double = route == "default" and report.kernels == "fused" and sums_in_double(dtype)
    assert report.method == ("cholqr" if in_double else "mrcqr")


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("scale", [1e-35, 1e35])
def test_ends_of_the_single_range(device, dtype, scale):
    device.factor(conditioned(3000, 10, 1e3, dtype) * np.float32(scale), method="mrcqr")


def test_subnormal_entries_give_an_orthonormal_q(device):
    a = np.ldexp(np.round(gaussian(3000, 6) * 1000), -1074)
    q, r = map(device.get, mrcqr.qr(device.put(a), method="mrcqr"))
    assert np.abs(q.T @ q - np.eye(6)).max() < 1e-14
    assert np.abs(q @ np.ldexp(r, 1074) - np.ldexp(a, 1074)).max() < 1  # R is rounded to whole subnormal steps


@pytest.mark.thorough
def test_float32_gram_sum_over_four_million_rows(device):
    device.factor(np.random.default_rng(0).random((2**22, 4), np.float32) + np.float32(1), sketch="sparse")


@pytest.mark.parametrize("n", [130, 512])
@pytest.mark.backends("cpu", "cpu-avx2", "cpu-blas", "cuda")
@pytest.mark.thorough
def test_many_columns(device, n):
    assert device.factor(conditioned(6 * n + 1, n, 1e12), method="mrcqr").method == "mrcqr"


@pytest.mark.parametrize("route", ["default", "half"])
@pytest.mark.parametrize(
    "name", ["condition 1e0", "condition 1e12", "dependent columns", "zero columns", "column-major"]
)
def test_mode_r(device, name, route):
    assert_same_gram(hard(name), device.get(mrcqr.qr(device.put(hard(name)), mode="r", **ROUTES[route])))


@pytest.mark.backends("cpu", "cpu-avx2", "cpu-blas", "cuda")
@given(
    m=st.integers(1, 1500),
    n=st.integers(1, 70),
    digits=st.floats(0, 20),
    spread=st.integers(0, 12),
    dead=st.sets(st.integers(0, 69), max_size=3),
    dtype=st.sampled_from(DTYPES),
    order=st.sampled_from("CF"),
    route=st.sampled_from(list(ROUTES)),
    seed=st.integers(0, 2**32),
)
def test_any_matrix(device, m, n, digits, spread, dead, dtype, order, route, seed):
    a = conditioned(max(m, n), n, 10**digits, np.result_type(dtype, float), seed)[:m]
    a *= 10.0 ** np.random.default_rng(seed).integers(-spread, spread + 1, n)
    a[:, [j for j in dead if j < n]] = 0
    device.factor(np.asarray(a, dtype, order), seed=seed, **ROUTES[route])


@given(m=st.integers(60, 2000), n=st.integers(1, 30), dtype=st.sampled_from(DTYPES), seed=st.integers(0, 2**32))
def test_agrees_with_lapack_up_to_signs(device, m, n, dtype, seed):
    a = gaussian(m, n, dtype=dtype, seed=seed)
    q, r = map(device.get, mrcqr.qr(device.put(a), method="mrcqr"))
    expected_q, expected_r = np.linalg.qr(a)
    signs = np.sign(expected_r.diagonal().real)
    tolerance = 64 * np.finfo(dtype).eps
    assert np.abs(q - expected_q * signs).max() <= tolerance
    assert np.abs(r - signs[:, None] * expected_r).max() <= tolerance * np.abs(r).max()
