"""`randomized_svd(tol=...)`."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import mrcqr

from ..support.guarantee import orthogonality, widen
from ..support.matrices import orthonormal

SPECTRA = {
    "geometric": lambda n: 0.7 ** np.arange(n),
    "algebraic": lambda n: 1 / np.arange(1, n + 1) ** 2,
    "a step": lambda n: np.where(np.arange(n) < 21, 1, 1e-13),
    "flat": np.ones,
}


def matrix(shape, values, dtype=float):
    left, right = (orthonormal(length, len(values), dtype, seed=seed) for seed, length in enumerate(shape))
    return (left * values @ right.conj().T).astype(dtype)


def assert_within(a, values, found, tol):
    u, s, vh = map(widen, found)
    best = np.count_nonzero(np.cumsum(values[::-1] ** 2) > tol**2 * np.sum(values**2))
    assert np.linalg.norm(a - u * s @ vh) <= tol * np.linalg.norm(a) and len(s) <= best + 16
    assert max(orthogonality(found[0]), orthogonality(found[2].T)) <= 128 * np.finfo(found[0].dtype).eps


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array, aslinearoperator])
@pytest.mark.parametrize("tol", [0.3, 1e-3, 1e-10])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_rank_is_within_a_block_of_the_best(spectrum, tol, form):
    values = SPECTRA[spectrum](150)
    for shape in ((400, 150), (150, 300)):
        a = matrix(shape, values)
        assert_within(a, values, mrcqr.randomized_svd(form(a), tol=tol, power_iterations=2), tol)


@pytest.mark.parametrize(("dtype", "tol"), [("f", 0.05), ("F", 1e-4), ("D", 1e-4)])
def test_on_every_backend_and_type(device, dtype, tol):
    values = 0.4 ** np.arange(70)
    a = matrix((130, 70), values, np.dtype(dtype))
    found = mrcqr.randomized_svd(device.put(a), tol=tol, power_iterations=1)
    assert_within(a, values, [device.get(x) for x in found], tol)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_at_the_ends_of_the_range(scale):
    values = SPECTRA["geometric"](100)
    a = matrix((200, 100), values)
    u, s, vh = mrcqr.randomized_svd(a * scale, tol=1e-3)
    assert_within(a, values, (u, s / scale, vh), 1e-3)


def test_a_tolerance_below_rounding_a_cap_and_nothing_to_find():
    values = np.r_[np.ones(20), np.zeros(80)]
    a = matrix((200, 100), values)
    assert len(mrcqr.randomized_svd(a, tol=0).S) == 20
    assert len(mrcqr.randomized_svd(a, 7, tol=1e-3).S) == 7 and len(mrcqr.randomized_svd(a, 70, tol=1e-3).S) == 20
    for given, tol in ((0 * a, 1e-3), (a, 1.5), (0 * a[:, :3], 0.1)):
        assert [x.shape for x in mrcqr.randomized_svd(given, tol=tol)] == [(200, 0), (0,), (0, given.shape[1])]


def test_mistakes():
    for options, match in (({}, "rank"), ({"tol": -1}, "negative"), ({"tol": np.nan}, "finite")):
        with pytest.raises(mrcqr.InputError, match=match):
            mrcqr.randomized_svd(np.eye(40), **options)
    with pytest.raises(mrcqr.InputError, match="NaN"):
        mrcqr.randomized_svd(np.full((60, 50), np.nan), tol=0.1)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize(("oversamples", "power_iterations"), [(10, 4), (0, 1), (40, 0)])
@pytest.mark.parametrize(("decay", "tol"), [(0.5, 0.65), (1, 0.2), (2, 1e-3), (8, 1e-10)])
def test_under_a_cap_the_tolerance_is_kept_or_the_cap_is_used(decay, tol, oversamples, power_iterations, form):
    a, options = matrix((400, 300), np.arange(1.0, 301) ** -decay), {"oversamples": oversamples, "tol": tol}
    needed = len(mrcqr.randomized_svd(form(a), power_iterations=power_iterations, **options).S)
    for cap in (1, needed // 2, needed, needed + 5):
        u, s, vh = mrcqr.randomized_svd(form(a), cap, power_iterations=power_iterations, **options)
        is_kept = np.linalg.norm(a - u * s @ vh) <= tol * np.linalg.norm(a)
        assert len(s) == min(cap, needed) and (is_kept or cap < needed)
