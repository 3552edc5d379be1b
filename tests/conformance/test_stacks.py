import numpy as np
import pytest

import mrcqr

from ..support.guarantee import adjoint, assert_guarantee, assert_same_gram
from ..support.matrices import conditioned, gaussian


def check_members(device, a, result):
    q, r = map(device.get, result)
    assert q.shape[:-2] == r.shape[:-2] == a.shape[:-2]
    for index in np.ndindex(a.shape[:-2]):
        assert_guarantee(a[index], q[index], r[index])


@pytest.mark.parametrize("dtype", [np.float32, np.complex128, int])
@pytest.mark.parametrize("shape", [(3, 50, 4), (2, 3, 7, 7), (2, 3, 9), (0, 5, 2), (2, 0, 3), (1, 600, 5)])
@pytest.mark.parametrize("method", ["auto", "mrcqr"])
def test_stacks(device, method, shape, dtype):
    a = (10 * gaussian(*shape, dtype=np.result_type(dtype, np.float32))).astype(dtype)
    check_members(device, a, mrcqr.qr(device.put(a), method=method))


@pytest.mark.parametrize("method", ["auto", "mrcqr"])
def test_a_hard_member_does_not_spoil_the_others(device, method):
    a = gaussian(5, 500, 6)
    a[1], a[2, :, 3], a[3] = 0, a[2, :, 0], conditioned(500, 6, 1e12) * 1e295
    on_device = device.put(a)
    with mrcqr.Plan.like(on_device, method=method) as plan:
        result = plan.factor(on_device, out=(on_device, None))
    check_members(device, a, result)
    assert result.report.condition > 1e11


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(512, 9), (40, 40), (7, 12), (1, 1)])
@pytest.mark.backends("cpu", "cpu-avx2", "cpu-blas", "cuda")
def test_small_members_of_every_kind(device, shape, dtype):
    m, n = shape
    tiny = np.finfo(dtype).tiny
    normal = gaussian(m, n)
    members = [normal, 0 * normal, 0 * normal + 0.37, -np.eye(m, n), normal[:, np.arange(n) % 2], np.triu(normal)]
    members += [normal * 1e6 * tiny, normal * np.logspace(-18, 18, n), normal * np.logspace(0, -25, m)[:, None]]
    members += [conditioned(max(shape), n, 10.0**k)[:m] for k in range(1, 20, 2)]
    a = np.array(members, dtype)
    check_members(device, a, mrcqr.qr(device.put(a), overwrite_a=True))


def test_leading_axes_that_do_not_merge_and_mode_r(device):
    a = gaussian(3, 4, 30, 3)
    check_members(device, a[:, :2], mrcqr.qr(device.put(a)[:, :2]))
    assert_same_gram(a[2, 1], device.get(mrcqr.qr(device.put(a), mode="r"))[2, 1])


@pytest.mark.parametrize("method", ["auto", "mrcqr"])
def test_nan_in_the_last_member_is_named_before_the_first_is_written(device, method):
    a = gaussian(4, 200, 3)
    a[3, 5, 1] = np.nan
    on_device = device.put(a)
    with pytest.raises(mrcqr.InputError, match=r"member \[3\].*NaN"):
        mrcqr.qr(on_device, overwrite_a=True, method=method)
    assert np.array_equal(device.get(on_device), a, equal_nan=True)
    with pytest.raises(mrcqr.AccuracyError, match=r"member \[3\]"):
        mrcqr.qr(on_device, method=method, check=False).verify()


@pytest.mark.backends("cpu", "cuda")
def test_ten_thousand_members(device):
    count = 10_000 if device.name == "cpu" else 100  # the stand-ins are slow
    a = np.random.default_rng(0).random((count, 256, 32), np.float32)
    q, r = map(device.get, mrcqr.qr(device.put(a)))
    limit = 64 * np.finfo(np.float32).eps
    assert np.abs(adjoint(q) @ q - np.eye(32, dtype=np.float32)).max() < limit / 4 and np.abs(q @ r - a).max() < limit
    assert not np.tril(r, -1).any() and (r.diagonal(0, 1, 2) >= 0).all()


def test_a_failure_in_place_says_which_members_were_overwritten(device):
    a = gaussian(2, 2, 400, 4)
    a[1, 0] = conditioned(400, 4, 1e6)
    on_device = device.put(a)
    with pytest.raises(
        mrcqr.AccuracyError, match=r"member \[1, 0\].*Members \[0, 0\] to \[0, 1\] are already overwritten"
    ):
        mrcqr.qr(on_device, method="cholqr", overwrite_a=True)
    after = device.get(on_device)
    assert np.array_equal(after[1], a[1]) and np.allclose(adjoint(after[0]) @ after[0], np.eye(4))
    with pytest.raises(mrcqr.AccuracyError, match="No other member"):
        mrcqr.qr(on_device[1], method="cholqr", overwrite_a=True)


def test_one_huge_entry_in_single_precision(device):
    a = gaussian(30, 3, 3, dtype=np.float32)
    a[7, 1, 1], a[9] = 1e22, a[9] * 1e36
    check_members(device, a, mrcqr.qr(device.put(a)))
