"""The solvers take a stack's small members in batches. Each must come out as it does alone."""

import numpy as np
import pytest
import scipy.linalg

import mrcqr

from ..support.jobs import JOBS, Kind, close
from ..support.matrices import conditioned, gaussian, of_rank
from ..support.promise import assert_promise, orthogonality

pytestmark = [pytest.mark.backends("cpu", "cpu-blas"), pytest.mark.usefixtures("device")]
SHAPES = [(1, 1), (6, 6), (7, 4), (40, 4), (700, 5), (3, 5)]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("mrcqr.solvers.batches._BATCH_ENTRIES", 0)


def awkward(m, n, dtype):
    usual, reach = gaussian(m, n, dtype=dtype), np.finfo(dtype).maxexp - 20
    members = [
        *(usual, 0 * usual, np.ones((m, n)), np.eye(m, n), usual * 2.0**reach, usual * 2.0**-reach),
        *(usual * np.logspace(0, -20, n), usual * np.logspace(0, -5, m)[:, None], usual * (np.arange(n) > 0)),
        np.vander(np.linspace(0, 1, m), n),
    ]
    if m >= n > 1:
        members += [of_rank(m, n, n - 1, dtype), conditioned(m, n, 1e3, dtype)]
    return np.array(members, dtype).reshape(2, -1, m, n)


@pytest.mark.parametrize("job", ["lstsq", "weighted_lstsq", "svd", "pivoted_qr"])
@pytest.mark.parametrize("dtype", "fD")
def test_many_members_in_any_layout(job, dtype):
    for m, n in [(9, 3), (150, 4)]:
        JOBS[job](Kind(np.asfortranarray), gaussian(3, 7, m, n, dtype=dtype))


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_awkward_members_of_the_decompositions(shape, dtype):
    a = awkward(*shape, dtype)
    (u, s, vh), pivoted, counted = mrcqr.svd(a), mrcqr.pivoted_qr(a), mrcqr.pivoted_qr(a, 0.03, mode="r")
    for index in np.ndindex(a.shape[:2]):
        member = a[index]
        ours, lapacks = (
            np.array([abs(left * values @ right - member).max() / (abs(member).max() or 1), orthogonality(left)])
            for left, values, right in ((u[index], s[index], vh[index]), scipy.linalg.svd(member, False))
        )
        assert (ours <= np.maximum(64 * np.finfo(dtype).eps, 4 * lapacks)).all()
        assert close(s[index], mrcqr.svd(member).S, 64)
        assert_promise(member[:, pivoted.P[index]], pivoted.Q[index], pivoted.R[index])
        assert pivoted.report.rank[index] == mrcqr.pivoted_qr(member).report.rank
        assert counted.report.rank[index] == mrcqr.pivoted_qr(member, 0.03).report.rank


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("rule", [{"scale": True}, {"scale": False, "rcond": 0.03}], ids=str)
def test_awkward_members_of_lstsq(shape, dtype, rule):
    a = awkward(*shape, dtype)
    for b in (a @ gaussian(shape[1], 2, dtype=dtype), np.roll(a[..., 0], 1, -1)):
        x, squares, rank, s = mrcqr.lstsq(a, b, **rule)
        for index in np.ndindex(a.shape[:2]):
            alone = mrcqr.lstsq(a[index], b[index], **rule)
            assert rank[index] == alone[2] and close(s[index], alone[3])
            units = abs(a[index]).max(axis=0)
            assert close(x[index].T * units, alone[0].T * units, 1e5)
            assert np.isnan(squares[index]).all() == (not alone[1].size)


def test_heavy_rows_are_still_refined():
    a, x = gaussian(5, 300, 6), gaussian(6, seed=1)
    b = (a.astype(np.longdouble) @ x).astype(float)
    found = mrcqr.lstsq(a, b, weights=np.r_[np.ones(298), 1e16, 1e16])[0]
    assert abs(found - x).max() < 1e-13


def test_the_report_has_the_worst_condition():
    a = np.array([conditioned(30, 3, condition) for condition in (2, 500, 7)])
    assert mrcqr.pivoted_qr(a).report.condition == pytest.approx(500)


@pytest.mark.parametrize("job", [mrcqr.svd, mrcqr.pivoted_qr, lambda a: mrcqr.lstsq(a, np.ones(a.shape[:-1]))])
def test_an_error_names_its_member(job):
    a = gaussian(4, 5, 200, 3)
    a[2, 3, 7, 1] = np.nan
    with pytest.raises(mrcqr.InputError, match=r"member \[2, 3\] of the stack.*column 1"):
        job(a)
