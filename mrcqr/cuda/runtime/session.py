"""One call on a GPU: its context and stream, and its arrays on their way in and out."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...backend import Array, DType, Lift
from ...base.interrupts import Resource
from ...base.strided import spans
from ...cpu.transport import overlap, same_view
from ...errors import AccuracyError, InputError, InputTypeError
from ...inputs.frameworks import bits_of, is_bfloat16, untracked, without_bfloat16
from ...inputs.inspection import converts, device_of, host_array, is_row_major
from ...inputs.outputs import host_output, require_writable
from ...inputs.streamed import Streamed
from ...inputs.weights import host_weights
from .. import interop
from ..interop.device_array import DeviceArray, view_from
from ..interop.library import Library
from ..interop.streams import stream_address
from ..vendor import driver
from ..vendor.driver import Context
from ..vendor.failures import translate
from .workspace import Workspace

WAITS = "this call waits for the GPU; only plan.factor(a, out=..., check=False) can be captured"
_PIECE_BYTES = 2**24


def _misplaced(name: str, device: str | None, ours: str) -> InputError:
    place = "not in GPU memory" if device is None else f"on {device}"
    return InputError(f"{name} is {place} but the plan is on {ours}; move it, or plan for its device")


def not_capturable(reason: str) -> InputError:
    return InputError(f"the stream is being captured into a CUDA graph, but {reason}")


class Session(Resource[Any]):
    """`Transport` on a GPU. Input on the host is copied to the device, and its results back."""

    def __init__(
        self,
        context: Context,
        start: Callable[[Library, int, bool], Workspace],
        like: object,
        stream: object,
        no_capture: str | None,
        library: Library | None = None,
    ) -> None:
        """`no_capture` says why this call cannot be captured into a graph, if it cannot."""
        self._context, self._start, self._no_capture = context, start, no_capture
        self._current, self._begun = context.current(), False
        self._like, self._like_device = like, device_of(like)
        self._from_host = self._like_device == "cpu"
        self._library = library or interop.library_of(like)
        self._guard = self._library.guard(context.index)
        self._is_stream_named = stream is not None
        self._stream = -1 if stream is None else stream_address(stream)

    def acquire(self) -> Any:
        try:
            if self._guard is not None:
                self._guard.acquire()
            self._current.acquire()
            if self._stream < 0:
                self._stream = self._library.current_stream(self._context.index)
            self._capturing = driver.is_capturing(driver.stream_of(self._stream))
            if self._capturing and (self._no_capture or self._from_host):
                raise not_capturable(self._no_capture or "a is on the host; copy it to the GPU before the capture")
            self._work = work = self._start(self._library, self._stream, self._capturing)
            self._timeline, self._begun = work.timeline, True
            work.begin(self._stream, self._capturing)
        except Exception as error:
            translate(error)
            raise
        return self

    def release(self) -> None:
        try:
            if self._begun:
                self._timeline.end()
        except Exception:
            self._leave_device()
            raise
        self._leave_device()  # not in a `finally`: after an interrupt, `end` runs again and needs the context

    def _leave_device(self) -> None:
        self._current.release()
        if self._guard is not None:
            self._guard.release()

    def __exit__(self, *raised: object) -> None:
        if raised[1] is not None and not isinstance(raised[1], InputError | AccuracyError):
            self._work.is_suspect = True
        self.give_back()
        if isinstance(raised[1], BaseException):
            translate(raised[1])

    def _take(self, array: object, name: str, device: str) -> tuple[DeviceArray, dict[str, Any], bool]:
        ours = self._work.context.name
        if device not in (ours, "cuda"):  # before its stream is touched, which belongs to that device too
            raise _misplaced(name, device, ours)
        owner, interface, writable, producer = interop.take(
            array, name, self._context.index, self._stream, self._capturing
        )
        is_bare = producer is None and owner is array  # it names no stream, so one that the caller names is its own
        self._timeline.follow(self._stream if is_bare and self._is_stream_named else producer)
        self._timeline.keep_alive(owner)
        view = view_from(interface)
        if view.end > view.start and not view.address:
            raise InputError(f"{name} has entries but no memory (its pointer is null); pass an array that holds them")
        if device != ours and view.end > view.start and (found := driver.device_of_pointer(view.address)) != ours:
            raise _misplaced(name, found, ours)
        if not view.aligned:
            raise InputError(f"{name} is not aligned to its {view.dtype.itemsize}-byte entries; pass a copy")
        return DeviceArray(view, owner, array), interface, writable

    def read(self, array: object, name: str) -> Any:
        """Input that the plan cannot take is returned as it is, for the caller's checks to name."""
        return self._read(array, name, keeps_halves=False)

    def source(self, array: object, name: str) -> Any:
        return self._read(array, name, keeps_halves=self._work.dtype == np.float32)

    def _read(self, array: Any, name: str, keeps_halves: bool) -> Any:
        dtype = self._work.dtype
        device = self._like_device if array is self._like else device_of(array)
        if device == "cpu":
            host = host_array(array, name)
            return self.upload(host, given=host) if converts(host.dtype, dtype, name) else host
        if as_bits := is_bfloat16(array) and keeps_halves and hasattr(array, "view"):
            array = bits_of(untracked(array, name))
        elif not self._capturing:
            array = without_bfloat16(array)
        operand, interface, _ = self._take(array, name, device)
        if self._capturing and self._most_accuracy(operand) > self._work.signals.spare_records:
            raise not_capturable(
                f"the plan has no room left for the accuracy checks of {name}; capture fewer, or use a new plan"
            )
        if as_bits:
            return operand.as_bfloat16()
        if operand.dtype == dtype or (keeps_halves and operand.dtype == np.float16):
            return operand
        if not converts(operand.dtype, dtype, name):
            return operand
        if self._capturing:
            raise not_capturable(f"{name} has dtype {operand.dtype}, and converting it allocates; pass it as {dtype}")
        converted = self.empty(operand.shape, is_row_major(operand))
        self._library.convert(interface, operand.owner, converted.owner, self._stream)
        return converted

    def _most_accuracy(self, operand: DeviceArray) -> int:
        if self._timeline.is_one_off:  # whose checks stay on the device
            return 0
        return 1 if self._work.fused.stacks else 2 * math.prod(operand.shape[:-2])

    def writable(self, array: object, name: str) -> Any:
        if self._from_host:
            host = host_output(array, name)
            if host.dtype != self._work.dtype:
                return host
            twin = self.empty(host.shape, is_row_major(host))
            twin.given = host
            return twin
        if (device := device_of(array)) == "cpu":
            raise InputTypeError(f"{name} is a {type(array).__name__}; with input on a GPU it must be on that GPU too")
        operand, _, writable = self._take(array, name, device)
        if not (writable and operand.view.is_plain_matrix):
            require_writable(operand, writable, name)
            if 0 not in operand.shape and not operand.matrix.suits_blas:
                raise InputError(f"{name} has no axis of unit stride, which cuBLAS needs; pass a contiguous array")
        return operand

    def weights(self, array: object, lift: Lift) -> DeviceArray:
        """Their roots."""
        if (device := device_of(array)) != "cpu":
            operand, interface, _ = self._take(without_bfloat16(array), "weights", device)
            doubles = self.empty(operand.shape, dtype=np.dtype(float))
            self._library.convert(interface, operand.owner, doubles.owner, self._stream)
            array = self.download(doubles)
        roots = np.sqrt(host_weights(array, lift)[:], dtype=float, order="C")
        return self.upload(roots, np.dtype(float))

    def weighted(self, operand: DeviceArray, weights: DeviceArray) -> DeviceArray:
        twin = DeviceArray(operand.view, operand.owner)
        twin.matrix = operand.matrix._replace(weights=weights.view.address)
        return twin

    def overlap(self, first: DeviceArray, second: DeviceArray) -> bool:
        if self._from_host:
            if first.given is None or second.given is None:
                return False
            return overlap(first.given, second.given)
        return first.view.overlaps(second.view)

    def same(self, first: DeviceArray, second: DeviceArray) -> bool:
        if self._from_host:
            return first.given is not None and second.given is not None and same_view(first.given, second.given)
        is_same_stack = first.shape == second.shape and first.strides[:-2] == second.strides[:-2]
        return is_same_stack and first.matrix == second.matrix

    def empty(self, shape: tuple[int, ...], row_major: bool = True, dtype: DType | None = None) -> DeviceArray:
        dtype = self._work.dtype if dtype is None else dtype
        if self._capturing:
            raise not_capturable("the results would have to be allocated; pass out=(q, r), or out=r with mode='r'")
        array = self._library.empty(shape, dtype, row_major, self._context.index, self._stream, "an array")
        self._timeline.keep_alive(array)
        return DeviceArray(view_from(array.__cuda_array_interface__), array)

    def export(self, operand: DeviceArray) -> Any:
        if self._from_host:
            if operand.given is None:
                return self.download(operand)
            operand.given[...] = self.download(operand)
        if operand.given is not None:
            return operand.given
        result, reader = self._library.hand_over(operand.owner, self._like, self._stream)
        if reader is not None:
            self._timeline.keep_alive_for(reader)
        return result

    def upload(self, array: Array, dtype: DType | None = None, given: Array | None = None) -> DeviceArray:
        row_major = is_row_major(array)
        operand = self.empty(array.shape, row_major, dtype)
        operand.given = given
        with np.errstate(over="ignore"):
            if isinstance(array, Streamed):
                step = operand.strides[0]
                for start, stop in spans(len(array), max(_PIECE_BYTES // max(step, 1), 1)):
                    piece = np.ascontiguousarray(array[start:stop], operand.dtype)
                    self._work.timeline.upload(operand.view.address + start * step, piece)
            else:
                whole = np.asarray(array, operand.dtype, order="C" if row_major else "F")
                self._work.timeline.upload(operand.view.address, whole)
        return operand

    def download(self, operand: DeviceArray) -> Array:
        return self.download_all(operand)[0]

    def download_all(self, *operands: DeviceArray) -> list[Array]:
        """Of arrays that we allocated, which are contiguous."""
        arrays = [np.empty(x.shape, x.dtype, "C" if len(x.shape) != 2 or x.matrix.row_major else "F") for x in operands]
        self._timeline.download([(array, x.view.address) for array, x in zip(arrays, operands, strict=True)])
        return arrays

    def as_current(self) -> AbstractContextManager[object]:
        self._timeline.follow(self._library.current_stream(self._context.index))  # which may be making their operands
        return self._library.on(self._context.index, self._stream)
