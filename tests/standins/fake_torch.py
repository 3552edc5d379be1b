"""As much of PyTorch's CUDA side as we and the tests use. Its streams are non-blocking, but for the default one."""

import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from . import fake_cupy

float32, float64, complex64, complex128, uint8, int16, int32 = map(np.dtype, ["f", "d", "F", "D", "B", "i2", "i4"])
blocks = weakref.WeakKeyDictionary()  # each live one's size, and the stream that it was allocated on
_empty = fake_cupy.empty


class device:
    def __init__(self, kind, index=None):
        self.type, self.index = kind, index

    def __str__(self):
        return self.type if self.index is None else f"{self.type}:{self.index}"


class OutOfMemoryError(RuntimeError):
    pass


class ExternalStream:
    def __init__(self, stream_ptr, device=None):
        self.cuda_stream = stream_ptr

    def synchronize(self):
        fake_cupy.Stream(ptr=self.cuda_stream).synchronize()


class Stream(ExternalStream):
    def __init__(self):
        self.raw = fake_cupy.Stream(non_blocking=True)
        super().__init__(self.raw.ptr)


_current = [ExternalStream(0)]


@contextmanager
def _stream(stream):
    _current.append(stream)
    try:
        yield
    finally:
        _current.pop()


cuda = SimpleNamespace(
    Stream=Stream,
    ExternalStream=ExternalStream,
    OutOfMemoryError=OutOfMemoryError,
    stream=_stream,
    current_stream=lambda device=None: _current[-1],
    default_stream=lambda device=None: _current[0],
    is_initialized=lambda: bool(blocks),
    memory_allocated=lambda: sum(size for size, _ in blocks.values()),
)


grad_enabled = True


def is_grad_enabled():
    return grad_enabled


class Tensor:
    requires_grad = conjugated = False

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.__cuda_array_interface__ = {**array._interface, "version": 2}

    def __dlpack_device__(self):
        return 2, 0

    def is_conj(self):
        return self.conjugated

    def is_neg(self):
        return False

    def detach(self):
        return Tensor(self.array)

    def __getitem__(self, index):
        return Tensor(self.array[index])

    def view(self, dtype):
        return Tensor(self.array.view(dtype))

    def t(self):
        return Tensor(fake_cupy.ndarray(self.array._view.T, self.array._block, 0))

    def copy_(self, values):
        """Only enqueues the write."""
        view = self.array._view
        values = np.asarray(values, self.dtype, "C" if view.flags.c_contiguous else "F")
        fake_cupy.machine.write_later(0, _current[-1].cuda_stream, view.ctypes.data, values.ctypes.data, values.nbytes)
        return self

    def cpu(self):
        _current[-1].synchronize()
        return self.array._view.copy()


def empty(size, *, dtype, device):
    try:
        array = _empty(size, dtype)
    except MemoryError as error:
        raise OutOfMemoryError(*error.args) from None
    if array._block is not None:
        blocks[array._block] = array._view.nbytes, _current[-1].cuda_stream
    return Tensor(array)


def as_tensor(values, device):
    return empty(values.shape, dtype=values.dtype, device=device).copy_(values)
