"""Streams and lifetimes with PyTorch and JAX. With --gpu they are the real ones."""

import gc
from functools import partial

import numpy as np
import pytest

import mrcqr

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned

pytestmark = [pytest.mark.usefixtures("route"), pytest.mark.also_real]

SHAPE = (1500, 6)
MATRICES = [conditioned(*SHAPE, 100, seed=seed) for seed in range(4)]
A = MATRICES[0]


def tensor(torch, values):
    return torch.as_tensor(values, device=torch.device("cuda", 0))


def check(a, result):
    assert_guarantee(a, *(np.asarray(x.cpu()) for x in result))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("one_off", [False, True])
def test_torch_results_are_ready_on_the_calls_stream(torch, named, one_off):
    producer, other = torch.cuda.Stream(), torch.cuda.Stream()
    with mrcqr.Plan(SHAPE, device=torch.device("cuda", 0), method="mrcqr") as plan:
        with torch.cuda.stream(producer):
            a = tensor(torch, A)
            result = (mrcqr.qr if one_off else plan.factor)(a, stream=other if named else None, check=False)
        assert type(result.Q) is type(result.R) is torch.Tensor
        with torch.cuda.stream(other if named else producer):
            check(A, result)


def test_torch_operands_may_be_dropped_at_once(torch):
    stream, like = torch.cuda.Stream(), tensor(torch, A)
    with mrcqr.Plan.like(like, method="mrcqr") as plan:
        results = [plan.factor(tensor(torch, a), stream=stream, check=False) for a in MATRICES]
        stream.synchronize()
    for a, result in zip(MATRICES, results, strict=True):
        check(a, result)


@pytest.mark.parametrize("made_by", ["like", "device", "name", "name, before PyTorch has begun"])
def test_torch_can_see_our_memory(torch, cupy, monkeypatch, made_by):
    a = tensor(torch, A)
    gc.collect()
    before = torch.cuda.memory_allocated()
    if "before" in made_by:
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    else:
        monkeypatch.setattr(cupy, "empty", None)
    device = torch.device("cuda", 0) if made_by == "device" else "cuda"
    with mrcqr.Plan.like(a, method="mrcqr") if made_by == "like" else mrcqr.Plan(SHAPE, device=device) as plan:
        result = plan.factor(a)
        assert torch.cuda.memory_allocated() >= before + plan.workspace_bytes + A.nbytes
    check(A, result)
    del result
    assert torch.cuda.memory_allocated() == before


def test_torch_allocates_on_the_stream_that_uses_the_memory(machine, torch, cupy, monkeypatch):
    a, b, stream = tensor(torch, A), tensor(torch, np.arange(len(A))), torch.cuda.Stream()
    monkeypatch.setattr(cupy, "empty", None)
    known, seen, empty = set(torch.blocks), [], torch.empty
    monkeypatch.setattr(
        torch, "empty", lambda *args, **kw: seen.append(torch.cuda.current_stream()) or empty(*args, **kw)
    )
    q = mrcqr.qr(a.t().t(), stream=stream, method="mrcqr").Q
    assert len(seen) == 3 and {x.cuda_stream for x in seen} == {stream.cuda_stream} and q.array._block not in known
    assert np.allclose(mrcqr.lstsq(a, b)[0].cpu(), np.linalg.lstsq(A, np.arange(len(A)))[0])


def test_a_column_major_tensor_gets_a_column_major_q(torch):
    result = mrcqr.qr(tensor(torch, np.ascontiguousarray(A.T)).t(), method="mrcqr")
    assert result.Q.__cuda_array_interface__["strides"] == (8, 8 * len(A))
    check(A, result)


@pytest.mark.parametrize("named", [False, True])
def test_two_plans_overlap_on_torch_streams(machine, torch, named):
    a, streams = tensor(torch, A), [torch.cuda.Stream() for _ in range(2)]
    torch.cuda.current_stream().synchronize()
    with mrcqr.Plan.like(a, method="mrcqr") as first, mrcqr.Plan.like(a, method="mrcqr") as second:
        for finishing in (0, 1):
            for plan, stream in [*zip((first, second), streams, strict=True)] * 2:
                with torch.cuda.stream(torch.cuda.current_stream() if named else stream):
                    plan.factor(a, stream=stream if named else None, check=False)
            queued = streams[1 - finishing].raw.pending
            streams[finishing].synchronize()
            assert streams[1 - finishing].raw.pending == queued > 20


def test_torch_tensors_that_are_refused(torch, gpu):
    forward, a = torch.autograd.forward_ad, tensor(torch, A + 0j)
    with gpu.plan(SHAPE, complex) as plan, forward.dual_level():
        dual = forward.make_dual(tensor(torch, A + 0j), a)
        for message, given in [
            ("detach", tensor(torch, A + 0j).requires_grad_()),
            ("resolve_conj", a.conj()),
            ("tangent", dual),
        ]:
            for call in (plan.factor, mrcqr.qr, mrcqr.svd, partial(mrcqr.lstsq, a), partial(mrcqr.orthogonalize, a)):
                with pytest.raises(mrcqr.InputError, match=message):
                    call(given)
        with pytest.raises(mrcqr.InputError, match=r"out.*tangent"):
            plan.factor(a, out=(dual, None))


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("stack", [(), (2,)])
def test_autograd_is_told_of_what_we_overwrite(torch, check, stack):
    a, q, r = (tensor(torch, np.broadcast_to(x, stack + x.shape).copy()) for x in (A, A, np.eye(6)))

    def advanced(call, **options):
        before = [x._version for x in (a, q, r)]
        call(a, check=check, **options)
        return [x._version > version for x, version in zip((a, q, r), before, strict=True)]

    with mrcqr.Plan.like(a) as plan:
        for call in (plan.factor, mrcqr.qr):
            assert advanced(call) == [False, False, False]
            assert (
                advanced(call, out=(q[...], r)) == advanced(call, out=(q, r), overwrite_a=True) == [False, True, True]
            )
            assert advanced(call, overwrite_a=True) == advanced(call, out=(a, None)) == [True, False, False]
    with mrcqr.Plan.like(a, mode="r") as plan:
        assert advanced(plan.factor, out=r, overwrite_a=True) == [False, False, True]


def test_autograd_is_told_after_a_failure_but_not_after_a_refusal(torch):
    q = tensor(torch, A)
    before = q._version
    with pytest.raises(mrcqr.InputError, match="NaN"):
        mrcqr.qr(tensor(torch, A * np.nan), out=(q, None))
    assert q._version == before
    with pytest.raises(mrcqr.AccuracyError):  # which may leave scratch values
        mrcqr.qr(tensor(torch, np.ones(SHAPE)), out=(q, None), method="cholqr")
    assert q._version > before


def test_devices_as_objects(torch, cupy, gpu):
    for device in (torch.device("cuda", 0), torch.device("cuda"), cupy.cuda.Device(0)):
        gpu.check(A, mrcqr.qr(gpu.put(A), device=device))
    assert_guarantee(A, *mrcqr.qr(A, device=torch.device("cpu")))
    with pytest.raises(mrcqr.InputError, match="unknown device"):
        mrcqr.qr(A, device=torch.device("meta"))


def test_jax_arrays(jnp):
    a = jnp.asarray(A)
    q, r = mrcqr.qr(a, method="mrcqr", overwrite_a=True)
    assert type(q) is type(a) and np.array_equal(np.asarray(a), A)
    assert_guarantee(A, np.asarray(q), np.asarray(r))
    with pytest.raises(mrcqr.InputError, match="read-only"):
        mrcqr.qr(a, out=(a, None))


@pytest.mark.parametrize("one_off", [False, True])
def test_our_next_call_does_not_overwrite_what_jax_has_yet_to_read(jnp, cupy, one_off):
    inputs = [jnp.asarray(a).block_until_ready() for a in MATRICES]
    with mrcqr.Plan.like(inputs[0], method="mrcqr") as plan, cupy.cuda.Stream(non_blocking=True) as ours:
        kept = []
        for a in inputs:
            kept.append([x.copy() for x in (mrcqr.qr if one_off else plan.factor)(a, check=False)])
            ours.synchronize()
            cupy.empty(SHAPE).set(np.zeros(SHAPE))  # whatever the pool hands out next
            ours.synchronize()
    for a, result in zip(MATRICES, kept, strict=True):
        assert_guarantee(a, *map(np.asarray, result))


def test_running_out_of_memory_under_each_library(machine, cupy, torch, jnp, monkeypatch):
    arrays = {"XLA_PYTHON_CLIENT_PREALLOCATE=false": jnp.asarray(A), "bytes; free memory": tensor(torch, A)}
    monkeypatch.setattr(cupy, "capacity", 10**4)
    for advice, a in arrays.items():
        with pytest.raises(mrcqr.OutOfMemoryError, match=advice):
            mrcqr.qr(a)
    torch.cuda.current_stream().synchronize()
