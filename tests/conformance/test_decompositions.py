import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import mrcqr

from ..support.guarantee import adjoint, assert_guarantee, orthogonality, residual
from ..support.matrices import conditioned, gaussian, hard, of_rank, with_singular_values

CASES = {
    "tall": lambda: conditioned(5000, 70, 1e10),
    "column-major complex": lambda: np.asfortranarray(conditioned(5000, 21, 1e6, complex)),
    "float32": lambda: conditioned(5000, 21, 1e3, np.float32),
    "zero columns": lambda: hard("zero columns"),
    "tiny": lambda: hard("entries near 1e-300"),
    "small": lambda: gaussian(30, 7),
    "wide": lambda: gaussian(5, 40, dtype=complex),
    "empty": lambda: np.zeros((6, 0)),
}


@pytest.mark.parametrize("method", ["auto", "mrcqr", "tsqr"])
@pytest.mark.parametrize("name", CASES)
def test_pivoted_qr(device, name, method):
    a = CASES[name]()
    q, r, p = map(device.get, mrcqr.pivoted_qr(device.put(a), method=method))
    assert_guarantee(a[:, p], q, r)
    assert sorted(p) == list(range(a.shape[1])) and (np.diff(r.diagonal().real) <= 0).all()
    if name not in ("zero columns", "float32"):  # no ties
        assert np.array_equal(p, scipy.linalg.qr(a, mode="r", pivoting=True)[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pivoted_qr_reveals_the_rank(device, dtype):
    result = mrcqr.pivoted_qr(device.put(of_rank(30_000, 60, 48, dtype)), sketch="sparse")
    assert result.report.rank == 48
    assert np.abs(device.get(result.R)[48:]).max() < 64 * np.finfo(dtype).eps


def test_rtol(device):
    a = device.put(with_singular_values(3000, [1, 1, 1, 1e-6, 1e-6, 1e-12]))
    assert [mrcqr.pivoted_qr(a, rtol).report.rank for rtol in (None, 1e-9, 1e-3)] == [6, 5, 3]
    with pytest.raises(mrcqr.InputError, match="negative"):
        mrcqr.pivoted_qr(a, -1)


@pytest.mark.parametrize("method", ["auto", "mrcqr", "tsqr"])
@pytest.mark.parametrize("name", CASES)
def test_svd(device, name, method):
    a = CASES[name]()
    found = [device.get(x) for x in mrcqr.svd(device.put(a), method=method)]
    expected = np.linalg.svd(a, full_matrices=False)
    assert [(x.shape, x.dtype) for x in found] == [(x.shape, x.dtype) for x in expected]
    u, s, vh = found
    limit, top = 64 * np.finfo(a.dtype).eps, expected.S.max(initial=0)
    assert orthogonality(u) <= limit and orthogonality(adjoint(vh)) <= limit
    assert np.abs(s - expected.S).max(initial=0) <= limit * top
    assert not a.size or np.linalg.norm((u * s @ vh - a) / top, 2) <= limit


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("form", ["C", "F", "sparse", "operator"])
def test_randomized_svd(device, form, wide, dtype):
    values = 0.7 ** np.arange(60)
    a = with_singular_values(900, values, dtype)
    a = adjoint(a) if wide else a
    if form in "CF":
        found = map(device.get, mrcqr.randomized_svd(device.put(np.asarray(a, order=form)), 8))
    else:
        matrix = scipy.sparse.csr_array(a) if form == "sparse" else aslinearoperator(a)
        found = mrcqr.randomized_svd(matrix, 8, device=device.name, method="mrcqr")
    u, s, vh = found
    limit = 64 * np.finfo(dtype).eps
    assert u.dtype == vh.dtype == dtype and s == pytest.approx(values[:8], abs=float(limit))
    assert orthogonality(u) <= limit and orthogonality(adjoint(vh)) <= limit
    assert np.linalg.norm(a - u * s @ vh, 2) <= 1.001 * values[8]


def test_randomized_svd_beyond_the_true_rank_and_its_mistakes(device):
    a = device.put(of_rank(3000, 40, 3))
    u, s, _ = map(device.get, mrcqr.randomized_svd(a, 6, method="mrcqr"))
    assert orthogonality(u) < 1e-14 and s == pytest.approx([1, 0.55, 0.1, 0, 0, 0], abs=1e-14)
    for message, arguments, options in [
        ("at most 40", (a, 41), {}),
        ("at least 0", (a, 2), {"power_iterations": -1}),
        ("LinearOperator", (np.negative, 2), {}),
        ("drop it", (a, 2), {"mode": "r"}),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            mrcqr.randomized_svd(*arguments, **options)


def test_an_operator_from_cupy_is_given_cupy_arrays(gpu):
    a = with_singular_values(300, 0.5 ** np.arange(30))

    class Operator:
        __module__ = "cupyx.scipy.sparse"

        def __init__(self, matrix):
            self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype

        def __matmul__(self, block):
            return gpu.put(self.matrix @ block.get())

        def adjoint(self):
            return Operator(self.matrix.T)

    assert mrcqr.randomized_svd(Operator(a), 3).S.get() == pytest.approx([1, 0.5, 0.25])


@pytest.mark.parametrize("m", [200, 10_000])
@pytest.mark.parametrize("method", ["auto", "tsqr"])
@pytest.mark.parametrize(("dtype", "large"), [(np.float32, 1), (np.complex64, 1e3 / 7), (np.float64, 1e12 / 7)])
def test_the_first_pivots_span_the_range(device, dtype, large, method, m):
    rng = np.random.default_rng(0)
    u, v = rng.integers(0, 10**6, (2, m)) * large
    a = np.column_stack([u, v, u + v, rng.integers(0, 2, m), u - v]).astype(dtype)
    result = mrcqr.pivoted_qr(device.put(a), method=method)
    q, r, p = map(device.get, result)
    assert result.report.rank == 3 and 3 in p[:3] and q.dtype == r.dtype == dtype
    assert_guarantee(a[:, p], q, r)
    assert (np.diff(r.diagonal().real) <= 0).all()


def test_rtol_in_single_precision_does_not_count_the_perturbation(device):
    u, v = np.random.default_rng(0).integers(0, 10**6, (2, 10_000))
    assert mrcqr.pivoted_qr(device.put(np.float32([u, v, u + v]).T), 1e-7).report.rank == 2


@pytest.mark.parametrize("m", [40, 5000])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_every_solver_on_columns_further_apart_than_the_range(device, dtype, direction, m):
    z, eps = gaussian(m, 6, dtype=dtype), float(np.finfo(dtype).eps)
    z += z[:, :1]
    units = np.logspace(-1, 1, 6, base=float(np.finfo(dtype).max) ** 0.55)[::direction]
    a = (z * units).astype(dtype)
    on_device = device.put(a)

    result = mrcqr.pivoted_qr(on_device)
    q, r, p = map(device.get, result)
    assert_guarantee(a[:, p], q, r)
    x, _, rank, _ = mrcqr.lstsq(on_device, device.put(z.sum(axis=1)), scale=True)
    assert result.report.rank == rank == 6 and np.abs(device.get(x) * units - 1).max() < 64 * eps

    u, s, vh = map(device.get, mrcqr.svd(on_device))
    assert orthogonality(u) <= 64 * eps and np.abs(u * (s / s[0]) @ vh - a / s[0]).max() <= 64 * eps
    assert device.get(mrcqr.randomized_svd(on_device, 1).S)[0] == pytest.approx(s[0], rel=64 * eps)
    for method in ("sketch", "cholqr", "onenorm"):
        estimate = mrcqr.estimate_condition(on_device, method)
        assert estimate >= 1 if estimate.is_lower_bound else estimate > 1e30

    basis = device.put(np.eye(m, 2, dtype=dtype))
    for inner in (None, lambda block: block):
        q, r, c = map(device.get, mrcqr.orthogonalize(on_device, basis, inner))
        whole = np.hstack([device.get(basis), q])
        assert max(orthogonality(whole), residual(a, whole, np.vstack([c, r]))) <= 64 * eps
