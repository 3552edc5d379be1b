import gc

import numpy as np
import pytest

import mrcqr

from ...support.matrices import conditioned, gaussian

pytestmark = [pytest.mark.usefixtures("route"), pytest.mark.also_real]

SHAPE = (2048, 12)


def matrix(seed=0, condition=2):
    return conditioned(*SHAPE, condition, seed=seed)


def capture(stream, call):
    stream.begin_capture()
    try:
        result = call()
    finally:
        graph = stream.end_capture()
    return graph, result


@pytest.mark.parametrize("non_blocking", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"precision": "half"}, {"sketch": "sparse"}, {"sketch": "rows"}, {"workspace_limit": 300_000}]
    + [{"method": method} for method in ("cholqr2", "rand_cholqr", "tsqr", "householder")],
    ids=str,
)
def test_a_replay_factors_what_the_buffers_then_hold(cupy, gpu, options, non_blocking):
    a, out = gpu.junk(SHAPE), (gpu.junk(SHAPE), gpu.junk((12, 12)))
    stream = cupy.cuda.Stream(non_blocking=non_blocking)
    with gpu.plan(SHAPE, **{"method": "mrcqr", **options}) as plan:
        graph, result = capture(stream, lambda: plan.factor(a, out=out, stream=stream, check=False))
        with pytest.raises(mrcqr.AccuracyError, match="launch its graph"):
            result.verify()
        with stream:
            for data in (matrix(1), matrix(2) * np.nan, matrix(3)):
                a.set(data)
                graph.launch()
                if np.isnan(data).any():
                    with pytest.raises(mrcqr.AccuracyError, match="cannot be trusted"):
                        result.verify()
                else:
                    gpu.check(data, result.verify())
            graph.launch()
    gpu.check(matrix(3), result.verify())


def forked(cupy, gpu, between=lambda plan: None):
    """Three calls of one plan, the second on a branch of its own."""
    origin, branch = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    operands = [(gpu.put(matrix(seed)), (gpu.junk(SHAPE), gpu.junk((12, 12)))) for seed in range(3)]
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        origin.begin_capture()
        branch.wait_event(origin.record())
        results = []
        for stream, (a, out) in zip((origin, branch, origin), operands, strict=True):
            with stream:
                results.append(plan.factor(a, out=out, check=False))
            between(plan)
        origin.wait_event(branch.record())
        origin.end_capture().launch(origin)
        for seed, result in enumerate(results):
            gpu.check(matrix(seed), result.verify())


def test_calls_on_forked_streams_of_one_graph_take_turns(cupy, gpu):
    forked(cupy, gpu)


def test_and_do_so_while_another_graph_of_the_plan_is_captured(cupy, gpu):
    other, a, out = cupy.cuda.Stream(non_blocking=True), gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12)))
    forked(cupy, gpu, lambda plan: capture(other, lambda: plan.factor(a, out=out, stream=other, check=False)))


def test_without_that_wait_they_spoil_each_others_workspace(machine, cupy, gpu, monkeypatch):
    monkeypatch.setattr("mrcqr.cuda.vendor.driver.capture_of", lambda stream: int(stream))
    with pytest.raises((AssertionError, mrcqr.AccuracyError)):
        forked(cupy, gpu)


def test_a_stream_outside_the_capture_is_not_drawn_into_it(cupy, gpu):
    a, out = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12)))
    captured, outside = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        with captured, pytest.raises(mrcqr.InputError, match="stream= is not"):
            capture(captured, lambda: plan.factor(a, out=out, stream=outside, check=False))
        gpu.check(matrix(), plan.factor(a))


def test_a_graph_does_not_inherit_the_plans_low_precision(cupy, gpu):
    a, out, stream = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12))), cupy.cuda.Stream()
    with gpu.plan(SHAPE, method="mrcqr") as plan, stream:
        assert plan.factor(a, out=out).report.precision == "half"
        graph, result = capture(stream, lambda: plan.factor(a, out=out, check=False))
        a.set(matrix(condition=1e13))
        graph.launch()
        assert gpu.check(matrix(condition=1e13), result.verify()).precision == "double"


def test_replays_and_calls_on_other_streams_take_turns_in_the_workspace(machine, cupy, gpu):
    streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]
    a, other, out = gpu.put(matrix(1)), gpu.put(matrix(2)), (gpu.junk(SHAPE), gpu.junk((12, 12)))
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        earlier = plan.factor(other, stream=streams[1], check=False)
        graph, result = capture(streams[0], lambda: plan.factor(a, out=out, stream=streams[0], check=False))
        graph.launch(streams[0])
        streams[0].synchronize()
        assert streams[1].pending == 1, "all but the event by which the host sees the end of that call"
        graph.launch(streams[0])
        later = plan.factor(other, stream=streams[1], check=False)
        streams[1].synchronize()
        assert not streams[0].pending
        for data, done in ((matrix(2), earlier), (matrix(1), result), (matrix(2), later)):
            gpu.check(data, done.verify())


def test_a_replay_waits_for_whoever_used_the_workspaces_memory_before(machine, cupy, gpu):
    a, out, stream = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12))), cupy.cuda.Stream(non_blocking=True)
    out[1].set(np.eye(12))
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        graph, result = capture(stream, lambda: plan.factor(a, out=out, stream=stream, check=False))
        graph.launch(stream)
        result.verify()
        assert not cupy.cuda.Stream.null.pending


def test_a_graph_keeps_its_plan_and_operands_alive(cupy, gpu):
    stream, r = cupy.cuda.Stream(), gpu.junk((2, 12, 12))
    plan, stack = gpu.plan((2, *SHAPE), method="mrcqr", mode="r"), gpu.put(np.array([matrix(1), matrix(2)]))
    graph = capture(stream, lambda plan=plan, a=stack: plan.factor(a, out=r, stream=stream, check=False))[0]
    engine = plan._engine
    del plan, stack
    gc.collect()
    graph.launch(stream)
    assert np.allclose(gpu.get(r)[1], np.linalg.cholesky(matrix(2).T @ matrix(2)).T)
    engine.close()


def test_on_a_torch_stream(torch, cupy):
    device, stream = torch.device("cuda", 0), torch.cuda.Stream()
    with torch.cuda.stream(stream):
        a, q, r = (torch.as_tensor(x, device=device) for x in (matrix(), matrix(), np.eye(12)))
        with mrcqr.Plan.like(a) as plan:
            raw = cupy.cuda.Stream.from_external(Raw(stream.cuda_stream))
            graph, result = capture(raw, lambda: plan.factor(a, out=(q, r), check=False))
            graph.launch(raw)
            assert np.allclose(np.asarray(result.verify().Q.cpu()) @ np.asarray(r.cpu()), matrix())


class Raw:
    def __init__(self, handle):
        self.__cuda_stream__ = lambda: (0, handle)


def test_what_cannot_be_captured_is_refused_by_name_and_leaves_the_graph_empty(machine, cupy, gpu, jnp):
    a, out, stream = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12))), cupy.cuda.Stream()
    integers, by_dlpack, stack = gpu.put(np.ones(SHAPE, int)), jnp.asarray(matrix()), gpu.put(gaussian(600, 4, 2))
    mrcqr.clear_cache()
    with gpu.plan(SHAPE, method="mrcqr") as plan, gpu.plan(stack.shape, kernels="vendor") as stack_plan:
        for message, call in [
            ("pass check=False", lambda: plan.factor(a, out=out)),
            (r"pass out=\(q, r\)", lambda: plan.factor(a, out=(out[0], None), check=False)),
            ("converting it allocates", lambda: plan.factor(integers, out=out, check=False)),
            ("a is on the host", lambda: plan.factor(matrix(), check=False)),
            ("DLPack", lambda: plan.factor(by_dlpack, out=out, check=False)),
            ("no room left", lambda: stack_plan.factor(stack, check=False)),
            ("of a Plan instead", lambda: mrcqr.qr(a, out=out, check=False)),
            ("waits for the GPU", lambda: mrcqr.lstsq(a, a)),
            ("before the capture", lambda: gpu.plan(SHAPE)),
            ("pass that stream", lambda: plan.factor(a, out=out, stream=0, check=False)),
        ]:
            with stream, pytest.raises(mrcqr.InputError, match=f"CUDA graph.*{message}|{message}.*CUDA graph"):
                stream.begin_capture()
                call()
            assert stream.end_capture().nodes == 0
        gpu.check(matrix(), plan.factor(a))


def test_the_stand_ins_reject_what_a_capture_forbids(machine, cupy, gpu, monkeypatch):
    a, out, stream = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12))), cupy.cuda.Stream(non_blocking=True)
    monkeypatch.setattr("mrcqr.cuda.vendor.driver.is_capturing", lambda _: False)
    with gpu.plan(SHAPE, method="mrcqr") as plan, stream:
        plan.factor(a, out=out)
        with pytest.raises(mrcqr.BackendError):
            capture(stream, lambda: plan.factor(a, out=out, check=False))
        assert "not permitted while a stream is being captured" in machine.take_breaches()


def test_a_plan_that_is_dropped_during_a_capture_leaves_it_valid(cupy, gpu):
    a, out, stream = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12))), cupy.cuda.Stream(non_blocking=True)
    with gpu.plan(SHAPE, method="mrcqr") as plan, stream:
        dropped = [gpu.plan(SHAPE, method="mrcqr")]
        dropped[0].factor(a, check=False)  # so that closing it must wait
        graph, result = capture(
            stream, lambda: (dropped.clear(), gc.collect(), plan.factor(a, out=out, check=False))[2]
        )
        graph.launch()
        gpu.check(matrix(), result.verify())


@pytest.mark.parametrize("query", ["cuStreamGetCtx", "cuStreamGetFlags"])
def test_the_stand_ins_refuse_other_questions_about_a_captured_stream(machine, cupy, query):
    from cuda.bindings import driver as cu

    stream = cupy.cuda.Stream()
    cupy.cuda.Device(0).use()
    with stream:
        assert not getattr(cu, query)(stream.ptr)[0]
        statuses = capture(stream, lambda: [getattr(cu, query)(handle)[0] for handle in (stream.ptr, 0)])[1]
    assert all(statuses) and machine.take_breaches().count("a query of") == 2


def test_a_stream_that_was_first_seen_under_capture_is_still_checked(machine, cupy, gpu, monkeypatch):
    a, out, stream = gpu.put(matrix()), (gpu.junk(SHAPE), gpu.junk((12, 12))), cupy.cuda.Stream()
    with gpu.plan(SHAPE, method="mrcqr") as plan, stream:
        monkeypatch.setattr("mrcqr.cuda.vendor.driver.Context.owns", lambda *_: False)
        capture(stream, lambda: plan.factor(a, out=out, check=False))
        with pytest.raises(mrcqr.InputError, match="does not belong"):
            plan.factor(a, out=out)


@pytest.mark.parametrize("check", [True, False])
def test_an_earlier_result_may_be_verified_during_a_capture(cupy, gpu, check):
    a, stream = gpu.put(matrix()), cupy.cuda.Stream(non_blocking=True)
    with gpu.plan(SHAPE, method="mrcqr") as plan:
        result = plan.factor(a, check=check)
        capture(stream, result.verify)
    gpu.check(matrix(), result)
