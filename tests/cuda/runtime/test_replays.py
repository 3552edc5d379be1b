"""A plan launches an unchecked call that keeps being repeated as one graph of its own."""

from unittest import mock

import numpy as np
import pytest

import mrcqr
from mrcqr.cuda.vendor import driver

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned
from .. import faults

SHAPE = (900, 7)


@pytest.fixture
def graph_launches(cupy, monkeypatch):
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    with mock.patch.object(driver, "launch_graph", wraps=driver.launch_graph) as launch:
        yield launch


def factor_in_a_loop(cupy, gpu, plan):
    """Each time another matrix in the same buffers, on one of two streams."""
    a, q, r = gpu.junk(SHAPE), gpu.junk(SHAPE), gpu.junk((7, 7))
    streams = [cupy.cuda.Stream(), cupy.cuda.Stream()]
    for turn in range(7):
        data = conditioned(*SHAPE, 10.0**turn)
        with streams[turn % 2]:
            a.set(data)
            plan.factor(a, out=(q, r), check=False).verify()
            assert_guarantee(data, gpu.get(q), gpu.get(r))
    return a, (q, r)


def test_a_steady_loop_becomes_one_launch_with_the_same_bits(cupy, gpu, graph_launches):
    with gpu.plan(SHAPE) as plan:
        graph_launches.reset_mock()
        a, out = factor_in_a_loop(cupy, gpu, plan)
        assert graph_launches.call_count == 3
        assert np.array_equal(gpu.get(out[0]), gpu.get(plan.factor(a, out=(gpu.junk(SHAPE), None), check=False).Q))


def test_one_off_calls_whose_memory_is_given_back_each_time(gpu, graph_launches):
    for turn in range(12):
        a = conditioned(*SHAPE, 10.0**turn)
        gpu.check(a, mrcqr.qr(gpu.put(a), check=False).verify())


def test_the_graph_reports_a_failure(cupy, gpu, graph_launches):
    a, q, r, status = gpu.junk(SHAPE), gpu.junk(SHAPE), gpu.junk((7, 7)), gpu.put(np.zeros(1, np.int32))
    with gpu.plan(SHAPE) as plan:
        graph_launches.reset_mock()
        for turn in range(8):
            a.set(conditioned(*SHAPE, 1e6) * [np.nan, 1, 0][turn % 3])
            result = plan.factor(a, out=(q, r), check=False, status=status)
            assert gpu.get(status)[0] == (turn % 3 == 0)
        assert graph_launches.call_count == 4 and result.verify()


def test_under_the_callers_capture_the_kernels_are_launched_one_by_one(cupy, gpu, graph_launches):
    with gpu.plan(SHAPE) as plan:
        a, out = factor_in_a_loop(cupy, gpu, plan)
        graph_launches.reset_mock()
        with cupy.cuda.Stream() as stream:
            stream.begin_capture()
            result = plan.factor(a, out=out, check=False)
            graph = stream.end_capture()
            a.set(data := conditioned(*SHAPE, 1e9))
            graph.launch()
            assert_guarantee(data, *map(gpu.get, result.verify()))
        assert not graph_launches.called


def test_calls_of_the_vendor_stay_as_they_are(cupy, gpu, graph_launches):
    with gpu.plan(SHAPE, precision="double") as plan:
        graph_launches.reset_mock()
        factor_in_a_loop(cupy, gpu, plan)
    assert not graph_launches.called


def test_graphs_that_fail_their_trial_are_not_used(cupy, gpu, graph_launches):
    build = driver.new_graph
    with faults.untried(), mock.patch.object(driver, "new_graph", lambda nodes: build(nodes[::-1])):
        with gpu.plan(SHAPE) as plan:
            factor_in_a_loop(cupy, gpu, plan)
        assert graph_launches.call_count == 1


def test_a_graph_that_cannot_be_made_costs_no_call(cupy, gpu, graph_launches):
    refusal = mrcqr.OutOfMemoryError("no room for a graph")
    with gpu.plan(SHAPE) as plan, mock.patch.object(driver, "new_graph", side_effect=refusal) as build:
        factor_in_a_loop(cupy, gpu, plan)
    assert build.call_count == 1


def test_closing_the_plan_destroys_its_graphs(machine, cupy, gpu, graph_launches):
    def life(count):
        with gpu.plan(SHAPE) as plan:
            a, q, r = gpu.put(conditioned(*SHAPE, 1e6)), gpu.junk(SHAPE), gpu.junk((7, 7))
            for _ in range(count):
                plan.factor(a, out=(q, r), check=False)
        return machine.live()

    assert life(1) == life(6)
