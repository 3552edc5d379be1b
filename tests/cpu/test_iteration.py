"""Iterated Cholesky-QR, which the compiled code tries first at middle sizes."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import mrcqr
from mrcqr.cpu.runtime import blas_threads
from mrcqr.cpu.runtime.compiled import vector_bits

from ..support.guarantee import adjoint, assert_guarantee, assert_same_gram, orthogonality
from ..support.matrices import conditioned, deficient, gaussian
from ..support.routes import functions_called, route_of

pytestmark = [
    pytest.mark.backends("cpu", "cpu-avx2"),
    pytest.mark.skipif(not vector_bits(), reason="needs the compiled code"),
]
every_type = pytest.mark.parametrize("dtype", [np.dtype(code) for code in "fdFD"], ids=str)
BY_PASSES = {1: "cholqr", 2: "cholqr2", 3: "iterated_cholqr", 4: "iterated_cholqr"}


def taking(passes, m, n, dtype):
    eps = float(np.finfo(dtype).eps)
    return conditioned(m, n, {1: 1.5, 2: eps**-0.25, 3: eps**-0.72}[passes], dtype)


@every_type
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("passes", [1, 2, 3])
@pytest.mark.parametrize("shape", [(2999, 9), (613, 23), (1001, 49), (777, 98)], ids=str)
def test_each_number_of_passes_in_each_place(device, shape, passes, order, dtype):
    a = np.asarray(taking(passes, *shape, dtype), order=order)
    result = mrcqr.qr(a)
    assert (device.check(a, result).method, result.report.passes) == (BY_PASSES[passes], passes)
    frame = np.full((2 * len(a) + 8, shape[1] + 8), np.nan, dtype, "F" if order == "C" else "C")
    strided, in_place = frame[4:-4, 4:-4][::-2], a.copy("K")
    for given, q in ((a, strided), (in_place, in_place)):
        assert all(map(np.array_equal, mrcqr.qr(given, out=(q, None)), result))
    assert np.isnan(frame).sum() == frame.size - a.size
    assert np.array_equal(mrcqr.qr(a, "r"), result.R)


@every_type
@pytest.mark.parametrize("shape", [(700, 40), (4000, 12), (520, 70)], ids=str)
def test_what_no_single_pass_can_take(device, shape, dtype):
    assert route_of("qr", *shape, dtype=dtype).is_iterated
    for a in deficient(*shape, dtype).values():
        device.factor(a)
        device.check(a, mrcqr.qr(a.copy(), overwrite_a=True))


@every_type
def test_dependent_columns_need_no_sketch(device, dtype):
    a = gaussian(8192, 50, dtype=dtype) @ gaussian(50, 64, dtype=dtype, seed=1)
    assert device.factor(a).method == "iterated_cholqr"


@every_type
@pytest.mark.parametrize("shape", [(1024, 32), (520, 100)], ids=str)
def test_at_every_condition_number(device, shape, dtype):
    for digits in np.linspace(0.3, 1.2, 10) * -np.log10(np.finfo(dtype).eps):
        for a in (conditioned(*shape, 10.0**digits, dtype), conditioned(*shape, 10.0 ** (digits / 8), dtype)):
            device.factor(a)


@pytest.mark.thorough
@pytest.mark.parametrize(("n", "dtype", "passes"), [(700, "f", 1), (1024, "d", 3), (511, "F", 2)])
def test_the_most_columns(device, n, dtype, passes):
    a = taking(passes, 4100, n, np.dtype(dtype))
    assert device.factor(a).method in BY_PASSES.values()


@every_type
@pytest.mark.parametrize("passes", [1, 2, 3])
@pytest.mark.parametrize("shape", [(2900, 24), (1200, 130), (3, 1500, 40), (4, 1500, 40)], ids=str)
def test_the_bits_do_not_depend_on_the_threads(device, monkeypatch, shape, passes, dtype):
    a = taking(passes, np.prod(shape[:-1]), shape[-1], dtype).reshape(shape)
    with threadpool_limits(1):
        expected = mrcqr.qr(a)
    monkeypatch.setattr(blas_threads, "cores", lambda: 5)
    for threads in "235":
        monkeypatch.setenv("MRCQR_NUM_THREADS", threads)
        assert all(map(np.array_equal, mrcqr.qr(a), expected))


@every_type
@pytest.mark.parametrize("passes", [1, 2, 3])
def test_the_solvers_take_it_too(device, passes, dtype):
    a, limit = taking(passes, 1100, 50, dtype), 64 * np.finfo(dtype).eps
    with functions_called() as called:
        (u, s, vh), (q, r, p) = mrcqr.svd(a), mrcqr.pivoted_qr(a)
    assert "reflect" not in called and "with_sketch" not in called
    assert max(orthogonality(u), orthogonality(adjoint(vh)), np.linalg.norm(u * s @ vh - a, 2) / s[0]) <= limit
    assert_guarantee(a[:, p], q, r)
    b = a @ gaussian(50, dtype=dtype)
    assert np.linalg.norm(a @ mrcqr.lstsq(a, b)[0] - b) <= limit * np.linalg.norm(b)


@pytest.mark.parametrize("dtype", "fD")
def test_a_stack_with_members_that_it_gives_up(device, dtype):
    members = [taking(passes, 900, 30, np.dtype(dtype)) for passes in (1, 3)]
    a = np.stack(members + list(deficient(900, 30, dtype).values()))
    for q, r in (mrcqr.qr(a), mrcqr.qr(a.copy(), overwrite_a=True)):
        for factors in zip(a, q, r, strict=True):
            assert_guarantee(*factors)
    for member, r in zip(members, mrcqr.qr(a, "r"), strict=False):
        assert_same_gram(member, r)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e308])
@pytest.mark.parametrize("shape", [(2000, 30), (5, 2000, 30)], ids=str)
def test_a_refused_call_writes_nothing(device, shape, poison):
    a, q, r = gaussian(*shape), np.ones(shape), np.ones((*shape[:-2], 30, 30))
    a.reshape(-1, 30)[-9:, 7] = poison
    with mrcqr.Plan.like(a) as plan:
        for factor in (mrcqr.qr, plan.factor):
            with pytest.raises(mrcqr.InputError, match="column 7"):
                factor(a, out=(q, r))
    assert (q == 1).all() and (r == 1).all()


@pytest.mark.parametrize("shape", [(500, 8), (2000, 30)], ids=str)
def test_a_plan_does_no_more_than_a_one_off_call(device, shape):
    a = gaussian(*shape)
    with mrcqr.Plan.like(a) as plan:
        steps = []
        for factor in (mrcqr.qr, plan.factor):
            factor(a)
            with functions_called() as called:
                result = factor(a)
            steps.append((len(called), result.Q.tobytes()))
        assert steps[1][0] < steps[0][0] and steps[1][1] == steps[0][1]
        with pytest.raises(mrcqr.InputError, match="shape"):
            plan.factor(a, out=(a[1:].copy(), None))
    with pytest.raises(mrcqr.PlanClosedError):
        plan.factor(a)
