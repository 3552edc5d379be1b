"""JAX's arrays as we meet them. It works on one stream of its own, and lets go of a buffer once its last use is
enqueued, which is safe only for memory that it allocated itself."""

from functools import cache
from types import SimpleNamespace

from . import fake_cupy

_owned = []  # XLA's allocator reuses memory in stream order; never freeing is as safe


@cache
def own_stream():
    return fake_cupy.Stream(non_blocking=True)


def _empty(shape, dtype, order="C"):
    _owned.append(fake_cupy.empty(shape, dtype, order))
    return _owned[-1]


class Array:
    def __init__(self, array):
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.__cuda_array_interface__ = {**array._interface, "version": 2, "data": (array._interface["data"][0], True)}

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, stream):
        fake_cupy.Stream(ptr=stream).wait_for(own_stream())
        return self._array

    def __array_namespace__(self):
        return SimpleNamespace(from_dlpack=from_dlpack)

    def __array__(self, *_, **__):
        return self.block_until_ready()._array._view.copy()

    def copy(self):
        view = self._array._view
        out = _empty(self.shape, self.dtype, "C" if view.flags.c_contiguous else "F")
        fake_cupy.machine.copy_later(0, own_stream().ptr, out._view.ctypes.data, view.ctypes.data, view.nbytes)
        return Array(out)

    def __getitem__(self, index):
        return Array(self._array[tuple(slice(i, i + 1) for i in index)]).copy()

    def is_ready(self):
        return not own_stream().pending

    def block_until_ready(self):
        own_stream().synchronize()
        return self


def from_dlpack(array):
    return Array(array.__dlpack__(stream=own_stream().ptr))


def asarray(values):
    array = _empty(values.shape, values.dtype)
    with own_stream():
        array.set(values)
    return Array(array)


def forget():
    own_stream().synchronize()
    _owned.clear()
