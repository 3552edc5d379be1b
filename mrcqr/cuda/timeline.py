"""Ordering a plan's calls by events, across streams, and keeping what each needs until it has run."""

from __future__ import annotations

import ctypes
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from ..errors import InputError, InputTypeError
from ..interrupts import guarded
from .layout import RECORD_WORDS
from .vendor import driver
from .vendor.driver import Context, Handle

LEGACY = 0  # also known as 1
_RECORD_BYTES = 8 * RECORD_WORDS
_RECORDS_AT_ONCE = 1024
_SPARE_EVENTS = 8
_Words = ctypes.c_double * RECORD_WORDS


def stream_address(stream: Any) -> int:
    if isinstance(stream, int) and not isinstance(stream, bool):
        address = stream
    elif (protocol := getattr(stream, "__cuda_stream__", None)) is not None:
        address = (protocol() if callable(protocol) else protocol)[1]
    elif hasattr(stream, "cuda_stream"):  # PyTorch before 2.10
        address = stream.cuda_stream
    elif hasattr(stream, "getPtr"):  # cuda.bindings
        address = int(stream)
    else:
        raise InputTypeError(
            f"stream is a {type(stream).__name__}; pass a CuPy, PyTorch or cuda.core stream, or a handle as an integer"
        )
    if address < 0:
        raise InputError(f"{address} is not a stream handle; 0 is the default stream")
    return LEGACY if address == 1 else int(address)


class Record:
    """One verdict on its way to the host."""

    __slots__ = ("address", "words")

    def __init__(self, address: int) -> None:
        self.address = address
        self.words: list[float] | None = None


class _Flight:
    """One call: an event at its end, the arrays that it uses and its verdicts."""

    __slots__ = ("arrays", "event", "records")

    def __init__(self, event: Handle) -> None:
        self.event = event
        self.arrays: list[object] = []
        self.records: list[Record] = []


class Timeline:
    """All calls share one workspace, so each waits on the device for the one before it."""

    def __init__(self, context: Context, cleanup: ExitStack) -> None:
        self._context = context
        self._owned = cleanup.enter_context(ExitStack())
        self._lock = threading.Lock()  # a result may be verified from another thread
        self._draining = threading.Lock()  # keeps `close` from destroying an event that is being waited for
        self._flights: deque[_Flight] = deque()
        self._events = [driver.new_event(self._owned) for _ in range(_SPARE_EVENTS)]
        self._marker = driver.new_event(self._owned)
        self._addresses: list[int] = []
        self._add_records()
        self._immediate = self._addresses.pop()
        self._current: _Flight | None = None
        self.address = -1
        self.stream: Handle = None

    def _add_records(self) -> None:
        start = driver.pinned(_RECORDS_AT_ONCE * _RECORD_BYTES, self._owned)
        self._addresses += range(start, start + _RECORDS_AT_ONCE * _RECORD_BYTES, _RECORD_BYTES)

    def begin(self, address: int) -> None:
        stream = self.stream if address == self.address else driver.stream_of(address)
        if driver.is_capturing(stream):
            raise InputError(
                "the stream is being captured into a CUDA graph, which mrcqr does not support; end it first"
            )
        if address != self.address and not self._context.owns(stream):
            raise InputError(f"the stream does not belong to {self._context.name}; use one made on that device")
        self.address, self.stream = address, stream
        with self._lock:
            self._retire()
            if self._flights:
                # Even on the same handle: it may name another thread's default stream, or a new stream.
                driver.wait_on_device(stream, self._flights[-1].event)
            self._current = _Flight(self._events.pop() if self._events else driver.new_event(self._owned))
        self.hold = self._current.arrays.append

    def end(self) -> None:
        """Harmless if the call never began, or has ended."""
        flight = self._current
        if flight is None:
            return
        try:
            driver.record(flight.event, self.stream)
        except BaseException:
            driver.wait_for_everything()  # with no event, nothing later could be ordered after this call
            raise
        finally:
            with self._lock:
                self._current = None
                self._flights.append(flight)

    def follow(self, producer: int) -> None:
        """Order this call after the work now queued on another stream."""
        if producer != self.address:
            driver.record(self._marker, driver.stream_of(producer))
            driver.wait_on_device(self.stream, self._marker)

    def wait(self) -> None:
        """Block the host until this call's work so far is done."""
        driver.record(self._marker, self.stream)
        driver.wait_on_host(self._marker)

    def read_now(self, source: int) -> list[float]:
        driver.to_host(self._immediate, source, _RECORD_BYTES, self.stream)
        self.wait()
        return list(_Words.from_address(self._immediate))

    def read_later(self, source: int) -> Callable[[], list[float]]:
        """The returned function waits for the end of this call, and works after the plan is closed."""
        with self._lock:
            if not self._addresses:
                self._add_records()
            record = Record(self._addresses.pop())
        assert self._current is not None
        self._current.records.append(record)
        driver.to_host(record.address, source, _RECORD_BYTES, self.stream)
        event = self._current.event

        @guarded
        def read() -> list[float]:
            with self._draining:
                if record.words is None:
                    with self._context.current():
                        driver.wait_on_host(event)
                        with self._lock:
                            self._retire()
            assert record.words is not None
            return record.words

        return read

    def _retire(self, everything: bool = False) -> None:
        flights = self._flights
        while flights and (everything or driver.has_happened(flights[0].event)):
            flight = flights[0]
            for record in flight.records:  # before the flight is dropped, which an interrupt may follow
                record.words = list(_Words.from_address(record.address))
            flights.popleft()
            self._addresses += [record.address for record in flight.records]
            flight.arrays.clear()
            self._events.append(flight.event)

    def drain(self) -> None:
        with self._draining, self._lock:
            try:
                if self._flights:
                    driver.wait_on_host(self._flights[-1].event)
            except BaseException:
                driver.wait_for_everything()
                self._retire(everything=True)
                raise
            self._retire(everything=True)
