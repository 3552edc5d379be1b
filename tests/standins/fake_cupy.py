"""As much of CuPy as the seam, the tests and the docs use, over the stand-ins' memory and streams.

A freed block goes back to the stream that allocated it, as in CuPy's pool. Work on it that is not ordered before that
is reported as a breach; or, inside `pooling()`, the next array on that stream gets the block.
"""

import ctypes
import itertools
import math
import threading
import weakref
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np

machine = None  # set by `load`
capacity = math.inf
_local = threading.local()


def _device():
    """As the CUDA runtime does, follow the driver's current context."""
    return max(machine.device(), 0)


def _ensure_context():
    """CuPy notes once for each thread and device that a context is current, and never looks again."""
    noted = vars(_local).setdefault("noted", set())
    if _device() not in noted:
        machine.set_device(_device())
        noted.add(_device())


def _launch():
    """CuPy's kernels go through the driver, which does not find a context by itself."""
    _ensure_context()
    if machine.device() < 0:
        raise RuntimeError("CUDA_ERROR_INVALID_CONTEXT: invalid device context")


class Device:
    __module__ = "cupy.cuda.device"

    def __init__(self, index):
        self.id = index

    def use(self):
        machine.set_device(self.id)

    def __enter__(self):
        self._before = _device()
        if self._before != self.id:
            self.use()

    def __exit__(self, *_):
        machine.set_device(self._before)


class _Current(threading.local):
    """For each device: the current stream, and the stack of `with` blocks, of which `use()` knows nothing."""

    def __init__(self):
        null = Stream(ptr=0)
        self.streams, self.stacks, self.entered_on = [null, null], [[null], [null]], []


class Graph:
    def __init__(self, handle):
        self._handle, self.nodes = handle, machine.nodes(handle)
        weakref.finalize(self, machine.destroy_graph, handle)

    def launch(self, stream=None):
        machine.launch(self._handle, _device(), (stream or get_current_stream()).ptr)


class Stream:
    def __init__(self, non_blocking=False, ptr=None):
        self.device_id, self.ptr = -1, ptr
        if ptr is None:
            self.device_id = _device()
            self.ptr = machine.new_stream(self.device_id, not non_blocking)
            weakref.finalize(self, machine.destroy_stream, self.ptr)

    @classmethod
    def from_external(cls, stream):
        return cls(ptr=stream.__cuda_stream__()[1])

    @property
    def _on(self):
        return _device() if self.device_id < 0 else self.device_id

    def __cuda_stream__(self):
        return 0, self.ptr

    def use(self):
        if self._on != _device():
            raise RuntimeError("the stream was made on another device than the current one")
        _current.streams[self._on] = self
        return self

    def __enter__(self):
        _current.stacks[self._on].append(self.use())
        _current.entered_on.append(self._on)
        return self

    def __exit__(self, *_):
        device = _current.entered_on.pop()
        _current.stacks[device].pop()
        _current.streams[device] = _current.stacks[device][-1]

    def synchronize(self):
        machine.run_stream(self._on, self.ptr)

    def begin_capture(self):
        machine.begin_capture(self.ptr)

    def end_capture(self):
        return Graph(machine.end_capture(self.ptr))

    def record(self):
        """Only as an argument to `wait_event`, at once."""
        return self

    def wait_event(self, event):
        self.wait_for(event)

    def wait_for(self, earlier):
        machine.order(self._on, self.ptr, earlier.ptr)

    @property
    def pending(self):
        return machine.pending(self._on, self.ptr)


_current = _Current()
Stream.null = Stream(ptr=0)


def get_current_stream():
    return _current.streams[_device()]


def _current_handle():
    return get_current_stream().ptr


class MemoryPool:
    def malloc(self, size):
        return _Block(size)

    def free_all_blocks(self):
        """It holds none."""


cuda = SimpleNamespace(Device=Device, Stream=Stream, get_current_stream=get_current_stream, MemoryPool=MemoryPool)
cuda.get_allocator = lambda: MemoryPool().malloc
cuda.runtime = SimpleNamespace(memGetInfo=lambda: (min(capacity, 2**30), 2**30))
get_default_memory_pool = MemoryPool
_pool = None


@contextmanager
def pooling():
    global _pool
    _pool = {}
    try:
        yield
    finally:
        free, _pool = _pool, None
        machine.run_all()
        for address in itertools.chain(*free.values()):
            machine.release(address)


@contextmanager
def allocating_on(stream):
    """For another library's pool, which goes by that one's current stream."""
    _local.lent_to = stream
    try:
        yield
    finally:
        del _local.lent_to


def _free(key, address):
    machine.release_on(*key[:2], address) if _pool is None else _pool.setdefault(key, []).append(address)


class _Block:
    def __init__(self, size, poisoned=True):
        key, self.size = (_device(), getattr(_local, "lent_to", _current_handle()), size), size
        if _pool and _pool.get(key):
            self.address = _pool[key].pop()
        else:
            self.address = machine.allocate(size, _device(), poisoned) if size <= capacity else None
        if self.address is None:
            raise MemoryError(f"out of memory allocating {size} bytes")
        weakref.finalize(self, _free, key, self.address)


class ndarray:
    __module__ = "cupy"

    def __init__(self, view, block, device):
        self._view, self._block, self.device = view, block, Device(device)
        self.shape, self.dtype, self.strides = view.shape, view.dtype, view.strides
        self._interface = {
            "version": 3,
            "shape": view.shape,
            "typestr": view.dtype.str,
            "strides": None if view.flags.c_contiguous else view.strides,
            "data": (view.ctypes.data if view.size else 0, False),
        }

    @property
    def __cuda_array_interface__(self):
        return {**self._interface, "stream": _current_handle() or 1}

    def __dlpack_device__(self):
        return 2, self.device.id

    def __getitem__(self, index):
        """A single entry is an array too."""
        entry = isinstance(self._view[index], np.generic)
        return ndarray(self._view[(*np.index_exp[index], ...) if entry else index], self._block, self.device.id)

    # CuPy takes over NumPy's functions and operators by these protocols. Here they are computed on the host.

    def __array_function__(self, function, types, arguments, keywords):
        dispatched.append(function.__name__)
        return _by_numpy(function, *arguments, **keywords)

    def __array_ufunc__(self, function, method, *arguments, **keywords):
        return _by_numpy(getattr(function, method), *arguments, **keywords)

    def __setitem__(self, index, values):
        self.get()
        self._view[_on_host(index)] = _on_host(values)

    def __len__(self):
        return len(self._view)

    def __bool__(self):
        return bool(self.get())

    def __invert__(self):
        return np.invert(self)

    def __gt__(self, other):
        return np.greater(self, other)

    def __rmul__(self, other):
        return np.multiply(other, self)

    def __matmul__(self, other):
        return np.matmul(self, other)

    def __sub__(self, other):
        return np.subtract(self, other)

    @property
    def T(self):
        return ndarray(self._view.T, self._block, self.device.id)

    def all(self, axis=None):
        return _by_numpy(np.all, self, axis)

    def any(self):
        return _by_numpy(np.any, self)

    def astype(self, dtype):
        return asarray(self.get().astype(dtype))

    def view(self, dtype):
        return ndarray(self._view.view(dtype), self._block, self.device.id)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __dlpack__(self, stream):
        if stream != (_current_handle() or 1):
            Stream(ptr=stream).wait_for(get_current_stream())
        return self

    def get(self):
        """Waits for the current stream, and for what that waits for."""
        machine.run_stream(self.device.id, _current.streams[self.device.id].ptr)
        return self._view.copy("K")

    def set(self, values):
        """Only enqueues the write."""
        values = np.asarray(values, self.dtype, "C" if self._view.flags.c_contiguous else "F")
        machine.write_later(
            self.device.id, _current_handle(), self._view.ctypes.data, values.ctypes.data, values.nbytes
        )


dispatched = []


def _on_host(value):
    return (
        tuple(map(_on_host, value))
        if isinstance(value, tuple)
        else value.get()
        if isinstance(value, ndarray)
        else value
    )


def _by_numpy(function, *arguments, **keywords):
    _launch()
    result = function(*_on_host(arguments), **keywords)
    return tuple(map(asarray, result)) if isinstance(result, tuple) else asarray(result)


def empty(shape, dtype=float, order="C"):
    shape = (shape,) if isinstance(shape, int) else shape
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not size:
        return ndarray(np.empty(shape, dtype, order), None, _device())
    block = _Block(size)
    memory = (ctypes.c_char * size).from_address(block.address)
    return ndarray(np.ndarray(shape, dtype, memory, order=order), block, _device())


def reserve(shape, dtype, strides):
    """An array whose memory is neither poisoned nor committed, so it may span more than the machine has."""
    size = sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True)) + np.dtype(dtype).itemsize
    block = _Block(size, poisoned=False)
    return ndarray(
        np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(block.address), 0, strides), block, _device()
    )


def asarray(source, blocking=False):
    """From the host, the copy is only enqueued on the current stream."""
    if not hasattr(source, "__cuda_array_interface__"):
        source = np.asarray(source)
        array = empty(source.shape, source.dtype, "F" if source.flags.fnc else "C")
        array.set(source)
        if blocking:
            get_current_stream().synchronize()
        return array
    interface = source.__cuda_array_interface__
    assert interface.get("stream") is None, "CuPy would block the host here"
    _ensure_context()
    described = {key: interface.get(key) for key in ("shape", "typestr", "strides")}
    host = SimpleNamespace(
        __array_interface__={**described, "version": 3, "data": (interface["data"][0] or 256, False)}
    )
    return ndarray(np.asarray(host), source, _device())


def asnumpy(array):
    return array.get()


def copyto(target, source, casting):
    _launch()
    np.copyto(target._view, source.get(), casting)


def from_dlpack(source):
    """The capsule of a stand-in producer is simply its array."""
    return source.__dlpack__(stream=_current_handle() or 1)


linalg = SimpleNamespace(**{name: partial(_by_numpy, getattr(np.linalg, name)) for name in ("qr", "cholesky", "inv")})
