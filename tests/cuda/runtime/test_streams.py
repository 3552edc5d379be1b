import gc
import threading
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

import mrcqr
from mrcqr.cuda.vendor import driver

from ...support.matrices import conditioned, gaussian

pytestmark = [pytest.mark.usefixtures("route"), pytest.mark.also_real]

SHAPE = (2048, 12)


def matrix(seed=0):
    return conditioned(*SHAPE, 100, seed=seed)


def two_streams_one_plan(cupy, gpu):
    streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]
    inputs = [gpu.put(matrix(seed)) for seed in range(4)]
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        results = [plan.factor(a, stream=streams[i % 2]) for i, a in enumerate(inputs)]
        for stream in reversed(streams):
            stream.synchronize()
    for seed, result in enumerate(results):
        gpu.check(matrix(seed), result)


def producer_on_another_stream(cupy, gpu):
    producer, consumer = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    a = cupy.empty(SHAPE)
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        with producer:
            a.set(matrix())
            result = plan.factor(a, stream=consumer)
        consumer.synchronize()
    gpu.check(matrix(), result)


@pytest.mark.parametrize("scenario", [two_streams_one_plan, producer_on_another_stream])
def test_ordering(cupy, gpu, scenario):
    scenario(cupy, gpu)


@pytest.mark.parametrize("scenario", [two_streams_one_plan, producer_on_another_stream])
def test_taking_out_the_event_wait_breaks_the_ordering(machine, cupy, gpu, monkeypatch, scenario):
    monkeypatch.setattr(driver, "wait_on_device", lambda stream, event: None)
    with pytest.raises((AssertionError, mrcqr.InputError)):
        scenario(cupy, gpu)
    machine.take_breaches()


def test_taking_out_the_wait_in_close_frees_memory_under_queued_work(machine, cupy, gpu, monkeypatch):
    plan, stream = gpu.plan(SHAPE, method="mrcqr"), cupy.cuda.Stream(non_blocking=True)
    plan.factor(gpu.put(matrix()), stream=stream, check=False)
    cupy.cuda.get_current_stream().synchronize()
    monkeypatch.setattr(driver, "wait_on_host", lambda event: None)
    plan.close()
    assert "freed while work on it was queued" in machine.take_breaches()


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("limit", [None, 300_000])
@pytest.mark.parametrize(
    "options",
    [{"precision": p} for p in ("auto", "half", "single", "double")]
    + [{"sketch": "sparse"}, {"method": "cholqr2"}, {"method": "householder"}],
    ids=str,
)
def test_a_steady_call_allocates_nothing_and_waits_as_stated(meter, cupy, gpu, options, limit, check, monkeypatch):
    out = (gpu.junk(SHAPE), gpu.junk((12, 12)))
    inputs = [gpu.put(matrix(seed)) for seed in range(3)]
    with gpu.plan(SHAPE, workspace_limit=limit, **{"method": "mrcqr", **options}) as plan:
        monkeypatch.setattr("mrcqr.cuda.kernels.build.load", None)
        for a in inputs:
            allocations, waits = meter.allocations(), meter.waits()
            result = plan.factor(a, out=out, check=check)
            assert meter.allocations() == allocations
            by_blocks = result.report.method == "tsqr"  # which waits for its audit too
            assert meter.waits() - waits == check * (1 + by_blocks)
        gpu.check(matrix(2), result.verify())


def test_all_work_goes_on_the_given_stream_and_no_other_is_waited_for(machine, cupy, gpu):
    ours, other = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    a, unrelated = gpu.put(matrix()), cupy.empty(SHAPE)
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        with other:
            unrelated.set(matrix())
        with ours:
            plan.factor(a)
            result = plan.factor(a, check=False)
        assert ours.pending > 10 and other.pending == 1 and cupy.cuda.get_current_stream().pending == 0
        gpu.check(matrix(), result.verify())
        assert ours.pending == 0 and other.pending == 1
        other.synchronize()


def test_a_repeated_unchecked_call_follows_its_data_and_its_buffers(gpu):
    a, outs = gpu.junk(SHAPE), [(gpu.junk(SHAPE), gpu.junk((12, 12))) for _ in range(2)]
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        for seed, condition in enumerate([10, 10, 10, 10, 10, 1e12, 1e12, 1e12]):
            data = conditioned(*SHAPE, condition, seed=seed)
            a.set(data)
            result = plan.factor(a, out=outs[seed % 2], check=False)
            if seed == 5:  # the plan had learnt that half precision would do
                with pytest.raises(mrcqr.AccuracyError):
                    result.verify()
            else:
                report = gpu.check(data, result.verify())
                assert report.precision == ("half" if 0 < seed < 5 else "double")
                assert report.condition == pytest.approx(condition, rel=0.2)


@pytest.mark.thorough
def test_more_calls_in_flight_than_were_prepared_for(gpu):
    good, bad = gpu.put(gaussian(64, 2)), gpu.put(np.zeros((64, 2)))
    out = (gpu.junk((64, 2)), gpu.junk((2, 2)))
    with gpu.plan((64, 2), method="cholqr") as plan:
        results = [plan.factor(bad if i % 7 == 0 else good, out=out, check=False) for i in range(1100)]
        for i in reversed(range(1100)):
            if i % 7:
                results[i].verify()
            else:
                with pytest.raises(mrcqr.AccuracyError):
                    results[i].verify()


def test_operands_may_be_dropped_at_once(cupy, gpu):
    stream = cupy.cuda.Stream(non_blocking=True)
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        kept = [plan.factor(gpu.put(matrix(seed)), stream=stream, check=False).R for seed in range(3)]
        gc.collect()
        stream.synchronize()
        for seed, r in enumerate(kept):
            assert np.allclose(gpu.get(r), np.linalg.cholesky(matrix(seed).T @ matrix(seed)).T)


def test_every_way_to_name_a_stream(cupy, gpu):
    from cuda.bindings.driver import CUstream
    from cuda.core import Stream

    stream = cupy.cuda.Stream(non_blocking=True)
    forms = [
        stream,
        stream.ptr,
        SimpleNamespace(cuda_stream=stream.ptr),
        CUstream(stream.ptr),
        Stream.from_handle(stream.ptr),
    ]
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        for form in forms:
            result = plan.factor(gpu.put(matrix()), stream=form)
            stream.synchronize()
            gpu.check(matrix(), result)
        for default in (0, 1, 2):
            gpu.check(matrix(), plan.factor(gpu.put(matrix()), stream=default, check=False).verify())
        for wrong in ("main", -1, True):
            with pytest.raises(mrcqr.InputError, match="stream"):
                plan.factor(gpu.put(matrix()), stream=wrong)


@pytest.mark.parametrize("call", ["plan", "one-off", "on another stream", "integers", "lstsq", "refused"])
@pytest.mark.parametrize("inside_with", [False, True])
def test_a_stream_set_by_use_stays_current(cupy, gpu, call, inside_with):
    ours, outer, other = (cupy.cuda.Stream(non_blocking=True) for _ in range(3))
    host = np.round(1000 * matrix())
    a = gpu.put(host.astype(int) if call == "integers" else host)
    with gpu.plan(SHAPE, method="mrcqr") as plan, outer if inside_with else nullcontext():
        ours.use()
        if call == "lstsq":
            mrcqr.lstsq(a, a)
        elif call == "refused":
            with pytest.raises(mrcqr.InputError):
                plan.factor(a, out=(None, a), stream=other)
        else:
            result = (mrcqr.qr if call == "one-off" else plan.factor)(a, stream=other if "another" in call else None)
            other.synchronize()
            gpu.check(host, result)
        assert cupy.cuda.get_current_stream() is ours
        cupy.cuda.Stream.null.use()


def test_the_imitation_loses_a_used_stream_and_chains_blocking_streams_as_cupy_does(machine, cupy):
    used, first, second, apart = *(cupy.cuda.Stream() for _ in range(3)), cupy.cuda.Stream(non_blocking=True)
    used.use()
    with first:
        pass
    assert cupy.cuda.get_current_stream().ptr == 0
    x = cupy.empty((1,))
    for stream in (apart, first, cupy.cuda.Stream.null, second):
        with stream:
            x.set([1.0])
    second.synchronize()
    assert (first.pending, apart.pending) == (0, 1)
    apart.synchronize()


@pytest.mark.parametrize("how", ["named", "with", "plans made late"])
@pytest.mark.parametrize("non_blocking", [False, True])
@pytest.mark.parametrize("finishing", [0, 1])
def test_two_plans_on_two_streams_overlap(machine, cupy, gpu, finishing, non_blocking, how):
    a, streams = gpu.put(matrix()), [cupy.cuda.Stream(non_blocking=non_blocking) for _ in range(2)]
    plans = {} if how == "plans made late" else {i: gpu.plan(SHAPE, method="mrcqr") for i in range(2)}
    for i in (0, 1, 0, 1):
        plans[i] = plans.get(i) or gpu.plan(SHAPE, method="mrcqr")
        with streams[i] if how == "with" else nullcontext():
            plans[i].factor(a, stream=None if how == "with" else streams[i], check=False)
    queued = streams[1 - finishing].pending
    streams[finishing].synchronize()
    assert streams[1 - finishing].pending == queued > 20
    for plan in plans.values():
        plan.close()


@pytest.mark.parametrize("non_blocking", [False, True])
@pytest.mark.parametrize("legacy_produces", [False, True])
def test_the_legacy_stream_as_producer_or_consumer(cupy, gpu, legacy_produces, non_blocking):
    pair = [cupy.cuda.Stream.null, cupy.cuda.Stream(non_blocking=non_blocking)]
    producer, consumer = pair if legacy_produces else pair[::-1]
    a = cupy.empty(SHAPE)
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        plan.factor(gpu.put(matrix(1)))
        with producer:
            a.set(matrix())
            result = plan.factor(a, stream=consumer)
        with consumer:
            gpu.check(matrix(), result)


def test_one_plan_from_threads_on_their_own_default_streams(gpu):
    inputs, results = [gpu.put(matrix(seed)) for seed in range(3)], {}
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        threads = [
            threading.Thread(target=lambda i=i: results.update({i: plan.factor(inputs[i], stream=2)})) for i in range(3)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    for seed in range(3):
        gpu.check(matrix(seed), results[seed])


def test_the_second_device_and_the_callers_context(machine, cupy, gpu):
    from cuda.bindings import driver as cu

    with cupy.cuda.Device(1):
        a, foreign_stream = gpu.put(matrix()), cupy.cuda.Stream()
    machine.set_device(-1)
    contexts = [driver.call(cu.cuDevicePrimaryCtxRetain, index) for index in (0, 1)]
    for index, context in enumerate(contexts):
        driver.call(cu.cuCtxPushCurrent, context)
        result = mrcqr.qr(a, method="mrcqr")
        assert result.Q.device.id == 1 and (machine.device(), machine.depth()) == (index, 1)
        gpu.check(matrix(), result)
        with gpu.plan(SHAPE) as plan:
            assert plan._engine.backend.work.context.index == index
        driver.call(cu.cuCtxPopCurrent)
        driver.call(cu.cuDevicePrimaryCtxRelease, index)
    with mrcqr.Plan(SHAPE, device="cuda:0") as plan:
        with pytest.raises(mrcqr.InputError, match="a is on cuda:1 but the plan is on cuda:0"):
            plan.factor(a)
        with pytest.raises(mrcqr.InputError, match="stream does not belong to cuda:0"):
            plan.factor(gpu.put(matrix()), stream=foreign_stream)
    with pytest.raises(mrcqr.InputError, match="does not exist"):
        mrcqr.Plan(SHAPE, device="cuda:2")


def test_each_stage_has_an_nvtx_range(gpu, route, monkeypatch):
    ranges = []
    mrcqr.qr(gpu.put(matrix()), method="mrcqr")  # the first call in a process tries the kernels
    monkeypatch.setattr("mrcqr.cuda.runtime.recording._PROFILED", True)
    monkeypatch.setattr("nvtx.push_range", lambda name, domain: ranges.append(name))
    monkeypatch.setattr("nvtx.pop_range", lambda domain: ranges.append(None))
    mrcqr.qr(gpu.put(matrix()), method="mrcqr", precision="half")
    assert not any(ranges[1::2])
    rest = {
        "vendor": ("load", "solve", "gram", "small steps", "finish"),
        "fused": ("solve and gram", "small steps", "solve and multiply"),
    }
    assert list(dict.fromkeys(ranges[::2])) == ["column scales", "sign and cast", "fft", "sketch qr", *rest[route]]
