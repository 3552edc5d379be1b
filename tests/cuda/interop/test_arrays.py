from types import SimpleNamespace

import numpy as np
import pytest

import mrcqr

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned

pytestmark = [pytest.mark.usefixtures("route"), pytest.mark.also_real]

A = conditioned(1500, 6, 100)


class Exporter:
    """Only `__cuda_array_interface__`."""

    def __init__(self, array, **changes):
        self.array = array
        self.__cuda_array_interface__ = {**array.__cuda_array_interface__, **changes}


def test_another_array_api_library_gets_its_own_arrays(gpu):
    class Array(Exporter):
        def __array_namespace__(self):
            return SimpleNamespace(from_dlpack=Array)

    q, r = mrcqr.qr(Array(gpu.put(A)))
    assert type(q) is Array
    assert_guarantee(A, q.array.get(), r.array.get())


def test_an_unknown_exporter_gets_cupy_arrays(gpu):
    gpu.check(A, mrcqr.qr(Exporter(gpu.put(A), stream=None)))


@pytest.mark.parametrize("order", "CF")
def test_numpy_arrays_are_copied_there_and_back(gpu, order):
    a = np.array(A, order=order)
    with gpu.plan(A.shape, method="mrcqr") as plan:
        q, r = plan.factor(a)
        assert type(q) is np.ndarray and np.array_equal(a, A)
        assert_guarantee(A, q, r)
        assert_guarantee(A, *plan.factor(A.tolist(), check=False).verify())
        with pytest.raises(mrcqr.InputError, match="must have dtype"):
            plan.factor(a, out=(q.astype(np.float32), r))
        with pytest.raises(mrcqr.InputError, match="overlaps"):
            plan.factor(a, out=(a[::-1], r))
        with pytest.raises(mrcqr.InputError, match="truncate"):
            plan.factor(a * 1j)
        assert plan.factor(a, out=(a, r[::-1])).Q is a
    assert_guarantee(A, a, r[::-1])


def test_arrays_in_the_wrong_place(gpu):
    a = gpu.put(A)
    pointer = a.__cuda_array_interface__["data"][0]
    for message, call in [
        ("use device='cuda'", lambda: mrcqr.qr(a, device="cpu")),
        ("must be on that GPU", lambda: mrcqr.qr(a, out=(np.empty_like(A), None))),
        ("must be a NumPy array", lambda: mrcqr.qr(A, out=(a, None), device="cuda")),
        ("not in GPU memory", lambda: mrcqr.qr(Exporter(a, data=(A.ctypes.data, False)))),
        ("not aligned", lambda: mrcqr.qr(Exporter(a[:9], data=(pointer + 4, False)))),
        ("masked", lambda: mrcqr.qr(Exporter(a, mask=a))),
        ("unit stride", lambda: mrcqr.qr(a, out=(gpu.junk((3000, 12))[::2, ::2], None))),
        ("overlap in memory", lambda: mrcqr.qr(a, out=(Exporter(gpu.put(A), strides=(0, 8)), None))),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            call()


def test_two_maps_of_one_file_overlap(gpu, tmp_path):
    np.save(tmp_path / "a.npy", A)
    source, target = (np.load(tmp_path / "a.npy", mmap_mode=mode) for mode in ("r", "r+"))
    with pytest.raises(mrcqr.InputError, match="overlaps"):
        mrcqr.qr(source, out=(None, target[:6]), device="cuda")
    assert np.array_equal(source, A)
