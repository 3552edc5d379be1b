"""Calls that stay out of a pipeline's way: few waits, an accuracy check on the device, and the caller's own memory."""

import gc
import subprocess
import sys
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

import mrcqr

from ...conformance.test_orthogonalize import assert_orthogonalized
from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned, gaussian
from ...support.processes import ROOT
from .. import faults
from ..launches import noting_all

pytestmark = pytest.mark.also_real

A = conditioned(2100, 6, 1e8)


def waits_of(meter, call):
    """Of a repeated call."""
    call()
    before = meter.waits()
    result = call()
    return meter.waits() - before, result


@pytest.mark.parametrize("kernels", ["fused", "vendor"])
def test_a_repeated_one_off_call_waits_once_and_gives_the_same_bits(meter, gpu, kernels):
    a, options = gpu.put(A), {"method": "mrcqr", "sketch": "rows", "kernels": kernels}
    first = gpu.get(mrcqr.qr(a, **options).Q)
    mrcqr.qr(gpu.put(gaussian(*A.shape)), **options)  # which a plan would learn from
    waits, result = waits_of(meter, lambda: mrcqr.qr(a, **options))
    assert waits == 1 and np.array_equal(gpu.get(result.Q), first)


def test_a_one_off_call_keeps_neither_its_arrays_nor_its_workspace(machine, gpu):
    mrcqr.qr(gpu.put(A))
    machine.run_all()
    live, a = machine.live(), gpu.put(A)
    q = mrcqr.qr(a).Q
    blocks = [weakref.ref(a), weakref.ref(q)]
    del a, q
    machine.run_all()
    assert not any(block() for block in blocks) and machine.live() == live


def test_the_pool_reuses_nothing_before_a_one_off_call_on_another_stream_has_run(machine, cupy, gpu):
    stream = cupy.cuda.Stream(non_blocking=True)
    with cupy.pooling(), cupy.cuda.Stream(non_blocking=True) as own:
        result = mrcqr.qr(cupy.asarray(A), stream=stream)  # its input is freed at once
        assert stream.pending
        intruder = cupy.empty(A.shape)
        intruder.set(np.zeros_like(A))
        own.synchronize(), stream.synchronize()
        assert_guarantee(A, *map(gpu.get, result))
        del result, intruder


def test_one_off_workspaces_are_bounded_and_released(machine, gpu):
    from mrcqr.cuda.runtime.cache import MOST_IDLE_WORKSPACES, _devices

    mrcqr.clear_cache()
    machine.run_all(), gc.collect()
    live = machine.live()
    for m in range(MOST_IDLE_WORKSPACES + 3):
        mrcqr.qr(gpu.put(A[: 100 + m]))
    assert len(_devices[0]._workspaces) == MOST_IDLE_WORKSPACES
    mrcqr.clear_cache()
    machine.run_all()
    assert machine.live() == live


def test_the_last_sweep_is_enqueued_before_the_accuracy_is_waited_for(cupy, gpu, monkeypatch):
    from mrcqr.cuda.vendor import driver

    with gpu.plan(A.shape, kernels="fused") as plan, noting_all() as calls:
        wait = driver.wait_on_host
        monkeypatch.setattr(driver, "wait_on_host", lambda event: (calls.append("wait"), wait(event)))
        gpu.check(A, plan.factor(gpu.put(A)))
    assert calls.index("solve_multiply") < calls.index("wait")


SOLVERS = {
    "lstsq": lambda a, **options: mrcqr.lstsq(a[..., :-1], a[..., -1], **options),
    "svd": mrcqr.svd,
    "svdvals": lambda a, **options: [mrcqr.svd(a, compute_uv=False, **options)],
    "pivoted_qr": mrcqr.pivoted_qr,
}


def assert_as_on_the_cpu(gpu, found, wanted, tolerance):
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(
            gpu.get(ours) if hasattr(ours, "shape") else ours, theirs, atol=tolerance, rtol=tolerance
        )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_works_on_the_given_stream_and_waits_twice(meter, cupy, gpu, solver):
    data, stream = conditioned(2100, 6, 100), cupy.cuda.Stream(non_blocking=True)
    a = gpu.put(data)
    waits, found = waits_of(meter, lambda: SOLVERS[solver](a, stream=stream))
    assert waits <= 2
    stream.synchronize()
    assert_as_on_the_cpu(gpu, found, SOLVERS[solver](data), 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_refuses_a_stream_on_the_cpu(solver):
    with pytest.raises(mrcqr.InputError, match="stream= is for CUDA"):
        SOLVERS[solver](A[:9], stream=0)


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stack_of_small_problems_takes_a_handful_of_launches(meter, gpu, solver, dtype):
    data = gaussian(2, 20, 19, 4, dtype=np.dtype(dtype))
    a = gpu.put(data)
    waits, found = waits_of(meter, lambda: SOLVERS[solver](a))
    with noting_all() as calls:
        SOLVERS[solver](a)
    assert waits == 1 and len(calls) <= 2
    assert_as_on_the_cpu(gpu, found, SOLVERS[solver](data), 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(30,), (5, 30)])
def test_weights_and_awkward_members_in_a_stack(gpu, shape):
    a, b, weights = gaussian(5, 30, 3), gaussian(5, 30, 2), np.random.default_rng(0).uniform(0, 2, shape)
    a[1, :, 2], a[3], b[4] = a[1, :, 0], a[3] * 1e200, b[4] * 1e-200
    found = mrcqr.lstsq(gpu.put(a), gpu.put(b), weights=gpu.put(weights))
    for ours, theirs in zip(found, mrcqr.lstsq(a, b, weights=weights), strict=True):
        scale = np.abs(np.nan_to_num(theirs)).reshape(5, -1).max(axis=1).reshape(5, *[1] * (theirs.ndim - 1)) + 1e-300
        np.testing.assert_allclose(gpu.get(ours) / scale, theirs / scale, atol=1e-12)
    a[2, 0, 0] = np.nan
    with pytest.raises(mrcqr.InputError, match=r"member \[2\].*NaN"):
        mrcqr.lstsq(gpu.put(a), gpu.put(b))


def test_a_graph_of_many_steps_is_judged_once(meter, cupy, gpu):
    blocks, r = [gpu.put(A) for _ in range(3)], gpu.junk((6, 6))
    status, stream = gpu.put(np.full(3, 7, np.int32)), cupy.cuda.Stream()
    with gpu.plan(A.shape) as plan, stream:
        stream.begin_capture()
        for k, block in enumerate(blocks):
            plan.factor(block, out=(block, r), check=False, status=status[k : k + 1])
        graph = stream.end_capture()
        for spoiled in (1, 2):
            for k, block in enumerate(blocks):
                block.set(A * np.where(np.arange(6) == 3, np.nan if k == spoiled else k, 1))
            graph.launch()
            assert gpu.get(status).tolist() == [k == spoiled for k in range(3)]


@pytest.mark.parametrize("dtype", "fd")
def test_the_device_decides_as_the_host_does(gpu, dtype):
    from mrcqr.cuda.steps.accuracy import REFUSAL, accuracy_of
    from mrcqr.methods.limits import keeps_guarantee, limits_for

    rng, dtype, outcomes = np.random.default_rng(0), np.dtype(dtype), []
    with gpu.plan(A.shape, dtype) as plan, plan._engine.backend.session(A, None):
        work = plan._engine.backend.work
        for _ in range(400):
            words = np.array(
                [*rng.uniform(1, 3, 6), rng.uniform(1, 7), 1, 1, rng.uniform(0, 20) * np.finfo(dtype).eps, 7]
            )
            words[rng.integers(30) % 11] = rng.choice([1, 1, np.nan, np.inf, 0, 1e-15, 1e15, 1e-200, 1e200])
            kind = rng.integers(2, size=2).astype(bool).tolist()
            work.timeline.upload(work.at["record"], words)
            plan._engine.backend.steps.decide(limits_for(dtype, *kind))
            outcomes.append(keeps_guarantee(accuracy_of(words.tolist()), dtype, *kind))
            assert work.download(work.at["record"], words.shape, words.dtype)[REFUSAL] == (not outcomes[-1]), words
    assert 50 < sum(outcomes) < 350


class OneBuffer:
    """As nvmath-python's BaseCUDAMemoryManager."""

    def __init__(self, buffer):
        self.buffer, self.asked = buffer, []

    def memalloc(self, size):
        self.asked.append(size)
        return SimpleNamespace(device_ptr=self.buffer.__cuda_array_interface__["data"][0], size=self.buffer.shape[0])


def test_plans_that_never_overlap_share_one_workspace(cupy, gpu):
    allocator = OneBuffer(cupy.empty((48 << 20,), np.uint8))
    kinds = [{"method": "rand_cholqr"}, {"method": "mrcqr", "precision": "single"}, {}, {"method": "tsqr"}]
    plans = [gpu.plan(A.shape, allocator=allocator, **options) for options in kinds]
    assert allocator.asked == [plan.workspace_bytes for plan in plans]
    for plan in plans * 2:
        gpu.check(A, plan.factor(gpu.put(A)))
    singular = A * (np.arange(6) != 3)
    gpu.check(singular, plans[2].factor(gpu.put(singular)))
    assert len(allocator.asked) == len(plans)
    for plan in plans:
        plan.close()


def test_an_allocator_that_takes_a_stream_gets_the_plans_and_its_memory_back(cupy, gpu, monkeypatch):
    from nvmath.memory import MemoryPointer

    buffer, log = cupy.empty((16 << 20,), np.uint8), []

    def memalloc_async(size, stream):
        log.append(int(stream.handle))
        return MemoryPointer(buffer.__cuda_array_interface__["data"][0], size, lambda: log.append("freed"))

    with (
        cupy.cuda.Stream() as stream,
        mrcqr.Plan.like(gpu.put(A), allocator=SimpleNamespace(memalloc_async=memalloc_async)) as plan,
    ):
        gpu.check(A, plan.factor(gpu.put(A)))
        assert log == [stream.ptr]
    assert log == [stream.ptr, "freed"]


def test_bad_allocators_are_refused(cupy, gpu):
    buffer = cupy.empty((16 << 20,), np.uint8)

    def no_room(size):
        raise MemoryError("full")

    for allocator, error, match in [
        (object(), TypeError, "memalloc"),
        (OneBuffer, TypeError, "an object"),
        (OneBuffer(buffer[:256]), mrcqr.InputError, "gave 256 bytes"),
        (OneBuffer(buffer[8:]), mrcqr.InputError, "aligned"),
        (
            SimpleNamespace(memalloc=lambda size: SimpleNamespace(ptr=A.ctypes.data // 256 * 256)),
            mrcqr.InputError,
            "on cuda:0",
        ),
        (SimpleNamespace(memalloc=bytearray), TypeError, "device_ptr"),
        (SimpleNamespace(memalloc=no_room), mrcqr.OutOfMemoryError, "no room"),
    ]:
        with pytest.raises(error, match=match):
            gpu.plan(A.shape, allocator=allocator)
    with pytest.raises(mrcqr.InputError, match="on the CPU"):
        mrcqr.Plan(A.shape, allocator=OneBuffer(buffer))


WITHOUT_CUPY = """
import sys
sys.modules["cupy"] = None
import numpy as np, pytest, mrcqr
from tests import standins
from tests.standins import fake_torch
standins.load(with_cupy=False)
sys.modules["torch"] = fake_torch
data = np.random.default_rng(0).integers(-9, 9, (300, 4)).astype(np.int32)
for a in (data.astype(float), data):
    q, r = mrcqr.qr(fake_torch.as_tensor(a, "cuda"))
    assert np.allclose(q.cpu() @ r.cpu(), a)
a, b, w = (fake_torch.as_tensor(x, "cuda") for x in (data[:, :3] + 0.0, data[:, 3] + 0.0, np.ones(300)))
assert np.allclose(mrcqr.lstsq(a, b, weights=w)[0].cpu(), np.linalg.lstsq(data[:, :3], data[:, 3])[0])
assert np.allclose(np.matmul(*mrcqr.qr(data, device="cuda")), data)
del sys.modules["torch"]
with pytest.raises(mrcqr.BackendError, match="cu13"):
    mrcqr.qr(data, device="cuda")
"""


def test_tensors_need_no_cupy(machine):
    done = subprocess.run([sys.executable, "-c", WITHOUT_CUPY], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def krylov_problem(gpu):
    basis = np.linalg.qr(gaussian(700, 12, seed=1))[0]
    block = gaussian(700, 3) + 30 * basis[:, :3]
    whole = gpu.put(np.asfortranarray(np.hstack([basis, block])))
    return block, basis, whole, (whole[:, 12:], gpu.junk((3, 3)), gpu.junk((12, 3)))


@pytest.mark.parametrize("kernels", ["fused", "vendor"])
def test_a_krylov_step_waits_twice_or_never_and_allocates_nothing(meter, cupy, gpu, kernels):
    block, basis, whole, out = krylov_problem(gpu)
    given, stream = gpu.put(block), cupy.cuda.Stream(non_blocking=True)
    assert waits_of(meter, lambda: mrcqr.orthogonalize(given, whole[:, :12], stream=stream, kernels=kernels))[0] == 2
    with gpu.plan(block.shape, kernels=kernels) as plan:
        mrcqr.orthogonalize(given, whole[:, :3], plan=plan, out=(*out[:2], None))
        for check in (True, False):
            before = meter.waits(), meter.allocations()
            result = mrcqr.orthogonalize(given, whole[:, :12], plan=plan, out=out, check=check)
            assert (meter.waits(), meter.allocations()) == (before[0] + 2 * check, before[1])
            assert_orthogonalized(block, basis, *map(gpu.get, result.verify()))
            assert result.report.kernels == kernels


@pytest.mark.parametrize("is_first_use", [True, False])
def test_a_krylov_step_can_be_captured(cupy, gpu, monkeypatch, is_first_use):
    monkeypatch.setattr("mrcqr.cuda.kernel_trials._passed", set())
    mrcqr.clear_cache()
    block, basis, whole, out = krylov_problem(gpu)
    given, status, stream = gpu.put(block), gpu.put(np.zeros(1, np.int32)), cupy.cuda.Stream()
    if not is_first_use:
        mrcqr.orthogonalize(given, whole[:, :12])
    with gpu.plan(block.shape) as plan, stream:
        stream.begin_capture()
        for refused in ({"out": out}, {"check": False}):
            with pytest.raises(mrcqr.InputError, match="captured"):
                mrcqr.orthogonalize(given, whole[:, :12], plan=plan, **refused)
        result = mrcqr.orthogonalize(given, whole[:, :12], plan=plan, out=out, check=False, status=status)
        graph = stream.end_capture()
        for data, fails in ((basis[:, :3].copy(), True), (block, False)):
            given.set(data)
            graph.launch()
            assert gpu.get(status)[0] == fails
        assert_orthogonalized(block, basis, *map(gpu.get, result.verify()))


def test_a_wrong_krylov_kernel_gives_way_to_cublas(gpu, family):
    block, basis, whole, _ = krylov_problem(gpu)
    fault = "row[c] = row[c] + partials[", "row[c] = partials["
    if family == "tensor cores":
        fault = "add_terms(y.x[j][0], upper, lower,", "add_terms(y.x[j][0], upper, upper,"
    with faults.planted(*fault), pytest.warns(RuntimeWarning, match="differs from the host's"):
        result = mrcqr.orthogonalize(gpu.put(block), whole[:, :12], kernels="fused")
    assert result.report.kernels == "vendor"
    assert_orthogonalized(block, basis, *map(gpu.get, result))
