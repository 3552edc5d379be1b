"""Run by test_interrupts.py, in a process of its own: python -m tests.base.interrupted DEVICE COUNT."""

import faulthandler
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import ThreadpoolController

import mrcqr
from mrcqr.base.interrupts import acquired

from ..support.matrices import conditioned

armed = False


def interrupt(*_):
    global armed
    if armed:
        armed = False
        raise KeyboardInterrupt


def is_interrupted(call, delay):
    global armed
    try:
        armed = True
        signal.setitimer(signal.ITIMER_REAL, delay)
        call()
        armed = False
    except KeyboardInterrupt:
        return True
    return False


def main(count, shape, put, get, is_clean):
    a = put(conditioned(*shape, 1e6))
    block = a[:500, :3]
    plan, small_plan = mrcqr.Plan.like(a, method="mrcqr", sketch="sparse"), mrcqr.Plan.like(block)
    calls = [lambda: plan.factor(a), lambda: mrcqr.orthogonalize(block, plan=small_plan)]
    if put is np.array:
        calls += [lambda: mrcqr.qr(a, method="mrcqr"), lambda: mrcqr.lstsq(block, a[:500, 4], method="mrcqr")]
    expected = get(plan.factor(a).Q)
    libraries = ThreadpoolController().lib_controllers

    def settings():
        return [library.num_threads for library in libraries], np.geterr()

    def duration(call):
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    durations = [min(duration(call) for _ in range(5)) for call in calls]
    before, rng, landed = settings(), np.random.default_rng(0), 0
    signal.signal(signal.SIGALRM, interrupt)
    sys.unraisablehook = lambda _: None  # an interrupt that lands in a finalizer is dropped by Python
    with ThreadPoolExecutor(1) as other_thread:
        while landed < count:
            faulthandler.dump_traceback_later(1000, exit=True)  # a hang ends the process, and shows where
            which = rng.integers(len(calls))
            if not is_interrupted(calls[which], 1e-6 + rng.random() * durations[which]):
                continue
            landed += 1
            assert settings() == before and not acquired() and is_clean()
            if landed % 50 == 0:
                assert np.array_equal(get(other_thread.submit(calls[0]).result().Q), expected)
                other_thread.submit(calls[1]).result()
    print(f"{landed} interrupts left nothing behind")


if __name__ == "__main__":
    if sys.argv[1] == "cpu":
        main(int(sys.argv[2]), (24_000, 16), np.array, np.array, lambda: True)
    else:
        from .. import standins
        from ..standins import fake_cupy

        machine = standins.load()

        def is_clean():
            return machine.depth() <= 1 and machine.device() <= 0 and not machine.take_breaches()

        main(int(sys.argv[2]), (600, 5), fake_cupy.asarray, fake_cupy.asnumpy, is_clean)
