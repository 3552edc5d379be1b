import os
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import mrcqr
from mrcqr.methods import limits

from ..matrices import conditioned, gaussian, hard
from ..promise import assert_promise, assert_same_gram


def factor(a, chunks, **options):
    lazy = da.from_array(a, chunks)
    result = mrcqr.qr(lazy, **options).verify()
    assert isinstance(result.Q, da.Array) and type(result.R) is np.ndarray
    assert result.Q.chunks[0] == lazy.chunks[0] and (a.shape[0] < a.shape[1] or result.Q.chunks == lazy.chunks)
    assert_promise(a, result.Q.compute(), result.R)
    return result.report


@pytest.mark.parametrize("options", [{}, {"precision": "half"}], ids=str)
@pytest.mark.parametrize(
    "name", ["condition 1e16", "top rows", "zero columns", "dummy variables", "entries near 1e-300"]
)
def test_hard_matrices(name, options):
    assert factor(hard(name), (700, 20), **options).method == "mrcqr"


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("method", ["auto", "cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr"])
def test_uneven_empty_and_short_chunks(method, check):
    factor(conditioned(900, 8, 2, np.complex64), ((0, 3, 500, 0, 1, *[36] * 11), -1), method=method, check=check)


@pytest.mark.parametrize("shape", [(39, 22), (5, 9), (0, 3), (60, 1)])
def test_other_shapes(shape):
    factor((10 * gaussian(*shape)).astype(int), (20, 4))


def test_the_last_rung(monkeypatch):
    monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    assert factor(hard("dependent columns"), (400, -1)).method == "tsqr"


def test_mode_r():
    assert_same_gram(hard("Kahan"), mrcqr.qr(da.from_array(hard("Kahan"), (1000, -1)), mode="r"))


def test_mistakes():
    a = da.from_array(gaussian(100, 3), (30, -1))
    for message, call in [
        ("NaN or Inf", lambda: mrcqr.qr(a * np.nan)),
        ("compute_chunk_sizes", lambda: mrcqr.qr(a[a[:, 0] > 0])),
        ("must be a matrix", lambda: mrcqr.qr(a[:, 0])),
        ("do not apply", lambda: mrcqr.qr(a, out=(a, None))),
        ("comm=", lambda: mrcqr.qr(a, device="cuda")),
        ("masked", lambda: mrcqr.qr(da.ma.masked_greater(a, 1))),
        ("only mrcqr.qr", lambda: mrcqr.Plan.like(a)),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            call()


@pytest.mark.parametrize("method", ["auto", "tsqr"])
def test_a_source_that_changes_gives_an_error_and_not_a_wrong_q(method):
    source = conditioned(600, 5, 1e10)
    lazy = da.arange(600, chunks=200)[:, None].map_blocks(lambda rows: source[rows[:, 0]], dtype=float, chunks=(200, 5))
    q = mrcqr.qr(lazy, method=method).Q
    source *= 1 + 1e-9 * gaussian(600, 5)
    with pytest.raises(mrcqr.AccuracyError, match="persist"):
        q.compute()


def test_memory_does_not_grow_with_the_chunk_count():
    def peak(chunks):
        a = da.random.default_rng(0).random((1000 * chunks, 100), chunks=(1000, -1))
        tracemalloc.start()
        try:
            with dask.config.set(num_workers=2):
                squares = (mrcqr.qr(a).Q ** 2).sum().compute()
            assert squares == pytest.approx(100, rel=1e-13)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(500) < 40e6  # a tenth of A, and less than a quarter of the chunks' sketches


@pytest.mark.timeout(200)
def test_a_worker_that_ends_mid_run_changes_no_bit(tmp_path):
    a = conditioned(6000, 10, 1e12)
    expected = mrcqr.qr(da.from_array(a, (500, -1)))
    expected_q = expected.Q.compute()
    fuse = tmp_path / "fuse"

    def end_this_worker_once(chunk, block_id=None):
        if block_id[0] == 7:
            try:
                fuse.unlink()
            except FileNotFoundError:
                return chunk
            os._exit(1)
        return chunk

    lazy = da.from_array(a, (500, -1)).map_blocks(end_this_worker_once, meta=a[:0])
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        fuse.touch()
        q, r = mrcqr.qr(lazy)
        assert not fuse.exists() and np.array_equal(r, expected.R)
        fuse.touch()
        assert np.array_equal(q.compute(), expected_q) and not fuse.exists()
