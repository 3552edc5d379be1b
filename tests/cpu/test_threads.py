import multiprocessing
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
from mrcqr.cpu.runtime.compiled import vector_bits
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


def test_a_limit_of_one_thread_is_honoured_and_changes_no_bit(monkeypatch):
    expected = mrcqr.qr(A).Q
    used, original = set(), panels.Panels.borrowed
    monkeypatch.setattr(panels.Panels, "borrowed", lambda *a: (used.add(threading.get_ident()), original(*a))[1])
    with threadpool_limits(1):
        assert np.array_equal(mrcqr.qr(A).Q, expected)
        assert set(settings()) == {1}
    assert used == {threading.get_ident()}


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


def test_our_own_variable_sets_the_number_of_threads(monkeypatch):
    expected, before = mrcqr.qr(A).Q, settings()
    used, original = set(), panels.Panels.borrowed
    monkeypatch.setattr(panels.Panels, "borrowed", lambda *a: (used.add(threading.get_ident()), original(*a))[1])
    monkeypatch.setenv("MRCQR_NUM_THREADS", "1")
    assert np.array_equal(mrcqr.qr(A).Q, expected) and used == {threading.get_ident()} and settings() == before
    monkeypatch.setenv("MRCQR_NUM_THREADS", "2")
    with threadpool_limits(1):
        assert blas_threads.allowed_threads() == min(2, blas_threads.cores())
    for wrong in ("0", "-1", "two"):
        monkeypatch.setenv("MRCQR_NUM_THREADS", wrong)
        with pytest.raises(mrcqr.InputError, match="MRCQR_NUM_THREADS"):
            mrcqr.qr(A)
