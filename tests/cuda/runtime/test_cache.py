import gc
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mrcqr
from mrcqr.cuda.runtime import cache

from ...support.matrices import conditioned, gaussian, hard
from ..meter import Meter

pytestmark = [pytest.mark.usefixtures("route"), pytest.mark.also_real]

A = conditioned(20_000, 16, 1e6)
CALLS = {
    "qr": mrcqr.qr,
    "the paper's route": lambda a: mrcqr.qr(a[:4096], method="mrcqr"),
    "unchecked": lambda a: mrcqr.qr(a, check=False).verify(),
    "lstsq": lambda a: mrcqr.lstsq(a[:, 1:], a[:, 0]),
    "svd": mrcqr.svd,
    "randomized_svd": lambda a: mrcqr.randomized_svd(a[:900], 2, oversamples=1, power_iterations=1, method="mrcqr"),
}


def made(meter):
    return {kind: meter.made(kind.encode()) for kind in ("cublas", "cusolver", "cufft", "module", "event")}


@pytest.fixture
def empty_cache(machine):
    gc.collect()
    mrcqr.clear_cache()
    return machine.live()


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_makes_nothing_and_never_synchronises_the_device(meter, cupy, gpu, name):
    a = gpu.put(A)
    CALLS[name](a)
    before = made(meter), meter.device_waits()
    with cupy.cuda.Stream():
        CALLS[name](a)
    assert (made(meter), meter.device_waits()) == before


def test_a_second_call_leaves_other_streams_running(machine, cupy, gpu):
    a, busy, unrelated = gpu.put(A), cupy.cuda.Stream(), cupy.empty((9,))
    for call in CALLS.values():
        call(a)
        with busy:
            unrelated.set(np.ones(9))
        with cupy.cuda.Stream():
            call(a)
        assert busy.pending == 1
        busy.synchronize()


def test_the_meter_for_real_devices_counts_as_the_stand_ins_do(machine, gpu, monkeypatch):
    a = gpu.put(A[:4096])
    monkeypatch.setenv("MRCQR_KERNELS", "vendor")  # which makes one of each kind
    gpu.plan(a.shape, method="mrcqr").close()
    mrcqr.clear_cache()

    def readings(meter):
        return np.array([*made(meter).values(), meter.waits(), meter.device_waits()])

    ours, before = Meter(monkeypatch), readings(machine)
    with gpu.plan(a.shape, method="mrcqr") as plan:
        allocations = machine.allocations(), ours.allocations()
        plan.factor(a)
        assert (machine.allocations(), ours.allocations()) == (allocations[0] + 2, allocations[1] + 2)
        assert np.array_equal(readings(machine) - before, readings(ours)) and readings(ours)[:-1].all()


def test_no_workspace_is_kept_and_clearing_releases_the_rest(machine, cupy, gpu, empty_cache):
    mrcqr.qr(A[:4096], device="cuda", method="mrcqr")
    assert machine.live() > empty_cache and not [
        x for x in gc.get_objects() if isinstance(x, cupy._Block) and x.size > 10**6
    ]
    mrcqr.clear_cache()
    machine.run_all()  # the pool takes memory back in stream order
    assert machine.live() == empty_cache


def test_clearing_does_not_disturb_an_open_plan(machine, gpu, empty_cache):
    with gpu.plan((4096, 16), method="mrcqr") as plan:
        mrcqr.clear_cache()
        gpu.check(A[:4096], plan.factor(gpu.put(A[:4096])))
    assert machine.live() == empty_cache


def test_the_cache_is_bounded(machine, gpu, empty_cache, route):
    def live_after(count):
        for plan in [gpu.plan((64 << i % 7, 1 + i % 16), method="mrcqr") for i in range(count)]:
            plan.close()
        return machine.live()

    assert live_after(20) == live_after(30)
    device = cache._devices[0]
    assert (len(device._signals), len(device._transforms)) == (cache.MOST_IDLE_HANDLES, cache.MOST_IDLE_TRANSFORMS)
    assert {len(idle) for idle in device._handles.values()} == {cache.MOST_IDLE_HANDLES if route == "vendor" else 0}


def test_a_repairs_fft_is_planned_when_it_is_needed(meter, gpu):
    mrcqr.clear_cache()
    before = meter.made(b"cufft")
    assert gpu.factor(A).sketch == "rows" and meter.made(b"cufft") == before
    with gpu.plan((8192, 36), method="mrcqr", precision="half") as plan:
        transforms = plan._engine.backend.work.transforms
        assert list(transforms) == [("half", 8192)]
        gpu.check(hard("condition 1e16"), plan.factor(gpu.put(hard("condition 1e16"))))
        assert list(transforms) == [("half", 8192), ("double", 8192)]


def test_a_repairs_fft_that_outgrows_a_narrow_matrix(gpu):
    a = conditioned(2**19, 2, 1e15)
    with gpu.plan(a.shape, method="mrcqr", precision="half") as plan:
        before = plan.workspace_bytes
        assert gpu.check(a, plan.factor(gpu.put(a))).precision == "double" and plan.workspace_bytes > before


def test_one_off_calls_from_threads_on_their_own_streams(cupy, gpu):
    def work(seed):
        a = gaussian(700, 5, seed=seed)
        with cupy.cuda.Stream(non_blocking=True):
            gpu.check(a, mrcqr.qr(gpu.put(a), method="mrcqr", check=bool(seed % 2)).verify())
        if seed % 7 == 0:
            mrcqr.clear_cache()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(36)))


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_forked_child_neither_uses_nor_destroys_the_parents_handles(machine, gpu):
    a = gpu.put(A[:500])
    with gpu.plan(a.shape) as plan:

        def child():
            calls = machine.calls()
            for call in (lambda: plan.factor(a), lambda: mrcqr.qr(a)):
                with pytest.raises(mrcqr.BackendError, match="spawn"):
                    call()
            plan.close()
            mrcqr.clear_cache()
            assert machine.calls() == calls

        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
        gpu.check(A[:500], plan.factor(a))


def test_a_hundred_shapes_in_turn_prepare_nothing_in_the_second_round(meter, gpu, monkeypatch):
    from mrcqr.cuda.runtime.workspace import Workspace

    arrays = [gpu.put(gaussian(100 + k, 3)) for k in range(100)]
    for a in arrays:
        mrcqr.qr(a)
    before, waits = made(meter), meter.waits()
    monkeypatch.setattr(Workspace, "__init__", None)
    for a in arrays:
        mrcqr.qr(a)
    assert made(meter) == before and meter.waits() - waits == 100


@pytest.mark.parametrize("shape", [(6400, 16), (1600, 64), (12, 4096, 16)], ids=str)
def test_the_workspace_is_in_proportion_to_a_small_matrix(gpu, shape):
    with gpu.plan(shape, np.float32) as plan:
        assert plan.workspace_bytes < 5 * 4 * np.prod(shape)
