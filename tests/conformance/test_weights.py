import numpy as np
import pytest

import mrcqr

from ..jobs import JOBS, Kind
from ..matrices import conditioned, gaussian, of_rank
from ..memory import peak_bytes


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
