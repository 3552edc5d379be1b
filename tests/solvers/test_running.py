import copy
import pickle
from functools import reduce

import numpy as np
import pytest

import mrcqr
from mrcqr import RunningQR

from ..support.guarantee import assert_same_gram
from ..support.matrices import conditioned, dummies, gaussian, hard

EPS = np.finfo(float).eps


@pytest.fixture(autouse=True, params=["usual buffer", "small buffer"])
def buffer_size(request, monkeypatch):
    if request.param == "small buffer":
        monkeypatch.setattr("mrcqr.solvers.running.block_rows", lambda n, sides: 4096)


def fed(a, b=None, edges=(0, 1, 1, 3, 50, 5000, 5001), **options):
    running = RunningQR(a.shape[1], **options)
    for rows in np.split(np.arange(len(a)), edges):
        running.update(a[rows], None if b is None else b[rows])
    return running


@pytest.mark.parametrize(
    "name",
    [
        "condition 1e16",
        "top rows",
        "rows fading away",
        "zero columns",
        "dummy variables",
        "all ones",
        "all zeros",
        "Kahan",
    ],
)
def test_r_is_that_of_all_rows(name):
    assert_same_gram(hard(name), fed(hard(name)).R)
    assert_same_gram(hard(name), fed(hard(name), edges=range(0, 8192, 7)).R)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_scales(scale):
    a = conditioned(6000, 5, 100)
    assert np.allclose(fed(a * scale).R / scale, mrcqr.qr(a, mode="r"))


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("sides", [(), (3,)])
def test_lstsq_is_that_of_all_rows(dtype, sides):
    for a in (gaussian(9000, 6, dtype=dtype), dummies(9000, 6).astype(dtype), gaussian(4, 6, dtype=dtype)):
        b = gaussian(len(a), *sides, dtype=dtype, seed=1)
        running = fed(a, b, dtype=dtype)
        assert running.count == len(a) and running.R.shape == (min(a.shape), 6) and running.R.dtype == a.dtype
        for ours, whole in zip(running.lstsq(), mrcqr.lstsq(a, b), strict=True):
            assert type(ours) is type(whole) and np.shape(ours) == np.shape(whole)
            assert np.allclose(ours, whole, rtol=1e4 * np.finfo(dtype).eps, atol=1e3 * np.finfo(dtype).eps)


def gram_error(r, a, repeats=1):
    r, a = r.astype(np.longdouble), a.astype(np.longdouble)
    gram = repeats * a.T @ a
    return float(abs((r.T @ r - gram) / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))).max() / EPS)


def test_the_error_does_not_grow_with_a_hundred_thousand_blocks():
    block = np.c_[conditioned(3, 3, 1e6), [0.1, 0.7, 0.3]]
    running = RunningQR(4)
    for count in range(1, 100_001):
        running.update(block)  # the same each time, so that rounding errors line up
        if count in (10, 1000, 100_000):
            assert gram_error(running.R, block, count) < 16


def test_nor_with_the_depth_of_merging():
    a = dummies(5000, 5) * 0.7
    running = fed(a, a @ np.arange(5.0))
    for _ in range(20):  # a million blocks
        running.merge(running)
    assert gram_error(running.R, a, 2**20) < 32 and running.lstsq()[2] == 4 and running.count == 5000 * 2**20
    assert len(pickle.dumps(running)) < 300_000


def test_merging_pickled_parts():
    a, b = conditioned(30_000, 7, 1e4), gaussian(30_000, seed=4)
    parts = [pickle.loads(pickle.dumps(fed(a[i::5], b[i::5]))) for i in range(5)]
    before = parts[1].R
    total = reduce(RunningQR.merge, [RunningQR(7), *parts, pickle.loads(pickle.dumps(RunningQR(7)))])
    assert np.allclose(total.lstsq()[0], np.linalg.lstsq(a, b)[0]) and np.array_equal(parts[1].R, before)


def test_a_copy_and_the_callers_block_are_independent():
    block, running = gaussian(5, 2), RunningQR(2)
    wanted = running.update(block).R
    twin = copy.copy(running).update(block)
    running.update(0 * block)
    block[...] = 0
    assert np.allclose(running.R, wanted) and np.allclose(twin.R, 2**0.5 * wanted)
    assert RunningQR(2).R.shape == (0, 2) and np.allclose(RunningQR(2).update([3, 4], 5).R, [[3, 4]])


GOOD = gaussian(4090, 3)
REFUSED = [
    ("rows holds NaN or Inf, first in column 1", lambda x: x.update(GOOD[:9] * [1, np.nan, 1], GOOD[:9, 0])),
    ("b holds NaN", lambda x: x.update(np.vstack([GOOD, GOOD]), np.full(8180, np.inf))),
    ("overflows", lambda x: x.update(np.full((9, 3), 1e308), GOOD[:9, 0])),
    ("overflows", lambda x: x.update([[1e308, 0, 0]], [0])),
    (r"shape \(m, 3\)", lambda x: x.update(GOOD[:, :2], GOOD[:, 0])),
    ("b has shape", lambda x: x.update(GOOD, GOOD[1:, 0])),
    ("come with no b", lambda x: x.update(GOOD)),
    (r"b of shape \(m, 2\)", lambda x: x.update(GOOD, GOOD[:, :2])),
    ("complex128", lambda x: x.update(1j * GOOD, GOOD[:, 0])),
    ("same n", lambda x: x.merge(RunningQR(4))),
    ("come with no b", lambda x: x.merge(RunningQR(3).update(GOOD))),
    ("pass a RunningQR", lambda x: x.merge(GOOD)),
]


@pytest.mark.parametrize(("message", "call"), REFUSED)
def test_a_refused_block_changes_nothing(message, call):
    running = RunningQR(3).update(GOOD, GOOD[:, 0])
    before = pickle.dumps(running)
    with pytest.raises(mrcqr.InputError, match=message):
        call(running)
    assert pickle.dumps(running) == before


def test_a_refused_first_block_decides_nothing():
    running = RunningQR(3)
    with pytest.raises(mrcqr.InputError, match="NaN"):
        running.update(GOOD * np.nan, GOOD)
    with pytest.raises(mrcqr.InputError, match="no right-hand side"):
        running.update(GOOD).lstsq()


def test_blocks_on_a_gpu(gpu):
    a = conditioned(9000, 6, 1e5)
    running = RunningQR(6).update(gpu.put(a[1:]), gpu.put(a[1:, 2])).update(gpu.put(a[0]), a[0, 2])
    assert_same_gram(a, running.R)
    assert np.allclose(running.lstsq()[0], np.eye(6)[2])
