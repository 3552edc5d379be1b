import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mrcqr
from mrcqr.base import progress
from mrcqr.cpu.runtime import blas_threads
from mrcqr.cpu.runtime.compiled import Division, kernels_for, vector_bits
from mrcqr.cpu.sweeps import panels

from ..support.matrices import conditioned

A = conditioned(40_000, 24, 1e10)


def settings():
    return [library["num_threads"] for library in threadpool_info()]


@pytest.mark.parametrize("shared", [False, True])
def test_plans_from_several_threads(shared):
    expected, before = mrcqr.qr(A).Q, settings()
    plans = [mrcqr.Plan.like(A)] * 4 if shared else [mrcqr.Plan.like(A) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda plan: np.array_equal(plan.factor(A).Q, expected), plans * 3))
    assert settings() == before


@pytest.fixture
def workers_used(monkeypatch):
    used, sweep, division = set(), panels.Panels.sweep, panels.Panels.division
    monkeypatch.setattr(panels.Panels, "sweep", lambda self, *a: (used.add(self.workers), sweep(self, *a))[1])
    monkeypatch.setattr(panels.Panels, "division", lambda self, *a: (used.add(self.workers), division(self, *a))[1])
    return used


def test_a_limit_of_one_thread_is_honoured_and_changes_no_bit(request):
    expected, used = mrcqr.qr(A).Q, request.getfixturevalue("workers_used")
    with threadpool_limits(1):
        assert np.array_equal(mrcqr.qr(A).Q, expected)
        assert set(settings()) == {1}
    assert used == {1}


def with_cores(monkeypatch, count):
    monkeypatch.setattr(blas_threads, "cores", lambda: count)
    monkeypatch.setenv("MRCQR_NUM_THREADS", str(count))


DEFICIENT = conditioned(70_001, 12, 1e3) * np.logspace(0, 290, 12) * (np.arange(12) != 5)
BASIS = np.linalg.qr(conditioned(len(A), 20, 1))[0]
JOBS = {
    "a sample": lambda: mrcqr.qr(A),
    "scaled and perturbed": lambda: mrcqr.qr(DEFICIENT),
    "many columns": lambda: mrcqr.qr(conditioned(13_000, 70, 1e3, np.complex64), out=(None, None)),
    "converted": lambda: mrcqr.qr(DEFICIENT.astype(">f8")),
    "rand_cholqr": lambda: mrcqr.qr(A, method="rand_cholqr"),
    "lstsq": lambda: mrcqr.lstsq(DEFICIENT[:, 1:], DEFICIENT[:, 0], scale=True, sketch="sparse"),
    "orthogonalize": lambda: mrcqr.orthogonalize(A[:, :3], BASIS),
}


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("job", JOBS)
def test_the_number_of_cores_changes_no_bit(device, monkeypatch, workers_used, job):
    found = []
    for count in (1, 3, 64):
        with_cores(monkeypatch, count)
        found.append(JOBS[job]())
    assert all(all(map(np.array_equal, found[0], other)) for other in found[1:])
    assert 64 in workers_used or job == "orthogonalize"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity here")
def test_nor_does_the_affinity():
    expected, allowed = mrcqr.qr(A, method="mrcqr").Q, os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert np.array_equal(mrcqr.qr(A, method="mrcqr").Q, expected)
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.skipif(not vector_bits(), reason="the kernels are optional")
@pytest.mark.parametrize("stripes", [1, 2, 3, 7, 64, 100, 10**6])
def test_the_tree_adds_every_stripe_once(stripes):
    a, kernels = np.random.default_rng(0).integers(-99, 99, (9973, 5)).astype(float), kernels_for(np.dtype(float), 5)
    for workers in (1, 2, 5, 300):
        sums, done = np.zeros((12, 5)), []
        division = Division.of_this_thread(bytearray(), stripes, workers, lambda rows, _, done=done: done.append(rows))
        kernels.sweep((a,), None, (), None, 1, None, 1, sums, 1, 0, 0, 48, division)
        assert np.array_equal(np.triu(sums[:5]), np.triu(a.T @ a)) and not sums[5:].any()
        assert done == sorted(done) and len(a) not in done


@pytest.mark.skipif(not vector_bits(), reason="the kernels are optional")
def test_a_compiled_sweep_takes_no_python_for_a_stripe(monkeypatch):
    def calls_in(a):
        calls = []
        sys.setprofile(lambda frame, event, _: calls.append(event))
        report = mrcqr.qr(a, method="mrcqr").report
        sys.setprofile(None)
        assert report.passes == 1
        return len(calls)

    with_cores(monkeypatch, 1)
    a = conditioned(2**19, 8, 1e3) * (np.arange(8) != 5)
    calls_in(a)
    assert calls_in(a) <= 1.05 * calls_in(a[: 2**14])


def test_a_call_from_inside_a_sweep(monkeypatch):
    with_cores(monkeypatch, 3)
    expected, inner = mrcqr.qr(A).Q, []

    def nested(*_):
        progress.listener.set(None)
        inner.append(mrcqr.qr(A).Q)

    token = progress.listener.set(nested)
    outer = mrcqr.qr(A).Q
    progress.listener.reset(token)
    assert inner and all(np.array_equal(q, expected) for q in (outer, *inner))


@pytest.mark.skipif(not (vector_bits() and hasattr(signal, "setitimer")), reason="needs the kernels and a timer")
def test_a_signal_ends_a_compiled_sweep():
    def interrupt(*_):
        raise KeyboardInterrupt

    endless, kernels = np.broadcast_to(np.ones(8), (2**38, 8)), kernels_for(np.dtype(float), 8)
    division, before = Division.of_this_thread(bytearray(), 2**16, 2), signal.signal(signal.SIGVTALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        with pytest.raises(KeyboardInterrupt):
            kernels.scan((endless,), np.zeros(8), division)
    finally:
        signal.signal(signal.SIGVTALRM, before)
    kernels.scan((endless[:9999],), found := np.zeros(8), division)
    assert found.tolist() == [1] * 8


@pytest.mark.parametrize("shape", [(7001, 9), (300_000, 20)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_short_and_long_sweeps_give_the_same_bits_on_any_threads(shape, dtype):
    a = conditioned(*shape, 1e3, dtype)
    with threadpool_limits(1):
        expected = mrcqr.qr(a).Q
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda _: np.array_equal(mrcqr.qr(a).Q, expected), range(200 if len(a) < 10**4 else 3)))


def test_an_interrupt_restores_the_settings_and_leaves_the_plan_usable():
    def interrupt(*_):
        raise KeyboardInterrupt

    before = settings()
    with mrcqr.Plan.like(A) as plan:
        token = progress.listener.set(interrupt)
        with pytest.raises(KeyboardInterrupt):
            plan.factor(A)
        progress.listener.reset(token)
        assert settings() == before
        assert np.array_equal(plan.factor(A).Q, mrcqr.qr(A).Q)


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_fork_in_the_middle_of_another_threads_call():
    plan = mrcqr.Plan.like(A)
    expected, before = plan.factor(A).Q, settings()
    inside, resume = threading.Event(), threading.Event()

    def paused_call():
        progress.listener.set(lambda _, done, total: done == total and (inside.set(), resume.wait()))
        plan.factor(A)

    def child():
        assert settings() == before
        assert np.array_equal(plan.factor(A).Q, expected)

    thread = threading.Thread(target=paused_call)
    thread.start()
    inside.wait()
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join()
    resume.set()
    thread.join()
    assert process.exitcode == 0


@pytest.mark.parametrize(
    "start", ["threading.Thread(target=work, daemon=True).start()", "ThreadPool(2).apply_async(work)"]
)
def test_exit_while_another_thread_sweeps(start):
    program = f"""
import threading, time, numpy as np, mrcqr
from multiprocessing.pool import ThreadPool
a = np.lib.stride_tricks.sliding_window_view(np.random.default_rng(0).normal(size=4_000_000), 128)
def work():
    while True:
        mrcqr.qr(a, mode="r")
class SlowToTearDown:
    def __del__(self, sleep=time.sleep):
        sleep(0.4)
np.slow, running = SlowToTearDown(), {start}
time.sleep(0.4)
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"MRCQR_NUM_THREADS": "2"})


def test_the_setting_is_restored_by_another_thread_than_lowered_it():
    """In a new process, where no thread has yet set it."""
    program = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from mrcqr.cpu.runtime.blas_threads import SingleThreadedBlas
counts = lambda: [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
before, first, second = counts(), SingleThreadedBlas(), SingleThreadedBlas()
with ThreadPoolExecutor(1) as other:
    other.submit(first.__enter__).result()
    with second:
        other.submit(first.give_back).result()
        assert set(counts()) == {1}
    assert counts() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.skipif(not vector_bits(), reason="without the kernels, our threads call BLAS")
@pytest.mark.parametrize("options", [{}, {"mode": "r"}, {"method": "cholqr2"}], ids=str)
@pytest.mark.parametrize("n", [24, 100])
def test_the_kernels_leave_other_threads_their_blas(n, options):
    before, during = settings(), []
    token = progress.listener.set(lambda *_: during.append(settings()))
    mrcqr.qr(conditioned(40_000, n, 1e4), **options)
    progress.listener.reset(token)
    assert during and all(found == before for found in during)


def test_our_own_variable_sets_the_number_of_threads(request, monkeypatch):
    expected, before, used = mrcqr.qr(A).Q, settings(), request.getfixturevalue("workers_used")
    monkeypatch.setenv("MRCQR_NUM_THREADS", "1")
    assert np.array_equal(mrcqr.qr(A).Q, expected) and used == {1} and settings() == before
    monkeypatch.setenv("MRCQR_NUM_THREADS", "2")
    with threadpool_limits(1):
        assert blas_threads.allowed_threads() == min(2, blas_threads.cores())
    for wrong in ("0", "-1", "two"):
        monkeypatch.setenv("MRCQR_NUM_THREADS", wrong)
        with pytest.raises(mrcqr.InputError, match="MRCQR_NUM_THREADS"):
            mrcqr.qr(A)
