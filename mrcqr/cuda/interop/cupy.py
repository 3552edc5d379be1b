"""Every call into CuPy: its pool, its current stream and its arrays. All run with the plan's context current."""

from __future__ import annotations

from contextlib import AbstractContextManager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ...backend import DType
from ...base.interrupts import Resource
from ...errors import BackendError
from ..vendor.failures import explained
from .library import Pending, no_room
from .streams import stream_address


class _OnFirstUse:
    """CuPy, which a user of PyTorch need not have."""

    def __getattr__(self, name: str) -> Any:
        global cupy
        with explained():
            cupy = import_module("cupy")
        return getattr(cupy, name)


cupy: Any = _OnFirstUse()


def has_cupy() -> bool:
    return not isinstance(cupy, _OnFirstUse) or find_spec("cupy") is not None


class _RawStream:
    def __init__(self, address: int) -> None:
        self._address = address

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._address


class _Ordered:
    """An array whose producer we have already waited for, so that CuPy does not block the host to do so again."""

    def __init__(self, interface: dict[str, Any], owner: object) -> None:
        self.__cuda_array_interface__ = {**interface, "stream": None}
        self._owner = owner


class _On(Resource[None]):
    """Not `with stream:`, whose end would discard a stream that the caller had set by `use()`."""

    def __init__(self, stream: int) -> None:
        self._stream, self._before = stream, None

    def acquire(self) -> None:
        current = cupy.cuda.get_current_stream()
        if stream_address(int(current.ptr)) != self._stream:
            self._before = current
            cupy.cuda.Stream.from_external(_RawStream(self._stream)).use()

    def release(self) -> None:
        if self._before is not None:
            self._before.use()


class Cupy:
    """Also serves libraries that have no allocator or current stream that we know of."""

    _advice = "free memory"

    def guard(self, device: int) -> None:
        """CuPy asks the runtime, which follows the current context."""

    def current_stream(self, device: int) -> int:
        return stream_address(int(cupy.cuda.get_current_stream().ptr))

    def empty(
        self, shape: tuple[int, ...], dtype: DType, row_major: bool, device: int, stream: int, purpose: str
    ) -> Any:
        try:
            with _On(stream):
                return cupy.empty(shape, dtype, "C" if row_major else "F")
        except MemoryError:
            raise no_room(shape, dtype, purpose, self._advice) from None

    def frees_in_order(self, stream: int) -> bool:
        """A pool goes by the stream's handle. `malloc_async` goes by its object, and `_On`'s is gone by then."""
        is_pooled = isinstance(getattr(cupy.cuda.get_allocator(), "__self__", None), cupy.cuda.MemoryPool)
        return is_pooled or stream == self.current_stream(0)

    def hand_over(self, array: Any, like: Any, stream: int) -> tuple[Any, Pending | None]:
        if type(like).__module__.partition(".")[0] == "cupy" or not hasattr(like, "__array_namespace__"):
            return array, None
        with _On(stream):  # CuPy orders the importer's stream after its current one
            return like.__array_namespace__().from_dlpack(array), None

    def on(self, device: int, stream: int) -> AbstractContextManager[object]:
        return _On(stream)

    def convert(self, interface: dict[str, Any], owner: object, out: Any, stream: int) -> None:
        with _On(stream):
            target = cupy.asarray(_Ordered(out.__cuda_array_interface__, out))
            try:
                cupy.copyto(target, cupy.asarray(_Ordered(interface, owner)), "unsafe")
            except (RuntimeError, cupy.cuda.compiler.CompileException) as error:
                cause = " ".join(str(error).split())[:300]
                raise BackendError(
                    f"CuPy could not convert the input to {target.dtype} ({cause}). Its kernels need CUDA's headers, "
                    f'which pip install "cupy-cuda{cuda_major()}x[ctk]" brings; or convert the input first'
                ) from error


def cuda_major() -> int:
    return int(cupy.cuda.driver.get_build_version()) // 1000


def from_dlpack(array: object, stream: int) -> tuple[Any, dict[str, Any]]:
    """The producer orders its work before `stream`. Returns a view and its interface."""
    with _On(stream):
        view = cupy.from_dlpack(array)
        return view, view.__cuda_array_interface__
