"""As much of PyTorch's CUDA side as we and the tests use. Its streams are non-blocking, but for the default one."""

import threading
import weakref
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace

import numpy as np

from . import fake_cupy


class dtype:
    """Unlike NumPy's, it has no `kind` and no `name`."""

    __module__ = "torch"

    def __init__(self, name):
        self._numpy = np.dtype(name)
        self.itemsize, self.is_complex = self._numpy.itemsize, self._numpy.kind == "c"

    def __repr__(self):
        return f"torch.{self._numpy.name}"


_type_of = cache(lambda numpy_type: dtype(numpy_type))
float32, float64, complex64, complex128, uint8, int16, int32 = (_type_of(np.dtype(x)) for x in "fdFDBhi")
strided, version = object(), SimpleNamespace(cuda="13.0")
has_started = False  # CUDA, which stays started; each test gets a PyTorch that has not
blocks = weakref.WeakKeyDictionary()  # each live one's size, and the stream that it was allocated on
_empty = fake_cupy.empty


class device:
    def __init__(self, kind, index=None):
        self.type, self.index = kind, index

    def __str__(self):
        return self.type if self.index is None else f"{self.type}:{self.index}"


class OutOfMemoryError(RuntimeError):
    pass


class _Thread(threading.local):
    """As c10/cuda/CUDAFunctions.cpp has it: a device with no context becomes current by a note, not in the driver."""

    def __init__(self):
        self.target, self.streams = -1, [ExternalStream(0, 0), ExternalStream(0, 1)]


unused_devices = set()  # those that have no context yet


def _start():
    global has_started
    has_started = True


def _current_device():
    _start()
    return _thread.target if _thread.target >= 0 else fake_cupy._device()


def _set_device(index):
    _thread.target = -1
    if index != fake_cupy._device():
        fake_cupy.machine.set_device(index)
        unused_devices.discard(index)


class _DeviceGuard:
    def __init__(self, index):
        self._index, self._before = index, -1

    def __enter__(self):
        self._before = _current_device()
        _set_device(self._index)

    def __exit__(self, *_):
        if self._before in unused_devices and self._before != fake_cupy._device():
            _thread.target = self._before
        elif self._before >= 0:
            _set_device(self._before)


class ExternalStream:
    def __init__(self, stream_ptr, device=None):
        self.cuda_stream, self.device_index = stream_ptr, _current_device() if device is None else device

    def __cuda_stream__(self):
        return 0, self.cuda_stream

    def synchronize(self):
        fake_cupy.machine.run_stream(self.device_index, self.cuda_stream)


class Stream(ExternalStream):
    def __init__(self):
        self.raw = fake_cupy.Stream(non_blocking=True)
        super().__init__(self.raw.ptr)


_thread = _Thread()


def _current_stream(device=None):
    _start()
    return _thread.streams[_current_device() if device is None else device]


def _set_stream(stream):
    if stream.device_index != _current_device():
        _set_device(stream.device_index)
    _thread.streams[stream.device_index] = stream


@contextmanager
def _stream(stream):
    """As `torch.cuda.StreamContext`, which ends on the device where it began."""
    on_current_device, on_its_device = _current_stream(), _current_stream(stream.device_index)
    _set_stream(stream)
    try:
        yield
    finally:
        _set_stream(on_its_device)
        _set_stream(on_current_device)


cuda = SimpleNamespace(
    Stream=Stream,
    ExternalStream=ExternalStream,
    OutOfMemoryError=OutOfMemoryError,
    stream=_stream,
    device=_DeviceGuard,
    current_device=_current_device,
    current_stream=_current_stream,
    default_stream=lambda device=None: ExternalStream(0, device),
    is_initialized=lambda: has_started,
    memory_allocated=lambda: sum(size for size, _ in blocks.values()),
)


grad_enabled = True


def is_grad_enabled():
    return grad_enabled


def _increment_version(tensors):
    for tensor in tensors:
        tensor.counter[0] += 1


autograd = SimpleNamespace(
    graph=SimpleNamespace(increment_version=_increment_version),
    forward_ad=SimpleNamespace(
        dual_level=nullcontext,
        make_dual=lambda primal, tangent: Tensor(primal.array, primal.counter, tangent),
        unpack_dual=lambda tensor: SimpleNamespace(tangent=tensor.tangent),
    ),
)


class Tensor:
    requires_grad = conjugated = is_nested = False
    layout = strided

    def __init__(self, array, counter=None, tangent=None):
        """Views share their version counter."""
        self.counter, self.tangent = counter or [0], tangent
        self.array, self.shape, self.dtype = array, array.shape, _type_of(array.dtype)
        self.__cuda_array_interface__ = {**array._interface, "version": 2}

    def __dlpack_device__(self):
        return 2, self.array.device.id

    @property
    def device(self):
        return device("cuda", self.array.device.id)

    @property
    def _version(self):
        return self.counter[0]

    def numel(self):
        return self.array._view.size

    def element_size(self):
        return self.dtype.itemsize

    def stride(self):
        return tuple(step // self.dtype.itemsize for step in self.array.strides)

    def storage_offset(self):
        return (self.array._view.ctypes.data - self.array._block.address) // self.dtype.itemsize

    def untyped_storage(self):
        return SimpleNamespace(nbytes=lambda: self.array._block.size, data_ptr=lambda: self.array._block.address)

    def requires_grad_(self):
        self.requires_grad = True
        return self

    def conj(self):
        view = Tensor(self.array, self.counter)
        view.conjugated = self.dtype.is_complex
        return view

    def is_conj(self):
        return self.conjugated

    def is_neg(self):
        return False

    def detach(self):
        return Tensor(self.array, self.counter)

    def __getitem__(self, index):
        return Tensor(self.array[index], self.counter)

    def view(self, dtype):
        return Tensor(self.array.view(dtype._numpy), self.counter)

    def t(self):
        return Tensor(fake_cupy.ndarray(self.array._view.T, self.array._block, self.array.device.id), self.counter)

    def copy_(self, values):
        """Only enqueues the write."""
        if isinstance(values, Tensor):  # it is read in stream order, which here means at once
            _current_stream(self.array.device.id).synchronize()
            values = values.array._view
        view = self.array._view
        values = np.asarray(values, view.dtype, "C" if view.flags.c_contiguous else "F")
        stream = _current_stream(self.array.device.id)
        fake_cupy.machine.write_later(
            stream.device_index, stream.cuda_stream, view.ctypes.data, values.ctypes.data, values.nbytes
        )
        return self

    def cpu(self):
        _current_stream(self.array.device.id).synchronize()
        return self.array._view.copy()


def empty(size, *, dtype, device):
    index = getattr(device, "index", None) if not isinstance(device, str) else None
    try:
        index = _current_device() if index is None else index
        with _DeviceGuard(index), fake_cupy.allocating_on(_current_stream(index).cuda_stream):
            array = _empty(size, dtype._numpy)
    except MemoryError as error:
        raise OutOfMemoryError(*error.args) from None
    if array._block is not None:
        blocks[array._block] = array._view.nbytes, _current_stream(array.device.id).cuda_stream
    return Tensor(array)


def as_tensor(values, device):
    """It waits for its copy."""
    tensor = empty(values.shape, dtype=_type_of(values.dtype), device=device).copy_(values)
    _current_stream(tensor.device.index).synchronize()
    return tensor
