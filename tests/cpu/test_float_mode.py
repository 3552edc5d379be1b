"""The guarantee holds in whatever floating-point mode the calling thread is, and the thread gets that mode back."""

import ctypes
import platform
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import mrcqr

from ..support.guarantee import assert_guarantee
from ..support.matrices import gaussian

pytestmark = pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="sets MXCSR")
MODES = {"flush to zero": 0x8000, "denormals are zero": 0x40, "down": 0x2000, "up": 0x4000, "truncate": 0xE040}
_MXCSR, _FLAGS = 7, 0x3F  # its word in fenv_t, and its bits that only record exceptions


def environment():
    ctypes.CDLL(None).fegetenv(words := (ctypes.c_uint32 * 8)())
    return words


@contextmanager
def in_mode(bits):
    usual, changed = environment(), environment()
    changed[_MXCSR] |= bits
    ctypes.CDLL(None).fesetenv(changed)
    try:
        yield
        assert environment()[_MXCSR] | _FLAGS == changed[_MXCSR] | _FLAGS
    finally:
        ctypes.CDLL(None).fesetenv(usual)


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("shape", [(300, 8), (60_000, 8), (50, 40, 8)], ids=str)
@pytest.mark.parametrize("mode", MODES)
def test_the_mode_changes_no_bit(device, mode, shape):
    a = gaussian(*shape, dtype=np.float32) * np.float32([1, 1e-36] * 4)
    with mrcqr.Plan.like(a) as plan:
        with in_mode(MODES[mode]):
            inside = [mrcqr.qr(a), plan.factor(a)]
        expected = mrcqr.qr(a)
        for result in (*inside, plan.factor(a)):
            assert all(map(np.array_equal, result, expected))
    assert_guarantee(*(x[0] if x.ndim > 2 else x for x in (a, *expected)))


def test_solvers_and_errors_give_the_mode_back_too():
    a = gaussian(20_000, 4, dtype=np.float32) * np.float32(1e-36)
    b, spoilt = a[:, 0] + a[:, 1], a * np.float32("nan")
    with in_mode(MODES["truncate"]):
        found = [mrcqr.lstsq(a, b)[0], mrcqr.RunningQR(4, "f").update(a, b).lstsq()[0]]
        with pytest.raises(mrcqr.InputError):
            mrcqr.qr(spoilt)
    assert np.abs(np.array(found) - [1, 1, 0, 0]).max() < 1e-6
