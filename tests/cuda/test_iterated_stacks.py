"""A stack that is too large for shared memory is still one job."""

import numpy as np
import pytest

import mrcqr

from ..support.guarantee import assert_guarantee, assert_same_gram, widen
from ..support.matrices import conditioned, deficient, gaussian
from ..support.structured import structured
from .launches import as_model, noting_all


@pytest.fixture(autouse=True)
def nothing_fits_in_shared(cupy, monkeypatch):
    """So that small matrices, which the stand-ins can afford, take this route."""
    from mrcqr.engine.routes import _route

    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    monkeypatch.setattr("mrcqr.cuda.choice.fits_in_shared", lambda *_: False)
    _route.cache_clear()
    yield
    _route.cache_clear()


def check_members(gpu, a, result):
    q, r = map(gpu.get, result)
    for index in np.ndindex(a.shape[:-2]):
        assert_guarantee(a[index], q[index], r[index])
    assert result.report.method == "iterated_cholqr"


@pytest.mark.parametrize("dtype", "dfDF")
@pytest.mark.parametrize("shape", [(700, 1), (1100, 7), (530, 17), (40, 40), (300, 70), (21, 50)], ids=str)
@pytest.mark.parametrize("check", [True, False])
def test_hard_members_in_place(gpu, shape, dtype, check):
    members = deficient(*shape, dtype)
    if check:  # which would send the stack one by one
        del members["near overflow"]
    a = np.array([gaussian(*shape, dtype=np.dtype(dtype)), *members.values()])
    result = mrcqr.qr(gpu.put(a), overwrite_a=True, check=check).verify()
    check_members(gpu, a, result)
    assert not check or 2 <= result.report.passes <= 4


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shape", "dtype"), [((768, 210), "f"), ((288, 288), "d"), ((300, 170), "D"), ((250, 288), "F")]
)
def test_the_widest(gpu, shape, dtype):
    members = deficient(*shape, dtype)
    a = np.array([members["graded rows"], members["repeated columns"]])
    check_members(gpu, a, mrcqr.qr(gpu.put(a)))


@pytest.mark.parametrize("first", [0, 11, 22, -11])
def test_structured_members(gpu, first):
    for number in range(first, first + 11):
        a = structured(number, 2500, 3 + 5 * (number % 9))[0][None]
        check_members(gpu, a, mrcqr.qr(gpu.put(a), check=False).verify())


@pytest.mark.parametrize("dtype", "dfD")
@pytest.mark.parametrize("shape", [(600, 9), (300, 40), (12, 30)], ids=str)
def test_r_alone(gpu, shape, dtype):
    members = deficient(*shape, dtype)
    a = np.array([members[name] for name in ("zero columns", "rank one", "graded rows", "condition 1e20")])
    r, with_q = gpu.get(mrcqr.qr(gpu.put(a), "r")), gpu.get(mrcqr.qr(gpu.put(a)).R)
    for member, triangle in zip(a, r, strict=True):
        assert_same_gram(member, triangle)
    values = [np.linalg.svd(widen(x), compute_uv=False) for x in (r, with_q, a)]
    assert np.abs(values[:2] - values[2]).max() <= 64 * np.finfo(dtype).eps * values[2].max()


@pytest.mark.parametrize("mode", ["reduced", "r"])
@pytest.mark.parametrize("shape", [(600, 16), (9, 20)], ids=str)
@pytest.mark.parametrize("check", [True, False])
def test_neither_the_launches_nor_the_waits_grow_with_the_length(meter, gpu, mode, shape, check):
    counts = set()
    for length in (2, 12):
        a = gpu.put(np.resize(list(deficient(*shape, "f").values())[:4], (length, *shape)))
        with mrcqr.Plan.like(a, mode=mode) as plan, noting_all() as calls:
            before = meter.waits()
            plan.factor(a, check=check)
            counts.add((len(calls), meter.waits() - before))
    assert len(counts) == 1 and counts.pop()[1] == check


@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize("shape", [(400, 5), (4, 9)], ids=str)
@pytest.mark.parametrize("entry", [np.nan, np.inf, "overflow"])
def test_a_bad_member_spoils_no_other(gpu, shape, dtype, entry):
    a, status = gaussian(4, *shape, dtype=np.dtype(dtype)), gpu.put(np.zeros(1, np.int32))
    a[2, :, -1] = 0.9 * np.finfo(dtype).max * np.sign(a[2, :, 0]) if entry == "overflow" else [entry, *a[2, 1:, -1]]
    given = gpu.put(a)
    with pytest.raises(mrcqr.InputError, match=r"member \[2\]"):
        mrcqr.qr(given, overwrite_a=True)
    assert np.array_equal(gpu.get(given), a, equal_nan=True)
    with mrcqr.Plan.like(given) as plan:
        result = plan.factor(given, overwrite_a=True, check=False, status=status)
        with pytest.raises(mrcqr.AccuracyError, match=r"member \[2\]"):
            result.verify()
    q, r = map(gpu.get, result)
    assert gpu.get(status) == 1 and np.isnan(r[2, 0, -1]) and (shape[0] < shape[1] or np.isnan(q[2]).all())
    for k in (0, 1, 3):
        assert_guarantee(a[k], q[k], r[k])


def test_a_member_that_does_not_converge_is_named(gpu, monkeypatch):
    a = np.array([gaussian(400, 5), np.ones((400, 5))])
    mrcqr.qr(gpu.put(a))  # the trial needs all the passes
    mrcqr.clear_cache()
    monkeypatch.setattr("mrcqr.cuda.steps.iteration.most_passes", lambda _: 2)
    with pytest.raises(mrcqr.AccuracyError, match=r"member \[1\].*did not converge"):
        mrcqr.qr(gpu.put(a))
    mrcqr.clear_cache()


def test_any_strides_and_half_types(gpu):
    a = gaussian(2, 3, 2, 2, 2, 300, 4, dtype=np.float32)
    views = [np.s_[0, 0, 0, :, :, ::2], np.s_[:, ::2, 0, ::-1, 0], np.s_[:, :2, ::-1, :, 0, :, ::-1]]
    for given, wanted in [(gpu.put(a)[x], a[x]) for x in views] + [
        (gpu.put(x), x) for x in (a.astype("e"), a.T.copy().T)
    ]:
        with noting_all() as calls:
            result = mrcqr.qr(given)
        if result.report.method == "iterated_cholqr":
            assert len(calls) <= 16
            check_members(gpu, wanted.astype("f"), result)
        else:  # five leading axes, of which none merge
            assert given.strides[0] < given.strides[1] and np.allclose(np.matmul(*map(gpu.get, result)), a, atol=1e-5)


@pytest.mark.parametrize("shape", [(500, 6), (300, 45), (6, 40)], ids=str)
@pytest.mark.parametrize("dtype", "dF")
def test_the_report_has_the_worst_condition_number(gpu, shape, dtype):
    a = np.array([conditioned(max(shape), min(shape), condition, np.dtype(dtype)) for condition in (2, 1e4, 30)])
    a = a if a.shape[1:] == shape else a.mT
    assert mrcqr.qr(gpu.put(a)).report.condition == pytest.approx(1e4, rel=0.4)
    a = a * np.logspace(-2, 0, shape[1]).astype(dtype)
    assert mrcqr.qr(gpu.put(a[:1])).report.condition == pytest.approx(np.linalg.cond(a[0]), rel=0.4)


@pytest.mark.parametrize("model", ["H100 PCIe", "RTX 4090", "T4"])
def test_on_other_gpus(machine, gpu, model):
    a = np.array(list(deficient(280, 3 if model == "T4" else 34, "f").values())[:2])  # which has no tensor cores
    with as_model(machine, model):
        check_members(gpu, a, mrcqr.qr(gpu.put(a), kernels="fused"))


def test_in_a_graph(cupy, gpu):
    members = np.array(list(deficient(300, 6, "f").values()))
    stream, a, r = cupy.cuda.Stream(), gpu.put(members[:3]), gpu.junk((3, 6, 6), "f")
    with mrcqr.Plan.like(a) as plan, stream:
        stream.begin_capture()
        result = plan.factor(a, out=(a, r), check=False)
        graph = stream.end_capture()
        for first in (0, 3, 6):
            a.set(members[first : first + 3])
            graph.launch()
            check_members(gpu, members[first : first + 3], result.verify())


def test_tuning_a_stack_longer_than_is_timed(gpu, monkeypatch):
    monkeypatch.setattr("mrcqr.engine.tuning._MOST_MATRICES", 2)
    a = gaussian(5, 300, 4)
    with gpu.plan(a.shape, tune=True) as plan:
        assert np.allclose(np.matmul(*map(gpu.get, plan.factor(gpu.put(a)))), a)
