import numpy as np
import pytest

import mrcqr

from ..support.jobs import JOBS, Kind
from ..support.matrices import conditioned, gaussian, of_rank
from ..support.memory import peak_bytes


@pytest.mark.parametrize(
    "options", [{}, {"method": "mrcqr", "sketch": "srtt"}, {"sketch": "sparse"}, {"method": "tsqr"}], ids=str
)
def test_on_every_route(device, options):
    for a in (conditioned(9000, 9, 1e3), of_rank(3000, 5, 3, np.complex64), np.asfortranarray(gaussian(1200, 70))):
        JOBS["weighted_lstsq"](Kind(device.put, device.get, device.get, **options), a)


@pytest.mark.parametrize(("m", "n", "sides"), [(20, 3, 1), (30, 40, 1), (200, 3, 70), (9000, 6, 70), (0, 2, 1)])
def test_whole_weights_repeat_rows(device, m, n, sides):
    a, b, counts = gaussian(m, n), gaussian(m, sides, seed=1), np.arange(m) % 3
    x = mrcqr.lstsq(device.put(a), device.put(b), weights=counts.tolist())[0]
    assert np.allclose(device.get(x), np.linalg.lstsq(a.repeat(counts, 0), b.repeat(counts, 0))[0])


def test_extreme_weights(device):
    a, x = gaussian(10_000, 10), gaussian(10, seed=1)
    b = (a.astype(np.longdouble) @ x).astype(float)
    for weights in (np.r_[[1e20] * 3, np.ones(9997)], np.full(10_000, 1e-300), np.full(10_000, 1e300)):
        found, _, rank, _ = mrcqr.lstsq(device.put(a), device.put(b), weights=device.put(weights))
        assert rank == 10 and abs(device.get(found) - x).max() < 1e-12
    assert mrcqr.lstsq(device.put(a), device.put(b), weights=np.zeros(10_000))[2] == 0


@pytest.mark.parametrize(
    ("dtype", "size", "weight"),
    [("f", 1, 1e-100), ("f", 1, 1e100), ("f", 1e-30, 1e-30), ("F", 1e30, 1e30), ("d", 1e-170, 1e-310)],
)
def test_the_scale_of_the_weights_does_not_change_x(device, dtype, size, weight):
    for m in (50, 3000):
        a, b, w = gaussian(m, 4, dtype=dtype), gaussian(m, seed=1, dtype=dtype), 1.0 + np.arange(m) % 7
        x, _, rank, s = mrcqr.lstsq(device.put(a * size), device.put(b * size), weights=device.put(w * weight))
        wanted = np.linalg.lstsq(a * w[:, None] ** 0.5, b * w**0.5)
        assert rank == 4 and np.allclose(device.get(x), wanted[0], rtol=0, atol=100 * np.finfo(dtype).eps)
        with np.errstate(all="ignore"):
            rounded = (wanted[3] * size * weight**0.5).astype(np.finfo(dtype).dtype)
        assert np.allclose(device.get(s), rounded, rtol=1e-5, atol=2 * np.finfo(dtype).smallest_subnormal)


def test_tiny_weights_scale_the_residuals(device):
    a, b = gaussian(3, 60, 2), gaussian(3, 60, seed=1)
    plain, light = (mrcqr.lstsq(device.put(a), device.put(b), weights=np.full(60, w)) for w in (1, 3e-101))
    assert np.allclose(device.get(light[1]) / 3e-101, device.get(plain[1]))


def test_each_member_may_have_weights_of_its_own_scale(device):
    a, b, w = gaussian(4, 60, 2) * 1e-200, gaussian(4, 60, seed=1) * 1e-200, gaussian(4, 60, seed=2) ** 2
    scales = np.array([[1e100], [1e-300], [1], [1e-30]])
    plain, scaled = (mrcqr.lstsq(device.put(a), device.put(b), weights=device.put(x)) for x in (w, w * scales))
    assert np.allclose(device.get(scaled[0]), device.get(plain[0]), rtol=1e-12, atol=0)
    assert np.allclose(device.get(scaled[3]), device.get(plain[3]) * np.sqrt(scales), rtol=1e-12, atol=0)


def test_a_column_that_only_light_rows_hold(device):
    a, w = gaussian(3000, 3, dtype=np.float32), np.r_[np.ones(2000), np.full(1000, 1e-95)]
    a[:2000, 2] = a[2000:, :2] = 0
    b = a @ np.float32([1, 2, 3])
    b[:2000] = 0
    x, _, rank, _ = mrcqr.lstsq(device.put(a), device.put(b), weights=w, scale=True)
    assert rank == 3 and np.allclose(device.get(x), [0, 0, 3], atol=1e-5)


def test_weights_that_overflow_the_rows_are_named(device):
    with pytest.raises(mrcqr.InputError, match="if the weights overflow it, scale them down"):
        mrcqr.lstsq(device.put(gaussian(50, 2) * 1e200), device.put(np.ones(50)), weights=np.full(50, 1e300))


def test_one_set_of_weights_for_a_whole_stack(device):
    a, b, w = gaussian(3, 40, 2), gaussian(3, 40, seed=1), np.arange(40.0)
    x = device.get(mrcqr.lstsq(device.put(a), device.put(b), weights=device.put(w[::-1].copy())[::-1])[0])
    assert np.allclose(x[2], mrcqr.lstsq(a[2], b[2], weights=w)[0])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2, 1], "holds -2"),
        ([1, np.nan, 1], "NaN"),
        ([1, np.inf, 1], "Inf"),
        ([1, 1], "shape"),
        ([1j, 1, 1], "real"),
    ],
)
def test_bad_weights(device, weights, message):
    with pytest.raises(mrcqr.InputError, match=f"weights.*{message}"):
        mrcqr.lstsq(device.put(gaussian(3, 2)), device.put(np.ones(3)), weights=device.put(np.array(weights)))


def test_there_is_no_weighted_copy():
    a = np.random.default_rng(0).random((2**19, 20))
    assert peak_bytes(lambda: mrcqr.lstsq(a, a[:, 0] ** 2, weights=a[:, 1])) < a.nbytes / 4
