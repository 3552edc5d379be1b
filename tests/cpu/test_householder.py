"""Where LAPACK works: in Q, in a plan's own array, or past the backend altogether."""

import itertools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import mrcqr

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned
from ..support.memory import peak_bytes

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@pytest.fixture
def no_kernels(monkeypatch):
    monkeypatch.setenv("MRCQR_SIMD", "0")


def spaced(shape, dtype):
    return np.zeros((2 * shape[0], 3 * shape[1]), dtype)[::-2, ::3]


@pytest.mark.parametrize("simd", ["512", "0"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (5, 9), (300, 1), (3000, 7), (6000, 7), (4000, 9)], ids=str)
def test_every_way_gives_the_same_bits(monkeypatch, simd, dtype, shape):
    monkeypatch.setenv("MRCQR_SIMD", simd)
    a = conditioned(max(shape), min(shape), 1e3, dtype)
    a = a if a.shape == shape else a.T
    q_shape = (shape[0], min(shape))
    with mrcqr.Plan.like(a, method="householder") as plan:
        q, r = plan.factor(a, check=False).verify()
        assert_guarantee(a, q, r)
        for order, check in itertools.product("CF", (True, False)):
            source = np.array(a, order=order)
            buffers = [None, np.empty(q_shape, dtype), np.empty(q_shape, dtype, "F"), spaced(q_shape, dtype)]
            for buffer in [*buffers, source] if q_shape == shape else buffers:
                assert np.array_equal(source, a)
                found = plan.factor(source, out=None if buffer is None else (buffer, None), check=check)
                assert np.array_equal(found.Q, q) and np.array_equal(found.R, r)


@pytest.mark.parametrize("simd", ["512", "0"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("m", [50, 3000, 20_000])
def test_a_refusal_writes_nothing_and_extreme_columns_are_scaled(monkeypatch, simd, order, m):
    monkeypatch.setenv("MRCQR_SIMD", simd)
    a = np.array(conditioned(m, 6, 1e3), order=order)
    out = np.zeros_like(a), np.zeros((6, 6))
    with mrcqr.Plan.like(a, method="householder") as plan:
        for spoiled in (np.nan, np.inf, 1.7e308):
            bad = a.copy("K")
            bad[-3:, -1] = spoiled
            with pytest.raises(mrcqr.InputError, match="column 5"):
                plan.factor(bad, out=out)
            assert not out[0].any() and not out[1].any()
        graded = a * [1e-290, 1, 0, 1e290, 1, 1]
        assert_guarantee(graded, *plan.factor(graded, out=out))
        assert_guarantee(graded, *plan.factor(graded))
        assert_guarantee(graded, *plan.factor(graded.copy("K"), overwrite_a=True))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("m", [50, 20_000])
def test_q_may_be_a_numpy_matrix(no_kernels, order, m):
    a = conditioned(m, 3, 1e3)
    for check in (True, False):
        q = np.asmatrix(np.empty(a.shape, order=order))
        r = mrcqr.qr(a, out=(q, None), check=check).R
        assert_guarantee(a, np.asarray(q), r)


def test_the_condition_is_not_read_from_the_callers_r():
    a = np.diag([1.0, 4.0])
    with mrcqr.Plan.like(a) as plan:
        for result in (mrcqr.qr(a), plan.factor(a), plan.factor(a, out=(None, np.empty((2, 2))))):
            result.R[...] = np.eye(2)
            assert result.report.condition == pytest.approx(4)


def test_lapack_works_in_a_new_q_or_in_the_plans_array(no_kernels):
    a = np.asfortranarray(conditioned(100_000, 4, 1e6))
    assert peak_bytes(lambda: mrcqr.qr(a)) < 1.1 * a.nbytes
    with mrcqr.Plan.like(a) as plan:
        out = np.empty(a.shape), np.empty((4, 4))
        assert plan.factor(a, out=out).report.method == "householder" and plan.workspace_bytes == a.nbytes
        assert peak_bytes(lambda: plan.factor(a, out=out)) < 0.1 * a.nbytes


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [700, 1500, 10_001, 150_003])
def test_blas_threads_change_no_bit_of_few_columns(no_kernels, dtype, m):
    a = conditioned(m, 7, 1e3, dtype)
    for n in (1, 2, 5, 6, 7):
        found = []
        for threads in (1, 4):
            with threadpool_limits(threads):
                found.append(mrcqr.qr(a[:, :n], method="householder"))
        assert all(map(np.array_equal, *found))
