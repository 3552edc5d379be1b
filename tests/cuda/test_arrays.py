"""PyTorch and JAX cannot start on the stand-ins, so classes here export arrays and name streams as they do."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import mrcqr

from ..matrices import conditioned
from ..promise import assert_promise

A = conditioned(1500, 6, 100)


class Exporter:
    """Only `__cuda_array_interface__`."""

    def __init__(self, array, **changes):
        self.array = array
        self.__cuda_array_interface__ = {**array.__cuda_array_interface__, **changes}


def version_2(array, read_only):
    interface = array.__cuda_array_interface__
    interface.pop("stream")
    return {**interface, "version": 2, "data": (interface["data"][0], read_only)}


@pytest.fixture
def torch(machine, cupy, monkeypatch):
    current = cupy.cuda.Stream()

    class Tensor:
        requires_grad = conjugated = False
        device = 0

        def __init__(self, array):
            self.array, self.shape, self.dtype = array, array.shape, array.dtype
            self.__cuda_array_interface__ = version_2(array, False)

        def __dlpack_device__(self):
            return 2, 0

        def is_conj(self):
            return self.conjugated

        def is_neg(self):
            return False

    def from_dlpack(array):
        current.wait_for(cupy.cuda.get_current_stream())
        return Tensor(array)

    streams = SimpleNamespace(current_stream=lambda device: SimpleNamespace(cuda_stream=current.ptr))
    module = SimpleNamespace(Tensor=Tensor, from_dlpack=from_dlpack, cuda=streams, current=current)
    monkeypatch.setitem(sys.modules, "torch", module)
    return module


@pytest.mark.parametrize("own_stream", [False, True])
def test_torch_tensors(torch, cupy, own_stream):
    a = cupy.empty(A.shape)
    with torch.current:
        a.set(A)
    with mrcqr.Plan.like(torch.Tensor(a), method="mrcqr") as plan:
        q, r = plan.factor(torch.Tensor(a), stream=cupy.cuda.Stream() if own_stream else None, check=False)
        assert type(q) is type(r) is torch.Tensor
        with torch.current:
            assert_promise(A, q.array.get(), r.array.get())


@pytest.mark.parametrize(("flag", "message"), [("requires_grad", "detach"), ("conjugated", "resolve_conj")])
def test_torch_tensors_that_are_refused(torch, gpu, flag, message):
    tensor = torch.Tensor(gpu.put(A))
    setattr(tensor, flag, True)
    with gpu.plan(A.shape) as plan, pytest.raises(mrcqr.InputError, match=message):
        plan.factor(tensor)


def test_jax_arrays(machine, cupy):
    private = cupy.cuda.Stream()

    class Array:
        def __init__(self, array):
            self.array, self.shape, self.dtype = array, array.shape, array.dtype
            self.__cuda_array_interface__ = version_2(array, True)

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self, stream):
            cupy.cuda.Stream(ptr=stream).wait_for(private)
            return self.array

        def __array_namespace__(self):
            return SimpleNamespace(from_dlpack=Array)

    a = Array(cupy.empty(A.shape))
    with private:
        a.array.set(A)
    q, r = mrcqr.qr(a, method="mrcqr", overwrite_a=True)
    assert type(q) is Array and np.array_equal(a.array.get(), A)
    assert_promise(A, q.array.get(), r.array.get())
    with pytest.raises(mrcqr.InputError, match="read-only"):
        mrcqr.qr(a, out=(a, None))


def test_an_unknown_exporter_gets_cupy_arrays(gpu):
    gpu.check(A, mrcqr.qr(Exporter(gpu.put(A), stream=None)))


@pytest.mark.real_gpu
@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_the_real_libraries(cupy, gpu, library):
    module = pytest.importorskip(library)
    a = module.from_dlpack(gpu.put(A.astype(np.float32)))
    q, r = mrcqr.qr(a, method="mrcqr")
    assert type(q) is type(a)
    assert_promise(A.astype(np.float32), cupy.from_dlpack(q).get(), cupy.from_dlpack(r).get())


@pytest.mark.parametrize("order", "CF")
def test_numpy_arrays_are_copied_there_and_back(gpu, order):
    a = np.array(A, order=order)
    with gpu.plan(A.shape, method="mrcqr") as plan:
        q, r = plan.factor(a)
        assert type(q) is np.ndarray and np.array_equal(a, A)
        assert_promise(A, q, r)
        assert_promise(A, *plan.factor(A.tolist(), check=False).verify())
        with pytest.raises(mrcqr.InputError, match="must have dtype"):
            plan.factor(a, out=(q.astype(np.float32), r))
        with pytest.raises(mrcqr.InputError, match="overlaps"):
            plan.factor(a, out=(a[::-1], r))
        with pytest.raises(mrcqr.InputError, match="truncate"):
            plan.factor(a * 1j)
        assert plan.factor(a, out=(a, r[::-1])).Q is a
    assert_promise(A, a, r[::-1])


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
