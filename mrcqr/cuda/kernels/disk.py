"""Compiled kernels, kept between processes in cuda.core's cache. Whatever goes wrong here only costs a compilation."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

_DIGEST_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("MRCQR_CACHE_DIR") or platformdirs.user_cache_dir("mrcqr", appauthor=False))


def _cache() -> Any:
    from cuda.core.utils import FileStreamProgramCache  # slow to import, and the vendor route needs none

    folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    return FileStreamProgramCache(folder())


def _digest(name: str, image: bytes) -> bytes:
    """An entry starts with this, because the cache itself would return a damaged or misplaced file as it is."""
    return hashlib.sha256(name.encode() + image).digest()


def recall(key: Sequence[str]) -> bytes | None:
    name = repr(tuple(key))
    with suppress(OSError, KeyError):
        stored: bytes = _cache()[name]
        if stored[:_DIGEST_BYTES] == _digest(name, stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    return None


def keep(key: Sequence[str], image: bytes) -> None:
    name = repr(tuple(key))
    with suppress(OSError):
        _cache()[name] = _digest(name, image) + image
