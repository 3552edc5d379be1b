"""cuBLAS's and cuSOLVER's handles: made only for a route that needs them, and lent to one user at a time."""

from typing import get_args

import numpy as np
import pytest

import mrcqr
from mrcqr.options import Method

from ...conformance.test_orthogonalize import assert_orthogonalized
from ...support.matrices import conditioned, gaussian
from ..launches import names, noting, noting_all
from .test_graphs import capture

A = conditioned(2100, 6, 1e8)


@pytest.fixture(autouse=True)
def none_kept(cupy, monkeypatch):
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    mrcqr.clear_cache()


def made(meter):
    return np.array([meter.made(b"cublas"), meter.made(b"cusolver")])


@pytest.mark.parametrize(("kernels", "count"), [("fused", 0), ("vendor", 1)])
def test_twelve_one_off_calls_of_different_shapes(meter, gpu, kernels, count):
    before = made(meter)
    for rows in range(700, 712):
        gpu.factor(A[:rows], method="mrcqr", sketch="rows", kernels=kernels)
    assert (made(meter) - before).tolist() == [count, count]


@pytest.mark.parametrize("method", get_args(Method))
@pytest.mark.parametrize(("shape", "dtype"), [((400, 6), "d"), ((400, 6), "D"), ((3, 20, 6), "d"), ((1600, 131), "d")])
def test_a_plan_makes_just_those_that_its_first_call_uses_even_in_a_graph(meter, cupy, gpu, shape, dtype, method):
    n, stream = shape[-1], cupy.cuda.Stream()
    a, r, before = gpu.junk(shape, dtype), gpu.junk((*shape[:-2], n, n), dtype), made(meter)
    with mrcqr.Plan.like(a, method=method) as plan, noting(plan) as calls, stream:
        at_first = made(meter) - before
        capture(stream, lambda: plan.factor(a, out=(a, r), check=False))
    used = {name.removesuffix("_64")[1:].partition("_")[0] for name in names(calls)}
    assert at_first.tolist() == (made(meter) - before).tolist()
    assert at_first.tolist() == [bool(used & {"gemm", "trsm", "trmm"}), bool(used & {"geqrf", "potrf"})]


@pytest.mark.parametrize("guess", [None, 0])
def test_a_repair_borrows_them_and_gets_the_room_that_cusolver_then_asks_for(meter, gpu, monkeypatch, guess):
    if guess is not None:
        monkeypatch.setattr("mrcqr.cuda.vendor.cusolver.Cusolver.likely_qr_bytes", lambda *_: guess)
    with gpu.plan(A.shape) as plan:
        before = made(meter)
        monkeypatch.setattr("mrcqr.methods.limits.CONDITION_LIMIT", 0.5)
        assert gpu.check(A, plan.factor(gpu.put(A))).kernels == "vendor"
        size = plan.workspace_bytes
        gpu.check(A, plan.factor(gpu.put(A)))
        assert (made(meter) - before).tolist() == [1, 1] and plan.workspace_bytes == size


def test_a_captured_krylov_step_that_needs_cublas_has_no_warm_up_either(cupy, gpu):
    basis, block = np.linalg.qr(gaussian(700, 12, seed=1))[0], gaussian(700, 9)
    given, out = (gpu.put(block), gpu.put(basis)), (gpu.junk(block.shape), gpu.junk((9, 9)), gpu.junk((12, 9)))
    with gpu.plan(block.shape) as plan, cupy.cuda.Stream() as stream:
        graph, result = capture(stream, lambda: mrcqr.orthogonalize(*given, plan=plan, out=out, check=False))
        graph.launch()
        assert_orthogonalized(block, basis, *map(gpu.get, result.verify()))


@pytest.mark.parametrize("borrower", ["one-off", "plan"])
def test_the_next_user_waits_on_the_device_for_the_last_ones_work(machine, cupy, gpu, borrower):
    first, second = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    a, options = gpu.put(A), {"kernels": "vendor", "method": "mrcqr", "sketch": "sparse"}
    with first:
        mrcqr.qr(a, check=False, **options)
    before = made(machine)
    with second:
        assert first.pending > 10
        if borrower == "plan":
            with mrcqr.Plan.like(a[1:], **options) as plan:
                plan.factor(a[1:], check=False).verify()
        else:
            mrcqr.qr(a[1:], **options)
    assert np.array_equal(made(machine), before)
    assert first.pending <= 3, "no more than the frees of its workspace, Q and R"


def test_a_prepared_call_whose_handles_a_plan_has_taken_uses_others(meter, gpu):
    options = {"kernels": "vendor", "method": "mrcqr", "sketch": "sparse"}
    gpu.factor(A, **options)
    plan, before = gpu.plan(A.shape, **options), made(meter)
    with noting(plan) as planned:
        plan.factor(gpu.put(A))
    with noting_all(by_name=False) as one_off:
        gpu.factor(A, **options)
    handles = [{call.args[0] for call in calls if "trsm" in names([call])[0]} for calls in (planned, one_off)]
    plan.close()
    assert len(handles[0] | handles[1]) == 2 and (made(meter) - before).tolist() == [1, 1]


def test_an_internal_error_at_the_start_is_put_down_to_memory(machine, gpu, monkeypatch):
    from nvmath.bindings import cusolverDn

    create = cusolverDn.create
    monkeypatch.setattr(cusolverDn, "create", lambda: (machine.fail_after(0), create()))
    with pytest.raises(mrcqr.OutOfMemoryError, match=r"INTERNAL_ERROR.*memory is full") as raised:
        gpu.plan(A.shape, kernels="vendor")
    assert isinstance(raised.value, mrcqr.BackendError)
