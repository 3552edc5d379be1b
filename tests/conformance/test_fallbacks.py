import numpy as np
import pytest

import mrcqr
from mrcqr.methods import limits

from ..support.guarantee import orthogonality, residual
from ..support.matrices import M, conditioned, gaussian, hard, in_rows, of_rank


@pytest.mark.parametrize(
    ("precision", "condition", "finished_in", "passes"),
    [("half", 1e2, "half", 1), ("half", 1e8, "half", 2), ("single", 1e6, "single", 1), ("double", 1e15, "double", 1)],
)
def test_low_precision_is_repaired_by_a_further_pass(device, precision, condition, finished_in, passes):
    report = device.factor(conditioned(4096, 20, condition), method="mrcqr", precision=precision)
    assert (report.sketch, report.precision, report.passes) == ("srtt", finished_in, passes)


def test_breakdown_is_repaired_by_a_sketch_in_higher_precision(device):
    report = device.factor(conditioned(4096, 20, 1e16), method="mrcqr", precision="half")
    assert (report.method, report.precision) == ("mrcqr", "double")


@pytest.mark.parametrize("in_place", [False, True])
def test_the_last_resort_is_householder(device, monkeypatch, in_place):
    monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    a = conditioned(3000, 70, 1e9)
    report = device.check(a, mrcqr.qr(device.put(a), method="mrcqr", overwrite_a=in_place))
    assert report.method == "householder" and report.passes <= 12


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sketch", ["srtt", "sparse"])
def test_a_poor_sketch_costs_neither_orthogonality_nor_residual(device, sketch, seed):
    a = in_rows(conditioned(24, 24, 1e6, seed=seed), np.arange(24) * 32, 1024)
    result = mrcqr.qr(device.put(a), method="mrcqr", sketch=sketch, sketch_size=24, seed=seed, overwrite_a=True)
    assert device.check(a, result).passes > 1


@pytest.mark.parametrize("name", ["repeated columns", "zero columns", "dependent columns", "dummy variables"])
def test_rank_deficiency_stays_on_the_fast_route(device, no_iteration, name):
    report = device.factor(hard(name, M * device.stretch))
    # A device looks at the sketch only after a first pass has failed.
    assert report.method == "mrcqr" and report.passes <= (1 if device.name == "cpu" else 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numerical_rank_48_of_60(device, dtype):
    assert device.factor(of_rank(30_000, 60, 48, dtype)).method == "mrcqr"


def test_auto_precision_follows_the_matrices(device):
    lowest = "single" if device.name == "cpu" else "half"
    with device.plan((4096, 12), method="mrcqr", sketch="srtt") as plan:
        used = []
        for condition in (10, 1e12, 1e12, 1e5, 1e5, 10, 10):
            a = conditioned(4096, 12, condition)
            used.append(device.check(a, plan.factor(device.put(a))).precision)
    assert [used[i] for i in (0, 2, 4, 6)] == [lowest, "double", "single", lowest]


def test_auto_skips_the_sketch_for_a_well_conditioned_matrix(device):
    a = gaussian(20_000 * device.stretch, 24)
    with device.plan(a.shape) as plan:
        reports = [device.check(a, plan.factor(device.put(a))) for _ in range(2)]
        assert (reports[1].method, reports[1].passes) == ("cholqr", 1)
        a[[7777, 7778]] = 1e9  # a sample of rows will not show this
        device.check(a, plan.factor(device.put(a)))


@pytest.mark.parametrize("options", [{}, {"precision": "half"}, {"precision": "single"}], ids=str)
@pytest.mark.thorough
def test_the_papers_sweep(device, no_iteration, options):
    """At a sixteenth of its height; the accuracy benchmark runs it whole."""
    for exponent in range(2, 17, 2):
        a = conditioned(2**13, 50, 10.0**exponent)
        result = mrcqr.qr(device.put(a), **options)
        q, r = map(device.get, result)
        assert result.report.method == "mrcqr"
        assert max(orthogonality(q), residual(a, q, r)) < 5e-15


@pytest.mark.parametrize("method", ["auto", "mrcqr", "householder"])
def test_report_estimates_the_condition_number(device, method):
    a = conditioned(3000, 20, 1e9)
    r = device.junk((20, 20))
    with device.plan(a.shape, method=method) as plan:
        report = plan.factor(device.put(a), out=(None, r)).report
        plan.factor(device.put(gaussian(3000, 20)), out=(None, r))
    assert 0.5e9 < report.condition < 2e9


def test_unchecked_calls_keep_their_own_accuracy(device):
    good, bad = conditioned(4096, 16, 10), conditioned(4096, 16, 1e9)
    with device.plan(good.shape, method="mrcqr", precision="half") as plan:
        results = [plan.factor(device.put(a), check=False) for a in (good, bad, good)]
    for _ in range(2):
        with pytest.raises(mrcqr.AccuracyError, match="check=True"):
            results[1].verify()
    for result in results[::2]:
        assert device.check(good, result.verify()).passes == 1


def test_an_unchecked_first_call_is_safe_for_any_condition(device):
    a = conditioned(8192, 30, 1e13)
    device.check(a, mrcqr.qr(device.put(a), sketch="srtt", check=False).verify())


@pytest.mark.parametrize("method", ["mrcqr", "householder", "tsqr", "cholqr2"])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_verify_catches_what_is_not_finite(device, method, poison):
    a = gaussian(3000, 5)
    a[1234, 3] = poison
    result = mrcqr.qr(device.put(a), method=method, check=False)
    with pytest.raises(mrcqr.AccuracyError):
        result.verify()
