"""Reading a matrix from a file. The content decides the format, not the name."""

from __future__ import annotations

import gzip
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from ...backend import Array
from ...base.strided import spans
from ...errors import InputError
from ...inputs.streamed import Streamed, with_columns
from ...options import require_count
from .binary import read_mat, read_npy, read_npz
from .hints import STANDARD_INPUT, Hints, Loaded, find_column
from .matrix_market import BANNER, read_matrix_market
from .octave import SIGNATURE, read_octave
from .tables import read_table
from .text import Text

_NO_HINTS = Hints()
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # then its first block, or its end
_SNIFFED_CHARACTERS = 2**14


def read_matrix(path: Path, hints: Hints = _NO_HINTS) -> Array:
    return read_columns(path, hints).matrix


def name_of(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], Path | None]]:
    """The bytes, to be read more than once; and their path, if they can be mapped from there."""
    with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as file:
        if path != STANDARD_INPUT and file.seekable():
            yield file, path
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            yield copy, None


def _decompressed(file: IO[bytes]) -> IO[bytes]:
    head = file.read(10)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        return cast("IO[bytes]", gzip.GzipFile(fileobj=file, mode="rb"))
    if _BZIP2.match(head):
        import bz2  # here, as Python may be built without it

        return bz2.BZ2File(file)
    return file


def read_columns(path: Path, hints: Hints) -> Loaded:
    """Says on standard error what was guessed or left out."""
    require_count("--skip-rows", hints.skip_rows, 0)
    name = name_of(path)
    try:
        with _opened(path) as (file, mapped):
            unpacked = _decompressed(file)
            loaded = _read(unpacked, path.suffixes, mapped if unpacked is file else None, hints)
    except FileNotFoundError:
        raise InputError(f"{name}: no such file; check the path") from None
    except (EOFError, OSError, zlib.error, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None):  # the system's, where a decompressor's has no number
            raise
        raise InputError(f"{name}: truncated or damaged ({error}); copy or save it again") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: {error}") from None
    rows = len(loaded.matrix) + loaded.dropped
    if loaded.dropped == rows > 0:
        raise InputError(f"{name}: every row has a missing value; leave out the emptiest column with --ignore")
    dropping = [f"dropped {loaded.dropped} of {rows} rows, for missing values"] if hints.drop_missing else []
    for note in [*loaded.notes, *dropping]:
        print("mrcqr:", note, file=sys.stderr)
    return loaded


def _read(file: IO[bytes], suffixes: list[str], mapped: Path | None, hints: Hints) -> Loaded:
    head = file.read(128)
    file.seek(0)
    is_matlabs = head.startswith(b"MATLAB") and head[126:] in (b"IM", b"MI")
    if head.startswith(b"PK\x03\x04"):
        return _of_an_array(read_npz(file, hints.array), hints)
    if is_matlabs or (".mat" in suffixes and b"\0\0" in head[:20]):
        return _of_an_array(read_mat(file, hints.array), hints)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        _refuse_a_choice(hints)
        return _of_an_array(read_npy(file, mapped), hints)
    return _read_text(Text(file), hints)


def _refuse_a_choice(hints: Hints) -> None:
    if hints.array is not None:
        raise ValueError("holds a single matrix, and --array is for .npz and .mat files; drop it")


def _read_text(text: Text, hints: Hints) -> Loaded:
    start = text.start(_SNIFFED_CHARACTERS)
    if SIGNATURE.search(start):
        return _of_an_array(read_octave(text, hints.array), hints)
    _refuse_a_choice(hints)
    if "\0" in start[:256]:
        raise ValueError("is not a table, nor a .npy, .npz, .mat or Matrix Market file; save it as one of those")
    if banner := BANNER.match(start):
        return _of_an_array(read_matrix_market(text, banner), hints)
    if start.lstrip().startswith("%%") and any(word in start[:80].lower() for word in ("coordinate", "array")):
        raise ValueError("looks like Matrix Market, but does not start with '%%MatrixMarket matrix'; correct that line")
    text.skip(hints.skip_rows)
    return read_table(text, hints)


def _of_an_array(matrix: Any, hints: Hints) -> Loaded:
    if hints.skip_rows:
        raise ValueError("is no table, and --skip-rows is for the lines above one; drop it")
    names = [str(j + 1) for j in range(matrix.shape[1])]
    if ignored := {find_column(names, name, "--ignore") for name in hints.ignore}:
        kept = [j for j in range(len(names)) if j not in ignored]
        matrix, names = with_columns(matrix, kept), [names[j] for j in kept]
    if not hints.drop_missing:
        return Loaded(matrix, names)
    blocks = spans(len(matrix), 2**20 // max(len(names), 1) + 1) or [(0, 0)]
    rows = np.concatenate([start + np.flatnonzero(~np.isnan(matrix[start:stop]).any(axis=1)) for start, stop in blocks])
    whole: Any = Streamed((len(rows), len(names)), matrix.dtype, lambda wanted: matrix[rows[wanted]])
    return Loaded(whole, names, (), len(matrix) - len(rows))
