"""What the drop-ins do on a GPU: they never wait, keep the accuracy guarantee, and can be captured."""

import numpy as np
import pytest

import mrcqr
from mrcqr.dropins.shared import enqueue_into

from ...support.guarantee import assert_guarantee, assert_same_gram
from ...support.matrices import deficient
from .. import faults
from ..launches import noting_all

# By Householder QR in shared memory, by iterated Cholesky-QR, and by a sketch with its repair.
SHAPES = [(60, 5), (3, 4, 300), (3000, 16), (250, 200), (2, 200, 250), (2, 3000, 16), (70_000, 16)]


@pytest.fixture(autouse=True)
def by_default(monkeypatch):
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)


def operands(gpu, shape, name="repeated columns", dtype="f"):
    *stack, m, n = shape
    a, k = deficient(m, n, dtype)[name] * np.ones(shape, dtype), min(m, n)
    return a, [gpu.put(a), gpu.junk((*stack, m, k), dtype), gpu.junk((*stack, k, n), dtype)]


def check(gpu, a, q, r):
    for index in np.ndindex(a.shape[:-2]):
        assert_guarantee(a[index], gpu.get(q)[index], gpu.get(r)[index])


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_after_one_call_they_never_wait(meter, gpu, shape):
    a, (given, q, r) = operands(gpu, shape, "zero columns")
    assert enqueue_into(given, q, r) and enqueue_into(given, None, r)
    before = meter.waits()
    assert enqueue_into(given, q, r) and enqueue_into(given, None, r) and meter.waits() == before
    assert_same_gram(a.reshape(-1, *shape[-2:])[0], gpu.get(r).reshape(-1, *r.shape[-2:])[0])
    enqueue_into(given, q, r)
    check(gpu, a, q, r)


def test_members_that_each_fill_the_gpu_go_one_by_one_with_no_wait(meter, gpu, monkeypatch):
    monkeypatch.setattr("mrcqr.engine.routes._FILLING_ENTRIES", 10_000)
    a, arrays = operands(gpu, (2, 2999, 16))
    enqueue_into(*arrays)
    before = meter.waits()
    with noting_all() as calls:
        assert enqueue_into(*arrays) and meter.waits() == before and calls.count("iteration_scan") == 2
    check(gpu, a, *arrays[1:])


def test_what_would_need_a_wait_is_left_to_the_library(gpu, monkeypatch):
    _, wide = operands(gpu, (300, 289))
    assert not enqueue_into(*wide) and np.isnan(gpu.get(wide[2])).all()
    monkeypatch.setenv("MRCQR_KERNELS", "vendor")
    a, narrow = operands(gpu, (3000, 16))
    assert not enqueue_into(*narrow) and enqueue_into(*narrow, method="householder")
    check(gpu, a, *narrow[1:])


@pytest.mark.parametrize("shape", [(3000, 16), (70_000, 16)], ids=str)
def test_if_our_kernels_fail_their_trial_householder_qr_runs(machine, gpu, shape):
    a, arrays = operands(gpu, shape, "zero columns")
    with faults.planted(*faults.IN_THE_ITERATION["there is no noise"]), pytest.warns(RuntimeWarning):
        assert enqueue_into(*arrays)
    check(gpu, a, *arrays[1:])


@pytest.mark.parametrize("family", ["tiles"], indirect=True)
def test_a_graph_outlives_the_cache(machine, cupy, gpu, family, monkeypatch):
    """The last shape calls cuBLAS."""
    from mrcqr.engine import routes

    monkeypatch.setattr(routes, "_LONE_ENTRIES", 50_000)
    cases = [operands(gpu, (60, 5)), operands(gpu, (3000, 16)), operands(gpu, (6000, 9), dtype="D")]
    with cupy.pooling(), cupy.cuda.Stream() as stream:
        for _, arrays in cases:
            enqueue_into(*arrays)
        stream.synchronize()
        stream.begin_capture()
        for _, arrays in cases * 2:
            enqueue_into(*arrays)
        graph = stream.end_capture()
        mrcqr.clear_cache()
        for a, (given, q, r) in cases:
            given.set(3 * a), q.set(0 * gpu.get(q)), r.set(0 * gpu.get(r))
        graph.launch()
        for a, (_, q, r) in cases:
            check(gpu, 3 * a, q, r)


def test_a_capture_with_no_warm_up_is_refused_and_stays_whole(machine, cupy, gpu):
    _, arrays = operands(gpu, (3001, 16))
    with cupy.cuda.Stream() as stream:
        stream.begin_capture()
        with pytest.raises(mrcqr.InputError, match="before the capture"):
            enqueue_into(*arrays)
        stream.end_capture()
