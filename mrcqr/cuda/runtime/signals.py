"""The events and the pinned memory by which a plan orders its calls and reads their accuracy checks."""

from __future__ import annotations

from contextlib import ExitStack

from ..vendor import driver
from ..vendor.driver import Handle
from .layout import RECORD_WORDS

RECORD_BYTES = 8 * RECORD_WORDS
STAGING_BYTES = 2 << 20
_RECORDS_AT_ONCE = 1024
_SPARE_EVENTS = 8


def staging_for_triangles(n: int) -> int:
    """For a call that uploads only a few n x n matrices."""
    return min(STAGING_BYTES, 2**16 + 4 * 16 * n * n)


class Signals:
    def __init__(self, staging_bytes: int = STAGING_BYTES) -> None:
        self.staging_bytes = staging_bytes
        with ExitStack() as self._owned:
            self._events = [driver.new_event(self._owned) for _ in range(_SPARE_EVENTS)]
            self.marker, self.called, self.replayed = (driver.new_event(self._owned) for _ in range(3))
            self._records: list[int] = []
            self._add_records()
            self.immediate = self._records.pop()
            self.staging = driver.pinned(staging_bytes, self._owned)  # for small uploads
            self._owned = self._owned.pop_all()
        self.has_grown = False

    def close(self) -> None:
        self._owned.close()

    def _add_records(self) -> None:
        start = driver.pinned(_RECORDS_AT_ONCE * RECORD_BYTES, self._owned)
        self._records += range(start, start + _RECORDS_AT_ONCE * RECORD_BYTES, RECORD_BYTES)
        self.has_grown = True

    @property
    def spare_records(self) -> int:
        return len(self._records)

    def take_event(self) -> Handle:
        if self._events:
            return self._events.pop()
        self.has_grown = True
        return driver.new_event(self._owned)

    def take_record(self) -> int:
        if not self._records:
            self._add_records()
        return self._records.pop()

    def give_back(self, event: Handle | None, records: list[int]) -> None:
        self._records += records
        if event is not None:
            self._events.append(event)
