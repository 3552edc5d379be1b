"""The solvers take a stack's small members in batches. Each must come out as it does alone."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import mrcqr

from ..support.guarantee import assert_guarantee, orthogonality
from ..support.jobs import JOBS, Kind, close
from ..support.matrices import conditioned, gaussian, of_rank
from ..support.routes import functions_called, route_of

pytestmark = [pytest.mark.backends("cpu", "cpu-blas"), pytest.mark.usefixtures("device")]
SHAPES = [(1, 1), (6, 6), (7, 4), (40, 4), (700, 5), (3, 5)]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("mrcqr.engine.batches._BATCH_ENTRIES", 0)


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
        assert_guarantee(member[:, pivoted.P[index]], pivoted.Q[index], pivoted.R[index])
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


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("dtype", "fdD")
def test_wide_offset_and_rank_deficient_problems_stay_in_the_batch(dtype, scale):
    dtype = np.dtype(dtype)
    years = np.vander(np.arange(1980.0, 2020) - 1900 * (dtype == "f"), 2).astype(dtype)
    for a in (gaussian(3, 8, dtype=dtype), years, np.c_[years[:, :1] - 50, years[:, :1] - 50, 0 * years[:, 1]]):
        b = (a @ gaussian(a.shape[1], 9) * 1e3 + gaussian(len(a), 9, seed=1)).astype(dtype)
        with functions_called() as called:
            x, _, ranks, _ = mrcqr.lstsq(np.stack([a] * 9), b.T, scale=scale)
        assert "of_matrices" in called and "fit" not in called
        wanted, _, rank, _ = np.linalg.lstsq(a, b)
        assert (ranks == rank).all() and np.abs(x.T - wanted).max() <= 1e6 * np.finfo(dtype).eps * np.abs(wanted).max()


@pytest.mark.parametrize("stack", [(), (4,)])
@pytest.mark.parametrize("sides", [1, 50])
def test_heavy_rows_are_refined_on_the_short_routes_too(stack, sides):
    route = route_of("lstsq", *stack, 60, 4, rhs=sides)
    assert route.is_direct and route.is_batched == (bool(stack) and sides == 1)
    a = gaussian(*stack, 60, 4) * np.r_[np.ones(58), 1e10, 1e10][:, None]
    assert np.abs(mrcqr.lstsq(a, a @ np.ones((4, sides)))[0] - 1).max() < 1e-13


def test_a_stack_with_nan_is_refused_before_any_member_is_factored():
    a = gaussian(3, 50, 4, 2)
    a[2, 40, 1, 1] = np.inf
    with functions_called() as called, pytest.raises(mrcqr.InputError, match=r"member \[2, 40\].*NaN or Inf"):
        mrcqr.qr(a)
    assert "scan" in called and "reflect" not in called and "factor_batched" not in called


@pytest.mark.parametrize("dtype", "fdFD")
def test_the_short_way_gives_a_plans_bits(dtype):
    for m, n in itertools.product((1, 7, 8, 9, 33, 500), range(1, 18)):
        for a in (gaussian(m, n, dtype=np.dtype(dtype)), gaussian(n, m, dtype=np.dtype(dtype)).T):
            with mrcqr.Plan.like(a) as plan:
                guarded = np.full((m + 9, min(m, n)), 7, dtype)
                wanted = plan.factor(np.asfortranarray(a), out=(guarded[:m], None))
            assert all(map(np.array_equal, mrcqr.qr(a), wanted)) and (guarded[m:] == 7).all()
