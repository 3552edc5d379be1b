"""An unchecked call of the default method repairs itself on the device."""

import re

import numpy as np
import pytest

import mrcqr

from ..support.guarantee import assert_guarantee, assert_same_gram
from ..support.matrices import conditioned, deficient, gaussian
from ..support.structured import structured
from .launches import noting_all


@pytest.fixture(autouse=True)
def by_default(monkeypatch):
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)


@pytest.mark.parametrize("dtype", "dfDF")
@pytest.mark.parametrize("shape", [(24, 2), (700, 13), (500, 40)], ids=str)
@pytest.mark.parametrize("in_place", [False, True])
def test_any_finite_matrix_with_no_wait(meter, gpu, family, shape, dtype, in_place):
    status = gpu.put(np.ones(1, np.int32))
    in_place &= family == "tensor cores" or dtype in "df"  # otherwise cuBLAS multiplies
    with gpu.plan(shape, dtype) as plan:
        for a in deficient(*shape, dtype).values():
            given, before = gpu.put(a), meter.waits()
            result = plan.factor(given, overwrite_a=in_place, check=False, status=status)
            assert meter.waits() == before
            gpu.check(a, result.verify())
            assert gpu.get(status) == 0


@pytest.mark.thorough
@pytest.mark.parametrize(("n", "in_place"), [(170, True), (170, False), (210, False)])
def test_where_x_is_stored(gpu, n, in_place):
    a = deficient(12 * n, n, "f")["zero columns"]
    gpu.check(a, mrcqr.qr(gpu.put(a), overwrite_a=in_place, check=False).verify())


@pytest.mark.parametrize("family", ["tiles"], indirect=True)
def test_in_place_where_cublas_multiplies_it_is_only_judged(gpu, family):
    with pytest.raises(mrcqr.AccuracyError):
        mrcqr.qr(gpu.put(deficient(700, 13, "D")["zero columns"]), overwrite_a=True, check=False).verify()


@pytest.mark.parametrize("options", [{"sketch": "rows"}, {"precision": "half"}, {"workspace_limit": 2**21}], ids=str)
def test_with_other_options_of_the_default_method(gpu, options):
    for a in list(deficient(21_000, 14).values())[:2]:
        assert gpu.check(a, mrcqr.qr(gpu.put(a), overwrite_a=True, check=False, **options).verify()).kernels == "fused"


def test_the_least_limit_that_is_named_holds_the_repair_and_a_lower_one_may_do_without(gpu):
    a = deficient(30_000, 20, "f")["zero columns"]
    with pytest.raises(mrcqr.InputError, match="at least") as refusal:
        gpu.plan(a.shape, "f", kernels="fused", workspace_limit=1000)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    gpu.check(a, mrcqr.qr(gpu.put(a), check=False, kernels="fused", workspace_limit=least).verify())
    with pytest.raises(mrcqr.AccuracyError):
        mrcqr.qr(gpu.put(a), check=False, kernels="fused", workspace_limit=least - 1000).verify()


def test_structured_matrices_whose_first_attempt_is_refused(gpu):
    for number in range(-4, 22):
        a = structured(number, 2500, 20)[0]
        gpu.check(a, mrcqr.qr(gpu.put(a), check=False).verify())


@pytest.mark.parametrize("dtype", "df")
def test_r_alone_takes_no_room_for_x(gpu, dtype):
    with gpu.plan((900, 9), dtype, mode="r") as plan:
        size = plan.workspace_bytes
        for a in list(deficient(900, 9, dtype).values())[:8]:
            assert_same_gram(a, gpu.get(plan.factor(gpu.put(a), check=False).verify().R))
        assert plan.workspace_bytes == size


@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize("entry", [np.nan, -np.inf, "overflow"])
def test_what_cannot_be_repaired_gives_nan(gpu, dtype, entry):
    a, status = gaussian(600, 5, dtype=np.dtype(dtype)), gpu.put(np.zeros(1, np.int32))
    a[:9, 3] = 0.9 * np.finfo(dtype).max if entry == "overflow" else entry
    with gpu.plan(a.shape, dtype) as plan:
        result = plan.factor(gpu.put(a), check=False, status=status)
        with pytest.raises(mrcqr.AccuracyError):
            result.verify()
    q, r = map(gpu.get, result)
    assert gpu.get(status) == 1 and np.isnan(q).all() and np.isnan(r[np.triu_indices(5)]).all()


@pytest.mark.also_real
def test_a_graph_is_replayed_on_good_and_bad_matrices_in_turn(cupy, gpu):
    matrices = [conditioned(600, 6, 1e3), *list(deficient(600, 6).values())[:4], conditioned(600, 6, 1e5)]
    stream, a, r = cupy.cuda.Stream(), gpu.put(matrices[0]), gpu.junk((6, 6))
    with mrcqr.Plan.like(a) as plan, stream:
        stream.begin_capture()
        result = plan.factor(a, out=(a, r), check=False)
        graph = stream.end_capture()
        for matrix in matrices:
            a.set(matrix)
            graph.launch()
            gpu.check(matrix, result.verify())


def test_a_first_attempt_that_passes_is_left_as_it_is_and_a_named_method_pays_for_no_repair(gpu):
    a, found = gpu.put(conditioned(900, 7, 1e6)), []
    for options in ({}, {"method": "mrcqr", "sketch": "sparse"}):
        mrcqr.qr(a, check=False, **options)
        with noting_all() as calls:
            found.append([gpu.get(x).tobytes() for x in mrcqr.qr(a, check=False, **options)])
        assert ("iteration_sweep" in calls) == (not options)
    assert found[0] == found[1]


@pytest.mark.parametrize("dtype", "fF")
def test_single_precision_starts_with_the_pass_in_double_that_a_checked_call_takes(gpu, dtype):
    a = conditioned(2000, 12, 300, np.dtype(dtype))
    with gpu.plan(a.shape, dtype) as plan:
        given, out = gpu.put(a), (gpu.junk(a.shape, dtype), gpu.junk((12, 12), dtype))
        checked = gpu.get(plan.factor(given).Q)
        for _ in range(2):  # the second is replayed
            result = plan.factor(given, out=out, check=False).verify()
            assert result.report.method == "cholqr" and np.array_equal(gpu.get(result.Q), checked)
            assert result.report.condition == pytest.approx(300, rel=0.4)
        given.set(hard := conditioned(2000, 12, 1e6, np.dtype(dtype)))
        for method in ("cholqr", "mrcqr"):  # repaired, and then the plan has learnt
            assert gpu.check(hard, plan.factor(given, out=out, check=False).verify()).method == method


def test_the_report_has_the_condition_number_of_a_repaired_matrix(gpu):
    a = conditioned(900, 7, 1e3) * 1e300
    assert mrcqr.qr(gpu.put(a), check=False).report.condition == pytest.approx(1e3, rel=0.4)


@pytest.mark.parametrize("shape", [(3, 20, 4), (3, 4, 9)], ids=str)
def test_a_stack_of_small_matrices_is_judged_by_its_results(gpu, shape):
    a = gaussian(*shape) * 1e307
    q, r = map(gpu.get, mrcqr.qr(gpu.put(a), check=False).verify())
    assert_guarantee(a[1], q[1], r[1])
    a[1] = 1.7e308
    result = mrcqr.qr(gpu.put(a), check=False)
    with pytest.raises(mrcqr.AccuracyError, match=r"member \[1\]"):
        result.verify()
    assert np.isnan(gpu.get(result.R)[1, 0]).all()
