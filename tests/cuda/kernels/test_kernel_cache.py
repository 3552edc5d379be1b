import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import numpy as np
import pytest

import mrcqr
from mrcqr.options import Method

from ...support.matrices import conditioned, gaussian

KEY = ("source", "-arch=sm_90", "13.0")


@pytest.fixture
def disk(cupy, tmp_path, monkeypatch):
    from mrcqr.cuda.kernels import disk

    monkeypatch.setenv("MRCQR_CACHE_DIR", str(tmp_path / "kernels"))
    return disk


def files(disk):
    return {path for path in disk.folder().rglob("*") if path.is_file()}


def remembered(disk, key, build):
    if (image := disk.recall(key)) is None:
        disk.keep(key, image := build())
    return image


@pytest.fixture
def built(disk, monkeypatch):
    """Fills with the sources that NVRTC is given, which it then does not compile."""
    from mrcqr.cuda.kernels import build
    from mrcqr.cuda.vendor import nvrtc

    sources = []
    monkeypatch.setattr(build, "_outcomes", {})
    monkeypatch.setattr(nvrtc, "compile_source", lambda text, _: sources.append(text) or nvrtc.Compiled(b"image", ""))
    return sources


def test_a_second_process_compiles_nothing_unless_something_has_changed(disk, built, monkeypatch):
    from mrcqr.cuda.kernels import build, module
    from mrcqr.cuda.vendor import nvrtc

    def afresh(*arguments):
        build._outcomes.clear()
        return build.image(*arguments)

    copy = module.Module("copy", np.dtype("d"))
    assert afresh(copy, 90) == afresh(copy, 90) == b"image" and len(built) == 1
    afresh(copy, 80)
    afresh(copy._replace(dtype=np.dtype("f")), 80)
    monkeypatch.setattr(nvrtc, "version", lambda: (99, 0))
    afresh(copy, 80)
    monkeypatch.setattr(module, "text_of", lambda _: "another source")
    afresh(copy, 80)
    assert len(built) == len(files(disk)) == 5


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_terminal_is_told_what_the_wait_is_for(built, capsys, monkeypatch, is_terminal):
    from mrcqr.cuda.kernels import build, module

    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    for is_cached in (False, True):
        build._outcomes.clear()
        build.compile_all([module.Module("copy", np.dtype("d"))], 90)
        assert ("compiling GPU kernels" in capsys.readouterr().err) == (is_terminal and not is_cached)


def test_kernels_are_compiled_side_by_side(built, monkeypatch):
    from mrcqr.cuda.kernels import build, module
    from mrcqr.cuda.vendor import nvrtc

    both = threading.Barrier(2, timeout=600)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.setattr(nvrtc, "compile_source", lambda *_: nvrtc.Compiled(bytes([both.wait()]), ""))
    build.compile_all([module.Module(name, np.dtype("d")) for name in ("copy", "judge")], 90)
    assert set(build._outcomes.values()) == {b"\0", b"\1"}


def test_a_first_call_compiles_what_it_launches_and_no_more(machine, gpu, monkeypatch):
    from mrcqr.cuda.runtime import cache

    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    monkeypatch.setattr("mrcqr.cuda.trial._passed", set())
    mrcqr.clear_cache()
    gpu.factor(conditioned(1000, 64, 1e12))
    loaded = cache._devices[0]._functions
    assert sorted(module.name for module in loaded) == [
        *("cholesky", "copy_triangle", "decide", "factor_batched", "finish_gram", "inverses", "judge"),
        *("sample_rows", "sketch_cholesky", "sketch_gram", "tensor_gram", "tensor_multiply"),
    ]
    assert all("#include" not in module.source and module.source.count("\nKERNEL(") == 1 for module in loaded)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("shape", [(1500, 6), (20, 6), (3, 20, 6)])
@pytest.mark.parametrize("method", get_args(Method))
def test_a_plan_has_loaded_all_that_a_call_without_repair_launches(meter, gpu, route, method, shape, dtype):
    a = gpu.put(gaussian(*shape, dtype=np.dtype(dtype)) * np.arange(1, 7))
    mrcqr.clear_cache()
    with mrcqr.Plan.like(a, method=method) as plan:
        before = meter.made(b"module")
        for check in (False, True, True):
            plan.factor(a, check=check)
        assert meter.made(b"module") == before


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"!", lambda x: x[32:]])
def test_a_damaged_file_is_built_again(disk, damage):
    remembered(disk, KEY, lambda: b"first")
    (path,) = files(disk)
    path.write_bytes(damage(path.read_bytes()))
    assert remembered(disk, KEY, lambda: b"second") == remembered(disk, KEY, lambda: b"third") == b"second"


def test_another_kernels_file_is_not_taken(disk):
    remembered(disk, KEY, lambda: b"mine")
    (mine,) = files(disk)
    remembered(disk, ("other",), lambda: b"theirs")
    (theirs,) = files(disk) - {mine}
    theirs.replace(mine)
    assert remembered(disk, KEY, lambda: b"mine again") == b"mine again"


def test_an_unwritable_cache_only_costs_time(disk):
    disk.folder().write_text("a file is in the folder's place")
    assert remembered(disk, KEY, lambda: b"image") == b"image"


def test_a_failed_write_leaves_nothing(disk, monkeypatch):
    def full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", full)
    assert remembered(disk, KEY, lambda: b"image") == b"image" and not files(disk)


def test_writers_at_once_leave_one_whole_file(disk):
    image = os.urandom(2**20)
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: remembered(disk, KEY, lambda: image), range(32))) == {image}
    assert len(files(disk)) == 1 and remembered(disk, KEY, bytes) == image
