"""Compiled kernels, kept on disk between processes. Whatever goes wrong here only costs a compilation."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import platformdirs

_DIGEST_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("MRCQR_CACHE_DIR") or platformdirs.user_cache_dir("mrcqr", appauthor=False))


def _path(key: Sequence[str]) -> Path:
    return folder() / f"{hashlib.sha256(repr(tuple(key)).encode()).hexdigest()}.kernel"


def _digest(path: Path, image: bytes) -> bytes:
    """A file starts with a digest of its name and the rest, so one that is damaged or misplaced is never loaded."""
    return hashlib.sha256(path.stem.encode() + image).digest()


def recall(key: Sequence[str]) -> bytes | None:
    path = _path(key)
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == _digest(path, stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    return None


def keep(key: Sequence[str], image: bytes) -> None:
    path = _path(key)
    with suppress(OSError):
        _write_atomically(path, _digest(path, image) + image)


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, unfinished = tempfile.mkstemp(".part", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(unfinished, path)
    finally:
        Path(unfinished).unlink(missing_ok=True)
