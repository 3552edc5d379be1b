"""Ordering a plan's calls by events, across streams and graphs, and keeping what each needs until it has run."""

from __future__ import annotations

import ctypes
import os
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from ...backend import Array
from ...base.interrupts import Lock, guarded
from ...base.strided import aligned
from ...errors import AccuracyError, InputError
from ..interop.library import Pending
from ..interop.streams import LEGACY
from ..vendor import driver
from ..vendor.driver import Context, Handle
from .layout import RECORD_WORDS
from .signals import RECORD_BYTES, Signals

_Words = ctypes.c_double * RECORD_WORDS
_NOT_WRITTEN = -1.0  # a record starts with a norm


def unread() -> NoReturn:
    """In the place of an accuracy check that never reaches the host."""
    raise AssertionError("this accuracy check stays on the device")


class _Record:
    """One accuracy check on its way to the host."""

    __slots__ = ("address", "words")

    def __init__(self, address: int) -> None:
        self.address = address
        self.words: list[float] | None = None

    def read(self) -> list[float]:
        return _Words.from_address(self.address)[:]


class _PendingCall:
    """One call: an event at its end, the arrays that it uses and its accuracy checks. A captured call has no event."""

    __slots__ = ("arrays", "event", "pools", "readers", "records")

    def __init__(self, event: Handle | None) -> None:
        self.event = event
        self.arrays: list[object] = []
        self.records: list[_Record] = []
        self.readers: list[Pending] = []
        self.pools: set[int | None] = set()  # the streams on which its arrays may be reused; None for one unknown


class Timeline:
    """All calls share one workspace, so each waits on the device for the one before it."""

    def __init__(self, context: Context, signals: Signals) -> None:
        self._context, self._signals = context, signals
        self._process = os.getpid()
        self._lock = Lock()  # a result may be verified from another thread
        self._draining = Lock()  # keeps `close` from giving away an event that is being waited for
        self._pending: deque[_PendingCall] = deque()
        self.captured: list[_PendingCall] = []
        self._links: dict[int, Handle] = {}  # for each capture, an event at the end of the last call in it
        self._link: Handle = None
        self._current: _PendingCall | None = None
        self._has_called = self._follows_legacy = False
        self._staged = 0  # bytes that may not have left yet
        self.capturing = False
        # One-off calls each have memory of their own. In a graph they so need no order, and they keep no check.
        self.is_one_off = False
        self.address = self._owned_stream = -1
        self.stream: Handle = None

    def after_allocation(self, stream: int) -> None:
        """A pool may hand us memory that earlier work on this stream still uses, so the first call waits for it."""
        if stream == LEGACY:  # an event there would chain all blocking streams
            self._follows_legacy = True
        else:
            driver.record(self._signals.called, driver.stream_of(stream))
            self._has_called = True

    def begin(self, address: int, capturing: bool) -> None:
        stream = self.stream if address == self.address else driver.stream_of(address)
        if address != self._owned_stream and not capturing:  # under capture, a foreign stream fails at its first launch
            if not self._context.owns(stream):
                raise InputError(f"the stream does not belong to {self._context.name}; use one made on that device")
            self._owned_stream = address
        self.address, self.stream, self.capturing = address, stream, capturing
        with self._lock:
            if not capturing:  # which forbids asking about events
                self._retire()
            self._current = _PendingCall(None if capturing else self._signals.take_event())
        self.keep_alive = self._current.arrays.append
        self._current.pools.add(address)
        if capturing:
            return
        # Even on the same handle: it may name another thread's default stream, or a new stream.
        if self._has_called:
            driver.wait_on_device(stream, self._signals.called)
        if self.captured:
            driver.wait_on_device(stream, self._signals.replayed)
        if self._follows_legacy:
            self.follow(LEGACY)
            self._follows_legacy = False

    def enter_graph(self) -> None:
        """Before a captured call's first step. Until then a refusal leaves the graph as it was."""
        assert self._current is not None
        if self._current not in self.captured[-1:] and not self.is_one_off:
            capture = driver.capture_of(self.stream)
            if capture in self._links:  # that call may have been captured on another branch of the graph
                driver.wait_on_device(self.stream, self._links[capture])
            else:
                with self._lock:
                    self._links[capture] = self._signals.take_event()
            self._link = self._links[capture]
            self.captured.append(self._current)
            if self._follows_legacy and driver.is_legacy_stream_usable():
                driver.record(self._signals.called, driver.stream_of(LEGACY))
            driver.wait_in_graph(self.stream, self._signals.called)

    def end(self) -> None:
        """Harmless if the call never began, or has ended."""
        call = self._current
        if call is None:
            return
        if call.event is None:
            self._current = None
            if call in self.captured[-1:]:
                driver.record_in_graph(self._signals.replayed, self.stream)
                driver.record(self._link, self.stream)
            return
        try:
            self._has_called = True
            driver.record(self._signals.called, self.stream)
            driver.record(call.event, self.stream)
        except BaseException:
            driver.wait_for_everything()  # with no event, nothing later could be ordered after this call
            raise
        finally:
            with self._lock:
                self._current = None
                self._pending.append(call)

    def follow(self, producer: int | None) -> None:
        """Order this call after the work now queued on an array's stream. None if it has ordered itself."""
        assert self._current is not None
        self._current.pools.add(producer)
        if producer in (self.address, None):
            return
        assert producer is not None
        stream = driver.stream_of(producer)
        if self.capturing:
            if producer == LEGACY or not driver.is_capturing(stream):
                return  # what precedes a replay is for its launch to say
        elif producer != LEGACY and driver.is_capturing(stream):  # waiting for it would draw our stream in
            raise InputError(
                "the array's current stream is being captured into a CUDA graph, and stream= is not; "
                "make it wait for an event of the captured stream first, or leave it out"
            )
        elif LEGACY in (producer, self.address) and driver.is_blocking(self.stream if producer == LEGACY else stream):
            return  # they are ordered already, and an event on the legacy stream would chain all blocking streams
        driver.record(self._signals.marker, stream)
        driver.wait_on_device(self.stream, self._signals.marker)

    def keep_alive_for(self, reader: Pending) -> None:
        """Keep this call's arrays until another library has finished reading them, too."""
        assert self._current is not None
        self._current.readers.append(reader)

    def upload(self, address: int, contiguous: Array) -> None:
        """By way of pinned memory if there is room, as a copy from pageable memory may wait for the stream."""
        source, size = contiguous.ctypes.data, contiguous.nbytes
        if self._staged + size <= self._signals.staging_bytes:
            source = ctypes.memmove(self._signals.staging + self._staged, source, size)
            self._staged += aligned(size)
        if size:
            driver.to_device(address, source, size, self.stream)

    def download(self, copies: Sequence[tuple[Array, int]]) -> None:
        """Fill each contiguous array from its address, and wait."""
        if not any(array.size for array, _ in copies):
            return
        try:
            for array, address in copies:
                driver.to_host(array.ctypes.data, address, array.nbytes, self.stream)
            driver.record(self._signals.marker, self.stream)
            self._wait_for_marker()
        except BaseException:
            self.keep_alive(copies)  # they may yet arrive
            raise

    def _wait_for_marker(self) -> None:
        driver.wait_on_host(self._signals.marker)
        self._staged = 0

    def request(self, source: int) -> None:
        """Start a record on its way. Launches, but no uploads, may follow before it is received."""
        driver.to_host(self._signals.immediate, source, RECORD_BYTES, self.stream)
        driver.record(self._signals.marker, self.stream)

    def receive(self) -> list[float]:
        self._wait_for_marker()
        return _Record(self._signals.immediate).read()

    def read_later(self, source: int) -> Callable[[], list[float]]:
        """The returned function waits for this call, or its latest replay, and works after the plan is closed."""
        assert self._current is not None
        if self.capturing and self.is_one_off:
            return unread
        with self._lock:
            record = _Record(self._signals.take_record())
        self._current.records.append(record)
        _Words.from_address(record.address)[0] = _NOT_WRITTEN
        driver.to_host(record.address, source, RECORD_BYTES, self.stream)
        return partial(self._read, record, self._current.event)

    @guarded
    def _read(self, record: _Record, event: Handle | None) -> list[float]:
        with self._draining:
            words = record.words
            if words is None:
                with self._context.current(), driver.sparing_captures():
                    driver.wait_on_host(self._signals.replayed if event is None else event)
                    with self._lock:
                        words = record.words or record.read()
                        self._retire()
        if words[0] == _NOT_WRITTEN:
            raise AccuracyError(
                "the captured call has not run yet; launch its graph before asking for the accuracy check"
            )
        return words

    def releasing(self, verify: Callable[[], None] | None) -> Callable[[], None] | None:
        assert self._current is not None
        return verify if self.capturing else partial(self._verify_and_release, verify, self._current)

    def _verify_and_release(self, verify: Callable[[], None] | None, call: _PendingCall) -> None:
        try:
            if verify is not None:
                verify()
        finally:
            with self._draining:
                with self._lock:
                    pending = list(self._pending)
                if call in pending and self._process == os.getpid():
                    self._release(pending[: pending.index(call) + 1])

    def _release(self, calls: list[_PendingCall]) -> None:
        with self._context.current(), driver.sparing_captures():
            for call in calls:
                driver.wait_on_host(call.event)
                for reader in call.readers:
                    reader.block_until_ready()
            with self._lock:
                self._retire()

    def _retire(self, everything: bool = False) -> None:
        pending = self._pending
        while pending and (everything or self._has_finished(pending[0])):
            call = pending[0]
            for record in call.records:  # before the call is dropped, which an interrupt may follow
                record.words = record.read()
            pending.popleft()
            call.arrays.clear()
            call.readers.clear()
            self._signals.give_back(call.event, [record.address for record in call.records])

    @staticmethod
    def _has_finished(call: _PendingCall) -> bool:
        return driver.has_happened(call.event) and all(reader.is_ready() for reader in call.readers)

    def let_go(self, frees_in_order: bool) -> None:
        """Drop the calls' arrays. The streams that may reuse them wait for the calls; if one is unknown, the host."""
        with self._lock:
            calls = [call for call in self._pending if call.pools]
        pools = set().union(*(call.pools for call in calls))
        if None in pools or not frees_in_order or any(call.readers for call in calls):
            self.drain()
            return
        for pool in pools - {self.address}:
            assert pool is not None
            stream = driver.stream_of(pool)
            if not (LEGACY in (pool, self.address) and driver.is_blocking(self.stream if pool == LEGACY else stream)):
                driver.wait_on_device(stream, self._signals.called)
        for call in calls:
            call.pools.clear()
            call.arrays.clear()

    def drain(self) -> None:
        with self._draining, self._lock:
            try:
                if self._pending:
                    driver.wait_on_host(self._pending[-1].event)
                if self.captured:
                    driver.wait_on_host(self._signals.replayed)
                for call in self._pending:
                    for reader in call.readers:
                        reader.block_until_ready()
            except BaseException:
                driver.wait_for_everything()
                raise
            finally:
                self._pending += self.captured
                self.captured = []
                self._retire(everything=True)
                while self._links:
                    self._signals.give_back(self._links.popitem()[1], [])
