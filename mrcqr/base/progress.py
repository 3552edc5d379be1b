"""Lets the command watch the sweeps of a long factorization."""

from collections.abc import Callable
from contextvars import ContextVar

# Called with the sweep's name, the rows done and the rows in all.
listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("listener", default=None)
