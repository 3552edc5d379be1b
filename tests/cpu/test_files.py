import os
import signal
import tracemalloc

import numpy as np
import pytest

import mrcqr
from mrcqr.base import progress
from mrcqr.cli import factor, main
from mrcqr.cli.formats import binary
from mrcqr.cpu.sweeps.panels import Panels
from mrcqr.methods import limits

from ..support.guarantee import assert_guarantee


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A rank-deficient file that the command streams."""
    monkeypatch.setattr(binary, "STREAMED_BYTES", 1)
    monkeypatch.setattr(factor, "STREAMED_BYTES", 1)
    a = np.random.default_rng(0).random((300_000, 24))
    a[:, 3], a[:, 9] = 0, a[:, 1]
    np.save(tmp_path / "a.npy", a)
    return tmp_path / "a.npy"


@pytest.mark.parametrize("route", ["mrcqr", "tsqr"])
@pytest.mark.parametrize("mode", ["reduced", "r"])
def test_the_command_streams(path, capsys, monkeypatch, mode, route):
    if route == "tsqr":
        monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    out = path.parent / "out"
    tracemalloc.start()
    status = main(["factor", str(path), "-o", str(out), "--mode", mode])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    captured = capsys.readouterr()
    assert status == 0 and peak < path.stat().st_size / 4
    assert f"route          {route}" in captured.out and "sketch" in captured.err and " rows" in captured.err
    if mode == "r":
        assert [file.name for file in out.iterdir()] == ["R.npy"]
    else:
        assert_guarantee(np.load(path), np.load(out / "Q.npy"), np.load(out / "R.npy"))


def test_in_place_on_a_map(path):
    a, mapped = np.load(path), np.load(path, mmap_mode="r+")
    r = mrcqr.qr(mapped, out=(mapped, None)).R
    mapped.flush()
    assert_guarantee(a, np.load(path), r)


def test_two_maps_of_one_file_overlap(path):
    with pytest.raises(mrcqr.InputError, match="overlaps"):
        mrcqr.qr(np.load(path, mmap_mode="r"), out=(np.load(path, mmap_mode="r+"), None))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_while_q_is_written(path, capsys, monkeypatch, number):
    before, sweep = path.read_bytes(), Panels.sweep
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupted(self, name, *arguments):
        if name == "form Q":
            progress.listener.set(lambda *_: signal.raise_signal(number))
        sweep(self, name, *arguments)

    monkeypatch.setattr(Panels, "sweep", interrupted)
    assert main(["factor", str(path), "-o", str(path.parent / "out")]) == 130
    signal.signal(signal.SIGINT, previous)
    assert "interrupted" in capsys.readouterr().err
    assert not list((path.parent / "out").iterdir()) and path.read_bytes() == before


def test_a_full_disk_is_found_before_the_work(path, capsys, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    assert main(["factor", str(path), "-o", str(path.parent / "out")]) == 1
    assert "make room" in capsys.readouterr().err and not list((path.parent / "out").iterdir())


def test_a_q_too_large_for_memory_names_the_way_out(path, capsys, monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda _: 3000, raising=False)
    assert main(["factor", str(path)]) == 1
    assert "-o DIR" in capsys.readouterr().err
