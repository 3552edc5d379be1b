import gc
import pickle
import tracemalloc
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster, Reschedule

import mrcqr
from mrcqr.backend import Tall
from mrcqr.cpu.runtime.compiled import vector_bits
from mrcqr.distributed import dask_tasks
from mrcqr.methods import limits

from ..support.guarantee import assert_guarantee, assert_same_gram
from ..support.matrices import HARD, conditioned, gaussian, hard


@pytest.fixture(autouse=True)
def a_task_for_every_chunk(request, monkeypatch):
    """These matrices are so small that their chunks would otherwise go to one task."""
    if "together" not in request.node.name:
        monkeypatch.setattr("mrcqr.distributed.dask_graph._LEAST_BYTES", 0)


def factor(a, chunks, **options):
    lazy = da.from_array(a, chunks)
    result = mrcqr.qr(lazy, **options).verify()
    assert isinstance(result.Q, da.Array) and type(result.R) is np.ndarray
    assert result.Q.chunks[0] == lazy.chunks[0] and (a.shape[0] < a.shape[1] or result.Q.chunks == lazy.chunks)
    assert_guarantee(a, result.Q.compute(), result.R)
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


def test_the_last_resort(monkeypatch):
    monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    assert factor(hard("dependent columns"), (400, -1)).method == "tsqr"


def test_a_sample_of_rows_spares_a_pass():
    assert factor(conditioned(9000, 8, 1e12), ((0, 3, 5000, 3997), 5)).sketch == "rows"
    assert factor(gaussian(9000, 8), (1000, -1)).method == "cholqr"


def computed(a, rows, calls):
    def noted(chunk):
        calls.append(1)
        return chunk

    return da.from_array(a, (rows, -1)).map_blocks(noted, meta=a[:0])


@pytest.mark.parametrize("condition", [1, 1e12])
def test_the_sample_computes_one_chunk_in_eight(condition):
    a, calls = conditioned(8000, 8, condition), []
    result = mrcqr.qr(computed(a, 500, calls))
    assert len(calls) == 2 + 16
    assert_guarantee(a, result.Q.compute(), result.R)


@pytest.mark.parametrize("scheduler", ["threads", "sync"])
@pytest.mark.parametrize("name", ["condition 1e16", "top rows", "zero columns", "entries near 1e-300"])
def test_chunks_that_go_together_to_one_task_are_computed_once_for_r_and_once_for_q(name, scheduler):
    a, calls = hard(name), []
    lazy = computed(a, 1024, calls)
    with dask.config.set(scheduler=scheduler):
        result = mrcqr.qr(lazy)
        assert len(calls) == lazy.npartitions
        assert_guarantee(a, result.Q.compute(), result.R)
    assert len(calls) == 2 * lazy.npartitions


def test_chunks_that_went_together_are_let_go_and_checked_again_for_q():
    source, chunks = conditioned(600, 5, 1e10), []
    result = mrcqr.qr(view_of(source).map_blocks(lambda x: chunks.append(weakref.ref(x)) or x, meta=source[:0]))
    gc.collect()
    assert len(chunks) == 3 and all(chunk() is None for chunk in chunks)
    source[399, 4] *= 2
    with pytest.raises(mrcqr.AccuracyError, match="has changed"):
        result.Q.compute()


@pytest.mark.parametrize("name", HARD)
def test_chunks_that_are_unlike_the_sampled_ones(name):
    result = mrcqr.qr(computed(hard(name), 1024, []))
    assert_guarantee(hard(name), result.Q.compute(), result.R)


def test_chunks_in_memory_are_all_sampled():
    a = gaussian(8000, 8)
    a[500:, 0] = 0  # only the first chunk holds this column
    lazy = computed(a, 500, [])
    for given, sketch in ((lazy, "sparse"), (lazy.persist(), "rows"), (da.from_array(a, (500, 8)), "rows")):
        assert mrcqr.qr(given, sketch="rows").report.sketch == sketch


def test_mode_r():
    assert_same_gram(hard("Kahan"), mrcqr.qr(da.from_array(hard("Kahan"), (1000, -1)), mode="r"))


def test_mistakes():
    a = da.from_array(gaussian(100, 3), (30, -1))
    for message, call in [
        ("NaN or Inf", lambda: mrcqr.qr(a * np.nan)),
        ("must be a matrix", lambda: mrcqr.qr(a[:, 0])),
        ("do not apply", lambda: mrcqr.qr(a, out=(a, None))),
        ("comm=", lambda: mrcqr.qr(a, device="cuda")),
        ("masked", lambda: mrcqr.qr(da.ma.masked_greater(a, 1))),
        ("NumPy chunks", lambda: mrcqr.qr(a.map_blocks(scipy.sparse.csr_matrix))),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            call()


def view_of(source):
    rows = da.arange(len(source), chunks=200)[:, None]
    return rows.map_blocks(lambda rows: source[rows[:, 0]], dtype=float, chunks=(200, source.shape[1]))


@pytest.mark.parametrize("method", ["auto", "tsqr"])
@pytest.mark.parametrize("change", [np.negative, lambda x: np.nextafter(x, 9), lambda x: x * np.nan])
@pytest.mark.parametrize("where", [np.s_[:], np.s_[399, 4]])
def test_any_change_to_the_source_gives_an_error_and_not_a_wrong_q(method, where, change):
    source = conditioned(600, 5, 1e10)
    q = mrcqr.qr(view_of(source), method=method).Q
    source[where] = change(source[where])
    with pytest.raises(mrcqr.AccuracyError, match=r"chunk \d has changed.*persist"):
        q.compute()


def test_a_change_between_the_passes_that_give_r():
    rng = np.random.default_rng(0)
    unsteady = da.zeros((600, 5), chunks=(200, 5)).map_blocks(lambda chunk: rng.normal(size=chunk.shape))
    with pytest.raises(mrcqr.AccuracyError, match="has changed"):
        mrcqr.qr(unsteady, mode="r", method="mrcqr")


def test_workers_that_round_differently(monkeypatch):
    if not vector_bits():
        pytest.skip("there is one way to round here")
    q = mrcqr.qr(view_of(conditioned(600, 20, 1e10))).Q
    monkeypatch.setenv("MRCQR_SIMD", "0")
    with pytest.raises(mrcqr.AccuracyError, match="round differently"):
        q.compute()


@pytest.mark.parametrize("shape", [(9000, 30), (60, 50), (40, 90)])
def test_a_tree_over_constant_columns(shape):
    factor(np.full(shape, 0.7), (shape[0] // 3, -1), method="tsqr")


def test_columns_far_apart():
    z = gaussian(5000, 8, dtype=complex)
    factor((z + z[:, :1]) * np.logspace(170, -170, 8), (1000, -1))


@pytest.mark.thorough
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


def test_a_task_that_is_run_again_changes_no_bit(tmp_path):
    """The workers are threads of this process, so nothing waits for another to start or restart."""
    a = conditioned(6000, 10, 1e12)
    fuse = tmp_path / "fuse"

    def fail_once(chunk, block_id=None):
        if block_id[0] == 7 and fuse.exists():
            fuse.unlink()
            raise Reschedule
        return chunk

    lazy = da.from_array(a, (500, -1)).map_blocks(fail_once, meta=a[:0])
    expected = mrcqr.qr(lazy)
    expected_q = expected.Q.compute()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    patience = {"distributed.comm.timeouts.connect": "1h", "distributed.scheduler.worker-ttl": None}
    with (
        dask.config.set(patience),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", **settings) as cluster,
        Client(cluster),
    ):
        fuse.touch()
        q, r = mrcqr.qr(lazy)
        assert not fuse.exists() and np.array_equal(r, expected.R)
        fuse.touch()
        assert np.array_equal(q.compute(), expected_q) and not fuse.exists()


@pytest.mark.parametrize("method", ["auto", "tsqr"])
def test_small_chunks_go_together(method):
    assert factor(conditioned(70_000, 8, 1e9), ((0, *[700] * 100, 0), 3), method=method).passes <= 1
    factor(conditioned(300, 8, 1e9), (7, -1), method=method)


def test_unknown_chunk_sizes_leave_the_callers_array_as_it_was():
    a = gaussian(900, 4)
    lazy = da.from_array(a, (200, 2))
    lazy = lazy[lazy[:, 0] > 0]
    q, r = mrcqr.qr(lazy)
    assert_guarantee(a[a[:, 0] > 0], q.compute(), r)
    assert np.isnan(lazy.shape[0])


def test_a_plan_streams_a_dask_array_and_notices_a_change(monkeypatch):
    a = conditioned(30_000, 5, 1e9)
    with mrcqr.Plan.like(da.from_array(a, (7000, 2))) as plan:
        assert_guarantee(a, *plan.factor(da.from_array(a, (7000, 2))))
        monkeypatch.setattr("mrcqr.inputs.streamed._LEAST_BLOCK_BYTES", 1)
        rng = np.random.default_rng(0)
        with pytest.raises(mrcqr.AccuracyError, match="have changed"):
            plan.factor(da.zeros(a.shape, chunks=(7000, 5)).map_blocks(lambda chunk: rng.normal(size=chunk.shape)))


def test_the_tasks_in_lazy_qs_that_earlier_releases_pickled():
    a, dtype, x = conditioned(50, 4, 10), np.dtype(float), Tall()
    r = dask_tasks.reflect(a, dtype, x)
    assert_guarantee(a, dask_tasks.expand(a, dtype, x, r, np.eye(4), 7), r)
    assert_guarantee(a, dask_tasks.on_chunk(dask_tasks.expand, a, dtype, 7, None, x, r, np.eye(4))[0], r)
    first_format = object.__new__(Tall)
    first_format.__setstate__({"scales": None, "nudge": None, "solves": (r,)})
    assert pickle.loads(pickle.dumps(first_format)).solves[0].shape == (4, 4)
    assert first_format.perturbation is None and pickle.loads(b"cmrcqr.backend\nNudge\n.")._fields[0] == "rows"

    top = np.linalg.solve(r.T, a[:8].T).T
    witness = np.stack([top.sum(axis=1), abs(top).sum(axis=1)])
    assert_guarantee(a, dask_tasks.multiply(a, dtype, first_format, np.eye(4), True, first_format, witness, 7), r)
    with pytest.raises(mrcqr.AccuracyError, match="Q would be wrong"):
        dask_tasks.multiply(2 * a, dtype, first_format, np.eye(4), True, first_format, witness, 7)
