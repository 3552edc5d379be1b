"""Two GPUs, each library's notion of the current one, and threads that have none."""

import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import mrcqr

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned

pytestmark = pytest.mark.also_real

A = conditioned(700, 6, 100)


def on_a_new_thread(work):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def device_of(plan):
    with plan:
        return plan._engine.backend.work.context.index


def test_cupys_next_kernel_finds_a_context_on_a_new_thread(gpu):
    integers = gpu.put(np.round(1000 * A).astype(int))  # which CuPy converts, inside our call

    def work():
        q = mrcqr.qr(integers).Q
        return gpu.get(2 * q) - 2 * gpu.get(q)

    assert not on_a_new_thread(work).any()


@pytest.mark.parametrize("thread", [on_a_new_thread, lambda work: work()], ids=["new thread", "same thread"])
def test_every_job_follows_an_array_on_the_second_device(machine, cupy, gpu, thread):
    with cupy.cuda.Device(1):
        a, integers = gpu.put(A), gpu.put(np.round(1000 * A).astype(int))
    unnamed = SimpleNamespace(__cuda_array_interface__={**a.__cuda_array_interface__, "stream": None})

    def work():
        with mrcqr.Plan.like(a) as plan:
            results = [plan.factor(a).Q, plan.factor(a, check=False).verify().Q]
        for given in (a, integers, unnamed):
            results += [mrcqr.qr(given).Q, mrcqr.lstsq(given, given)[0], mrcqr.svd(given).U, mrcqr.pivoted_qr(given).Q]
            results += [mrcqr.orthogonalize(given)[0], mrcqr.randomized_svd(given, 2).U]
            assert np.allclose(
                np.abs(mrcqr.RunningQR(6).update(given).R[0, 0]),
                np.linalg.norm(gpu.get(integers if given is integers else a)[:, 0]),
            )
        assert {result.device.id for result in results} == {1} and device_of(mrcqr.Plan.like(unnamed)) == 1
        assert np.allclose(gpu.get(results[0]).T @ gpu.get(results[0]), np.eye(6))
        assert (2 * cupy.asarray(np.ones(1))).device.id == 0
        with cupy.cuda.Device(1):
            assert (2 * results[0]).device.id == 1

    thread(work)


def test_plain_cuda_under_each_librarys_guard(machine, cupy, torch, monkeypatch):
    def plain(device="cuda"):
        return device_of(mrcqr.Plan(A.shape, device=device))

    with cupy.cuda.Device(1):
        assert (plain(), on_a_new_thread(plain)) == (1, 0)
    in_use = torch.as_tensor(A, device=torch.device("cuda", 0))
    with torch.cuda.device(1):
        assert (plain(), plain(torch.device("cuda")), on_a_new_thread(plain), plain("cuda:0")) == (1, 1, 0, 0)
    assert plain() == 0 and np.array_equal(in_use.cpu(), A)
    default = SimpleNamespace(jax_default_device=SimpleNamespace(platform="gpu", local_hardware_id=1))
    monkeypatch.setitem(sys.modules, "jax", SimpleNamespace(config=default))
    assert plain() == 1
    default.jax_default_device = "cpu"
    assert plain() == 0


@pytest.mark.parametrize("is_used_meanwhile", [False, True])
def test_torch_on_the_second_device_while_the_first_has_no_context(machine, torch, monkeypatch, is_used_meanwhile):
    """PyTorch then counts device 0 as current, while the driver has the other's context."""
    monkeypatch.setattr(torch, "unused_devices", {0})

    def work():
        a = torch.as_tensor(A, device=torch.device("cuda", 1))
        assert (torch.cuda.current_device(), machine.device()) == (0, 1)
        if is_used_meanwhile:
            assert device_of(mrcqr.Plan(A.shape, device="cuda")) == 0
        with mrcqr.Plan.like(a) as plan:
            for result in (plan.factor(a), mrcqr.qr(a)):
                assert_guarantee(A, *(x.cpu() for x in result))
        assert torch.cuda.current_device() == 0 and torch.unused_devices == (set() if is_used_meanwhile else {0})

    on_a_new_thread(work)
