"""Wide matrices on the CPU, which go through their transpose."""

import numpy as np
import pytest
import scipy.linalg

import mrcqr
import mrcqr.scipy

from ..support.guarantee import adjoint, assert_guarantee, orthogonality, widen
from ..support.matrices import conditioned, deficient, gaussian, of_rank
from ..support.memory import peak_bytes
from ..support.routes import functions_called

pytestmark = pytest.mark.backends("cpu", "cpu-blas")
every_type = pytest.mark.parametrize("dtype", [np.dtype(code) for code in "fdFD"], ids=str)


def assert_svd(a, u, s, vh):
    limit, top = 64 * np.finfo(a.dtype).eps, max(float(s[0]), float(np.finfo(a.dtype).tiny))
    assert (u.shape, vh.shape, u.dtype, vh.dtype) == ((len(a), len(a)), a.shape, a.dtype, a.dtype)
    if max(orthogonality(u), orthogonality(adjoint(vh))) > limit:  # as LAPACK's Q may be
        assert orthogonality(adjoint(vh)) <= 4 * orthogonality(scipy.linalg.qr(a.T / top, mode="economic")[0])
    assert np.linalg.norm(widen(u) * (s / top) @ vh - widen(a) / top, 2) <= 4 * limit
    sizes = np.abs(vh)
    leading = vh[range(len(a)), (sizes >= 0.99 * sizes.max(axis=1, keepdims=True)).argmax(axis=1)]
    assert (np.abs(leading - np.abs(leading)) <= limit).all()


@every_type
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 9000), (3, 50_000), (24, 30_000), (70, 140), (50, 1500)], ids=str)
def test_svd(device, shape, order, dtype):
    a = np.asarray(conditioned(*shape[::-1], 1e4, dtype).T, order=order)
    u, s, vh = mrcqr.svd(a)
    assert_svd(a, u, s, vh)
    for found in (s, mrcqr.svd(a, compute_uv=False)):
        assert np.abs(found - np.linalg.svd(a, compute_uv=False)).max() <= 64 * np.finfo(dtype).eps * s[0]


@every_type
def test_svd_of_deficient_rank_and_extreme_scale(device, dtype):
    for name, a in deficient(3000, 12, dtype).items():
        if name != "near overflow":  # whose norm does overflow
            assert_svd(a.T, *mrcqr.svd(a.T))


@pytest.mark.parametrize("shape", [(2, 3, 9, 1000), (4, 30, 4000)], ids=str)
def test_a_stack_and_a_plan(device, shape):
    a = gaussian(*shape, dtype=complex)
    with mrcqr.Plan.like(a) as plan:
        for found in (mrcqr.svd(a), mrcqr.svd(a, plan=plan)):
            for index in np.ndindex(shape[:-2]):
                assert_svd(a[index], *(x[index] for x in found))
        assert_guarantee(a[(0,) * (a.ndim - 2)], *(x[(0,) * (a.ndim - 2)] for x in plan.factor(a)))


def test_an_error_names_a_column_of_the_matrix_as_given(device):
    a = gaussian(2, 5, 9000)
    a[1, 3, 777] = np.nan
    for call in (lambda: mrcqr.svd(a), lambda: mrcqr.svd(a[1]), lambda: mrcqr.lstsq(a[1], np.ones(5))):
        with pytest.raises(mrcqr.InputError, match="column 777"):
            call()
    with pytest.raises(mrcqr.InputError, match=r"^b holds NaN"):
        mrcqr.lstsq(a[0], np.full(5, np.nan))


@pytest.mark.parametrize("order", "CF")
def test_a_is_not_copied(device, order):
    a = np.asarray(gaussian(32, 2**17), order=order)
    assert peak_bytes(lambda: mrcqr.svd(a)) < 1.3 * a.nbytes
    assert peak_bytes(lambda: mrcqr.scipy.rq(a, mode="economic")) < 1.3 * a.nbytes
    assert peak_bytes(lambda: mrcqr.lstsq(a, a[:, 0])) < 0.3 * a.nbytes


@every_type
@pytest.mark.parametrize("scale", [None, False])
@pytest.mark.parametrize("power", [0, 0.15, 0.4, 0.6])
@pytest.mark.parametrize("shape", [(20, 700), (40, 20_000)], ids=str)
def test_the_solution_of_least_norm(device, shape, power, scale, dtype):
    eps = float(np.finfo(dtype).eps)
    a, b = conditioned(*shape[::-1], eps**-power, dtype).T, gaussian(shape[0], 3, dtype=dtype)
    b[:, 1], b[:, 2] = a @ gaussian(shape[1], dtype=dtype), 0
    x, residuals, rank, s = mrcqr.lstsq(a, b, scale=scale)
    wanted = np.linalg.lstsq(widen(a), widen(b))
    assert (x.dtype, x.shape, residuals.shape, rank) == (dtype, wanted[0].shape, (0,), len(a))
    norms = np.linalg.norm(wanted[0], axis=0)
    assert (np.linalg.norm(x - wanted[0], axis=0) <= 64 * eps ** (1 - power) * norms).all()
    assert (np.linalg.norm(widen(a) @ x - b, axis=0) <= 16 * eps * s[0] * norms).all()
    assert np.abs(s - wanted[3]).max() <= 64 * eps * s[0]


@pytest.mark.parametrize("scale", [None, True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: of_rank(9000, 12, 7).T,
        lambda: of_rank(9000, 12, 7, np.complex64).T,
        lambda: gaussian(12, 9000) * (np.arange(12) % 4 > 0)[:, None],
        lambda: gaussian(12, 9000) * (np.arange(9000) % 2),
        lambda: gaussian(12, 9000) * np.logspace(0, -5, 12)[:, None],
        lambda: gaussian(12, 9000) * 1e200,
        lambda: gaussian(12, 9000) * 1e-200,
        lambda: np.ones((12, 9000), int),
        lambda: np.zeros((12, 9000)),
    ],
)
def test_awkward_problems_are_solved_as_numpy_solves_them(device, make, scale):
    a = make()
    b, rcond = gaussian(12, seed=5).astype(np.result_type(a, np.float32)), 1e-5 if a.dtype.char == "F" else None
    (x, _, rank, _), wanted = mrcqr.lstsq(a, b, rcond, scale=scale), np.linalg.lstsq(a, b, rcond)
    assert rank == wanted[2] and np.abs(x - wanted[0]).max() <= (rcond or 1e-10) * np.abs(wanted[0]).max()


@pytest.mark.parametrize("heavy", [1, 5, 12])
def test_a_few_heavy_columns_cost_no_accuracy(device, heavy):
    a = gaussian(12, 9000) * np.where(np.arange(9000) < heavy, 1e12, 1)
    x = mrcqr.lstsq(a, b := gaussian(12, seed=5), scale=True)[0]
    assert np.abs(a @ x - b).max() < 1e-13


def test_a_warning_lists_only_a_few_columns():
    with pytest.warns(mrcqr.RankWarning, match=r"^columns 1, (\d+, ){8}10 and 8989 more of a are at most"):
        mrcqr.lstsq(gaussian(12, 9000) * np.where(np.arange(9000), 1, 1e12), gaussian(12, seed=5))


def test_an_ordinary_problem_forms_no_q(device):
    a = conditioned(30_000, 24, 1e3).T * np.where(np.arange(30_000) % 9, 1, 1e-30)
    with functions_called() as called:
        mrcqr.lstsq(a, a[:, 0])
    assert called.count("of_least_norm") == 1 and "multiply" not in called and "fit" not in called


@every_type
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(24, 30_000), (40, 1000), (3, 7), (7, 3)], ids=str)
def test_rq(device, shape, order, dtype):
    a = np.asarray(conditioned(max(shape), min(shape), 1e5, dtype).reshape(shape), order=order)
    r, q = mrcqr.scipy.rq(a, mode="economic")
    assert_guarantee(a[::-1].T, q[::-1].T, r[::-1, ::-1].T)
    whole = mrcqr.scipy.rq(a, mode="r")
    assert whole.shape == shape and np.allclose(whole[:, -len(q) :], r, atol=1e-4 * np.abs(r).max())
    assert not whole[:, : -len(q)].any()
