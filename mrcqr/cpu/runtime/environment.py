"""Our environment variables, which every call reads."""

from __future__ import annotations

import os
from collections.abc import Callable


def variable(name: str) -> Callable[[], str | None]:
    """Its reader. `os.environ.get` raises and catches twice for a name that is unset, which a small call would feel."""
    stored_name = name if os.name == "nt" else name.encode()

    def read() -> str | None:
        stored = getattr(os.environ, "_data", None)
        return None if stored is not None and stored_name not in stored else os.environ.get(name)

    return read
