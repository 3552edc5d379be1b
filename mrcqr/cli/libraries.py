"""The array library that `mrcqr check` and `mrcqr bench` make their matrices with, and race against."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np
import scipy.linalg

from ..backend import Array
from ..options import physical_memory


class ArrayLibrary:
    """NumPy's arrays and SciPy's QR. Those of a GPU replace these methods."""

    device, on_gpu = "cpu", False
    qr_name = "scipy.linalg.qr"
    module: Any = np
    out_of_memory: tuple[type[Exception], ...] = (MemoryError,)

    def current(self) -> AbstractContextManager[object]:
        """Makes the device the current one. All else is called inside this."""
        return nullcontext()

    def put(self, array: Array) -> Any:
        """A copy in the same layout, which is ready on any stream."""
        return array.copy("K")

    def get(self, array: Any) -> Array:
        return np.asarray(array)

    def wait(self) -> None:
        """For the current stream."""

    def qr(self, a: Any) -> Any:
        return scipy.linalg.qr(a, mode="economic", check_finite=False)

    def free_bytes(self) -> float:
        """After giving back what the library's pool holds."""
        return physical_memory() / 2


class OnGpu(ArrayLibrary, ABC):
    """A stream of either library is a context manager that makes it the current one."""

    on_gpu = True

    def __init__(self, device: str, module: Any) -> None:
        self.device, self.module = device, module

    def wait(self) -> None:
        self.current_stream().synchronize()

    def qr(self, a: Any) -> Any:
        return self.module.linalg.qr(a)

    @abstractmethod
    def current_stream(self) -> Any: ...

    @abstractmethod
    def new_stream(self) -> Any:
        """It does not wait for the default stream."""

    @abstractmethod
    def record(self, stream: Any) -> Any:
        """An event, for another stream's `wait_event`."""

    @abstractmethod
    def write(self, target: Any, values: Array) -> None:
        """On the current stream."""

    @abstractmethod
    def captured(self, enqueue: Callable[[], None]) -> Callable[[], None]:
        """Captures the current stream. The result launches that graph on the stream that is then current."""


class WithCupy(OnGpu):
    qr_name = "cupy.linalg.qr"

    def current(self) -> AbstractContextManager[object]:
        index = self.device.partition(":")[2]
        return self.module.cuda.Device(int(index)) if index else nullcontext()

    def put(self, array: Array) -> Any:
        return self.module.asarray(array, blocking=True)

    def get(self, array: Any) -> Array:
        return np.asarray(array.get())

    def free_bytes(self) -> float:
        self.module.get_default_memory_pool().free_all_blocks()
        return float(self.module.cuda.runtime.memGetInfo()[0])

    def current_stream(self) -> Any:
        return self.module.cuda.get_current_stream()

    def new_stream(self) -> Any:
        return self.module.cuda.Stream(non_blocking=True)

    def record(self, stream: Any) -> Any:
        return stream.record()

    def write(self, target: Any, values: Array) -> None:
        target.set(values)

    def captured(self, enqueue: Callable[[], None]) -> Callable[[], None]:
        stream = self.current_stream()
        stream.begin_capture()
        try:
            enqueue()
        finally:
            launch: Callable[[], None] = stream.end_capture().launch
        return launch


class WithTorch(OnGpu):
    qr_name = "torch.linalg.qr"

    def __init__(self, device: str, module: Any) -> None:
        super().__init__(device, module)
        self.out_of_memory = (MemoryError, module.cuda.OutOfMemoryError)

    def current(self) -> AbstractContextManager[object]:
        index = self.device.partition(":")[2]
        return self.module.cuda.device(int(index)) if index else nullcontext()

    def put(self, array: Array) -> Any:
        if array.flags.fnc:
            return self.put(array.T).T
        return self.module.from_numpy(np.array(array, order="C")).to(self.device)

    def get(self, array: Any) -> Array:
        return np.asarray(array.cpu().numpy())

    def free_bytes(self) -> float:
        self.module.cuda.empty_cache()
        return float(self.module.cuda.mem_get_info()[0])

    def current_stream(self) -> Any:
        return self.module.cuda.current_stream()

    def new_stream(self) -> Any:
        return self.module.cuda.Stream()

    def record(self, stream: Any) -> Any:
        return stream.record_event()

    def write(self, target: Any, values: Array) -> None:
        target.copy_(self.module.from_numpy(values), non_blocking=True)

    def captured(self, enqueue: Callable[[], None]) -> Callable[[], None]:
        graph = self.module.cuda.CUDAGraph()
        with self.module.cuda.graph(graph, stream=self.current_stream()):
            enqueue()
        replay: Callable[[], None] = graph.replay
        return replay


def library_for(device: str) -> ArrayLibrary:
    """On a GPU it is CuPy, or PyTorch where that is not installed, as for mrcqr's own memory."""
    if device == "cpu":
        return ArrayLibrary()
    from ..cuda.interop.cupy import has_cupy

    return WithCupy(device, import_module("cupy")) if has_cupy() else WithTorch(device, import_module("torch"))
