import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

KEY = ("source", "-arch=sm_90", "13.0")


@pytest.fixture
def disk(cupy, tmp_path, monkeypatch):
    from mrcqr.cuda.kernels import disk

    monkeypatch.setenv("MRCQR_CACHE_DIR", str(tmp_path / "kernels"))
    return disk


def test_a_second_process_compiles_nothing_unless_something_has_changed(disk, monkeypatch):
    from mrcqr.cuda.kernels import module
    from mrcqr.cuda.vendor import nvrtc

    built = []
    monkeypatch.setattr(nvrtc, "compile_source", lambda *given: built.append(given) or nvrtc.Compiled(b"image", ""))
    glue, afresh = module.Module("glue", np.dtype("d")), module.compiled.__wrapped__
    assert afresh(glue, 90) == afresh(glue, 90) == b"image" and len(built) == 1
    afresh(glue, 80)
    afresh(glue._replace(dtype=np.dtype("f")), 80)
    monkeypatch.setattr(nvrtc, "version", lambda: "99.0")
    afresh(glue, 80)
    monkeypatch.setattr(module, "text_of", lambda _: "another source")
    afresh(glue, 80)
    assert len(built) == len(list(disk.folder().iterdir())) == 5


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"!", lambda x: x[32:]])
def test_a_damaged_file_is_built_again(disk, damage):
    disk.remembered(KEY, lambda: b"first")
    (path,) = disk.folder().iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk.remembered(KEY, lambda: b"second") == disk.remembered(KEY, lambda: b"third") == b"second"


def test_another_kernels_file_is_not_taken(disk):
    disk.remembered(KEY, lambda: b"mine")
    (mine,) = disk.folder().iterdir()
    disk.remembered(("other",), lambda: b"theirs")
    (theirs,) = set(disk.folder().iterdir()) - {mine}
    theirs.replace(mine)
    assert disk.remembered(KEY, lambda: b"mine again") == b"mine again"


def test_an_unwritable_cache_only_costs_time(disk):
    disk.folder().write_text("a file is in the folder's place")
    assert disk.remembered(KEY, lambda: b"image") == b"image"


def test_a_failed_write_leaves_nothing(disk, monkeypatch):
    def full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", full)
    assert disk.remembered(KEY, lambda: b"image") == b"image" and not list(disk.folder().iterdir())


def test_writers_at_once_leave_one_whole_file(disk):
    image = os.urandom(2**20)
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: disk.remembered(KEY, lambda: image), range(32))) == {image}
    assert len(list(disk.folder().iterdir())) == 1 and disk.remembered(KEY, bytes) == image
