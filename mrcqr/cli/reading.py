"""Reading a matrix from a file. The content decides the format, not the name."""

from __future__ import annotations

import gzip
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..inputs.streamed import with_columns
from .arrays import read_mat, read_npy, read_npz
from .files import Hints, Loaded, as_text, find_column
from .matrix_market import BANNER, read_matrix_market
from .tables import read_table

_NO_HINTS = Hints()


def read_matrix(path: Path, hints: Hints = _NO_HINTS) -> Array:
    return read_columns(path, hints).matrix


def read_columns(path: Path, hints: Hints) -> Loaded:
    try:
        with path.open("rb") as file:
            if not file.seekable():
                raise ValueError("is a pipe, and must be read more than once; save it to a file")
            is_zipped = file.peek(2).startswith(b"\x1f\x8b")
            return _read(cast("IO[bytes]", gzip.GzipFile(fileobj=file)) if is_zipped else file, path, is_zipped, hints)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: truncated or damaged ({error}); copy or save it again") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None


def _read(file: IO[bytes], path: Path, is_zipped: bool, hints: Hints) -> Loaded:
    head = file.read(128)
    file.seek(0)
    matrix: Any
    if head.startswith(b"PK\x03\x04"):
        matrix = read_npz(file, hints.array)
    elif (head.startswith(b"MATLAB") and head[126:] in (b"IM", b"MI")) or (
        ".mat" in path.suffixes and b"\0\0" in head[:20]
    ):
        matrix = read_mat(file, hints.array)
    elif hints.array is not None:
        raise ValueError("holds a single matrix, and --array is for .npz and .mat files; drop it")
    elif head.startswith(np.lib.format.MAGIC_PREFIX):
        matrix = read_npy(file, None if is_zipped else path)
    else:
        with as_text(file) as text:
            start = text.read(256)
            text.seek(0)
            if "\0" in start:
                raise ValueError(
                    "is not a table, nor a .npy, .npz, .mat or Matrix Market file; save it as one of those"
                )
            if not start.lstrip().lower().startswith(BANNER):
                return read_table(text, hints)
            matrix = read_matrix_market(text)
    matrix, names = Loaded.unnamed(matrix)
    if not (ignored := {find_column(names, name, "--ignore") for name in hints.ignore}):
        return Loaded(matrix, names)
    kept = [j for j in range(len(names)) if j not in ignored]
    return Loaded(with_columns(matrix, kept), [names[j] for j in kept])
