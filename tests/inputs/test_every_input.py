"""Every job on every kind of input. The MPI row of the table runs in distributed/on_ranks.py."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
import zarr
from scipy.sparse.linalg import LinearOperator

import mrcqr

from ..support.jobs import JOBS, Kind
from ..support.matrices import conditioned, gaussian, of_rank
from ..support.memory import peak_bytes

MATRICES = {
    "tall": conditioned(9000, 9, 1e3),
    "dependent, single": of_rank(9000, 7, 4, np.float32),
    "complex": conditioned(700, 5, 30, complex),
    "wide": gaussian(4, 9),
}


def chunked(a, rows=2000):
    return da.from_array(a, (rows, *[4] * (a.ndim - 1)))


def of_unknown_size(a, rows=2000):
    padded = chunked(np.concatenate([a, a[:3]]), rows)
    return padded[da.arange(len(padded), chunks=rows) < len(a)]


def as_frame(a, rows=2000):
    return dd.from_pandas(pd.DataFrame(a) if a.ndim == 2 else pd.Series(a), chunksize=rows)


def lazy(result):
    assert isinstance(result, da.Array)
    return result.compute()


def eager(result):
    assert type(result) is np.ndarray
    return result


@pytest.fixture
def kinds(tmp_path, request):
    names = (tmp_path / str(number) for number in itertools.count())

    def mapped(a):
        np.save(path := next(names).with_suffix(".npy"), a)
        return np.load(path, mmap_mode="r")

    def in_hdf5(a, **layout):
        request.addfinalizer((file := h5py.File(next(names), "w")).close)
        return file.create_dataset("a", data=a, **layout)

    def in_zarr(a, path=None):
        axes = [f"axis{k}" for k in range(a.ndim)]
        chunks = (max(len(a) // 40, 1), *[4] * (a.ndim - 1))
        return zarr.create_array(path or next(names), data=a, chunks=chunks, dimension_names=axes, compressors=None)

    def opened_by_xarray(a):
        zarr.open_group(folder := next(names))
        in_zarr(a, folder / "a")
        return xarray.open_zarr(folder, chunks=None, consolidated=False)["a"]

    return {
        "Dask": Kind(chunked, lazy, eager),
        "Dask, sizes unknown": Kind(of_unknown_size, lazy, eager),
        "Dask DataFrame": Kind(as_frame, eager, eager),
        "xarray over Dask": Kind(lambda a: xarray.DataArray(chunked(a)), eager, eager),
        "xarray over a store": Kind(opened_by_xarray, eager, eager),
        "CSR": Kind(lambda a: scipy.sparse.csr_array(a) if a.ndim == 2 else a, eager, eager),
        "COO": Kind(lambda a: scipy.sparse.coo_matrix(a) if a.ndim == 2 else scipy.sparse.coo_array(a), eager, eager),
        "memory map": Kind(mapped, eager, eager),
        "h5py": Kind(in_hdf5, eager, eager),
        "h5py, compressed": Kind(lambda a: in_hdf5(a, compression="lzf"), eager, eager),
        "Zarr": Kind(in_zarr, eager, eager),
    }


KINDS = [
    *("Dask", "Dask, sizes unknown", "Dask DataFrame", "xarray over Dask", "xarray over a store"),
    *("CSR", "COO", "memory map", "h5py", "h5py, compressed", "Zarr"),
]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("mrcqr.distributed.dask_graph._LEAST_BYTES", 0)
    monkeypatch.setattr("mrcqr.inputs.streamed._LEAST_BLOCK_BYTES", 100_000)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_table(kinds, small_blocks, kind, job):
    for name in MATRICES if kind in ("Dask", "CSR", "h5py") else ["tall"]:
        JOBS[job](kinds[kind], MATRICES[name])


@pytest.mark.parametrize("job", [job for job in JOBS if job != "randomized_svd"])
@pytest.mark.backends("cpu", "cuda")
def test_stacks(device, job):
    for name, a in MATRICES.items():
        rows = a[: 3000 if name == "tall" else 60]
        other = gaussian(*rows.shape, dtype=a.dtype)
        JOBS[job](Kind(device.put, device.get, device.get), np.array([[rows, other]]))
    JOBS[job](Kind(device.put, device.get, device.get), np.zeros((0, 9, 3)))


@pytest.mark.parametrize("job", ["qr", "weighted_lstsq", "svd"])
def test_a_stack_in_a_file(kinds, job):
    JOBS[job](kinds["h5py"], gaussian(2, 3, 50, 4))
    JOBS[job](Kind(chunked, eager, eager), gaussian(5, 12, 3))


@pytest.mark.parametrize("job", ["qr", "weighted_lstsq"])
def test_a_stack_whose_members_are_streamed(kinds, small_blocks, job):
    JOBS[job](kinds["h5py"], gaussian(1, 2, 7000, 4))


def counting(a, chunks, calls):
    def noted(chunk):
        calls.append(chunk.size)
        return chunk

    return da.from_array(a, chunks).map_blocks(noted, meta=a[:0])


def test_members_that_share_a_chunk_do_not_each_compute_it():
    calls = []
    mrcqr.qr(counting(gaussian(200, 10, 3), (100, 10, 3), calls))
    assert len(calls) == 2


def test_a_dask_array_chunked_by_columns_is_streamed_in_blocks(monkeypatch):
    monkeypatch.setattr("mrcqr.inputs.streamed._MOST_BLOCK_BYTES", 2**20)
    a = da.random.default_rng(0).random((2**17, 12), chunks=(-1, 1))
    with dask.config.set(scheduler="sync"), mrcqr.Plan(a.shape, mode="r") as plan:
        assert peak_bytes(lambda: plan.factor(a)) < 0.8 * a.nbytes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[1:], "was declared"),
        (lambda x: np.vstack([x, x]), "was declared"),
        (lambda x: x[:, 1:], "was declared"),
        (lambda x: 1j * x, "declare its true dtype"),
        (lambda x: np.ma.masked_greater(x, 0), "masked"),
    ],
)
@pytest.mark.parametrize("m", [30, 3000])
def test_chunks_that_are_not_as_declared(change, message, m):
    a = da.from_array(gaussian(m, 4), (m // 2, 4)).map_blocks(change, meta=np.empty((0, 0)))
    jobs = (mrcqr.qr, mrcqr.Plan(a.shape).factor, lambda a: mrcqr.lstsq(a, np.ones(m), weights=np.ones(m)))
    for job in jobs:
        with pytest.raises(mrcqr.InputError, match=message):
            job(a)


def test_chunks_of_fractions_that_are_declared_whole_are_not_truncated():
    a = da.from_array(gaussian(300, 4)).map_blocks(lambda x: x, meta=np.empty((0, 0), int))
    with pytest.raises(mrcqr.InputError, match="declare its true dtype"):
        mrcqr.Plan(a.shape).factor(a)


@pytest.mark.parametrize("kind", ["Dask", "h5py"])
def test_lazy_weights_that_are_tiny_or_masked(kinds, kind):
    a, b, w, put = gaussian(3000, 3), gaussian(3000, seed=1), 1.0 + np.arange(3000), kinds[kind].put
    assert np.allclose(
        mrcqr.lstsq(put(a * 1e-200), b * 1e-200, weights=put(w * 1e-300))[0], mrcqr.lstsq(a, b, weights=w)[0]
    )
    with pytest.raises(mrcqr.InputError, match="masked"):
        mrcqr.lstsq(put(a), b, weights=da.ma.masked_greater(chunked(w), 9))


def test_containers_are_refused_by_name():
    a = gaussian(5, 2)
    for given, fix in ((xarray.Dataset({"a": (("x", "y"), a)}), "pass one of them"), (dask.delayed(a), "from_delayed")):
        with pytest.raises(mrcqr.InputTypeError, match=fix):
            mrcqr.qr(given)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("kind", ["CSR", "h5py"])
def test_streaming_to_a_gpu(kinds, gpu, kind, job):
    JOBS[job](Kind(kinds[kind].put, eager, eager, device="cuda"), MATRICES["tall"])


@pytest.mark.parametrize("method", ["mrcqr", "rand_cholqr", "tsqr", "householder"])
@pytest.mark.backends("cpu", "cpu-blas")
def test_every_route_streams(kinds, device, small_blocks, method):
    a = conditioned(3000, 10, 1e6, complex) * np.logspace(-290, 290, 10)
    for options in [{}, {"precision": "single"}][: 1 + (method == "mrcqr")]:
        device.check(a, mrcqr.qr(kinds["h5py"].put(a), method=method, **options))


@pytest.mark.parametrize("kind", ["Dask", "Dask DataFrame", "CSR", "h5py"])
def test_the_other_functions_and_nan(kinds, kind):
    a, put = MATRICES["tall"], kinds[kind].put
    assert 100 < mrcqr.estimate_condition(put(a)) < 1e4
    basis = np.linalg.qr(gaussian(len(a), 2, seed=9))[0]
    q, r, c = mrcqr.orthogonalize(put(a), put(basis))
    assert np.allclose(basis @ c + q @ r, a)
    assert np.allclose(mrcqr.lstsq(a, put(a[:, 1]))[0], mrcqr.lstsq(put(a), a[:, 1])[0])
    assert np.allclose(mrcqr.RunningQR(9).update(put(a), put(a[:, 1])).lstsq()[0], np.eye(9)[1])
    for job in (mrcqr.qr, mrcqr.svd, mrcqr.pivoted_qr):
        with pytest.raises(mrcqr.InputError, match="NaN or Inf, first in column 3"):
            job(put(np.where(np.arange(9) == 3, np.nan, a)))


def test_frames_of_mixed_types_and_wrappers_with_out():
    frame = pd.DataFrame({"x": gaussian(50), "flag": gaussian(50, seed=1) > 0, "n": pd.array(range(50), "Int64")})
    a = frame.to_numpy(float)
    assert np.allclose(mrcqr.qr(dd.from_pandas(frame, 3), mode="r"), mrcqr.qr(a, mode="r"))
    with pytest.raises(mrcqr.InputError, match="column 'name' of a"):
        mrcqr.qr(dd.from_pandas(frame.assign(name="x"), 3))
    q = np.empty_like(a)
    assert np.allclose(q @ mrcqr.qr(xarray.DataArray(chunked(a, 20)), out=(q, None)).R, a)


def generated(m):
    return da.random.default_rng(0).random((m, 20), chunks=(2**14, -1))


SMALL_RESULTS = {
    "qr": lambda a, b: mrcqr.qr(a, mode="r"),
    "lstsq": lambda a, b: mrcqr.lstsq(a, b, weights=b),
    "svd": lambda a, b: mrcqr.svd(a, compute_uv=False),
    "pivoted_qr": lambda a, b: mrcqr.pivoted_qr(a, mode="r"),
}


@pytest.mark.parametrize("job", [*SMALL_RESULTS, "svd with U", "randomized_svd"])
@pytest.mark.thorough
def test_dasks_memory_does_not_grow_with_the_rows(job):
    tall = {
        "svd with U": lambda a, b: mrcqr.svd(a).U.sum().compute(),
        "randomized_svd": lambda a, b: mrcqr.randomized_svd(a, 2, power_iterations=0).U.sum().compute(),
    }
    call = (SMALL_RESULTS | tall)[job]
    with dask.config.set(scheduler="sync"):
        few, many = (peak_bytes(lambda a=a: call(a, a[:, 0])) for a in map(generated, (2**17, 10 * 2**17)))
    assert many < few + 10e6  # A has grown by 189 MB


@pytest.mark.parametrize("kind", ["Dask DataFrame", "xarray over Dask", "xarray over a store", "CSR", "h5py", "Zarr"])
@pytest.mark.thorough
def test_nothing_lazy_is_loaded_whole(kinds, kind):
    a = np.random.default_rng(0).random((2**19, 20))
    given = {
        "Dask DataFrame": lambda: dd.from_dask_array(generated(len(a))),
        "xarray over Dask": lambda: xarray.DataArray(generated(len(a))),
    }.get(kind, lambda: kinds[kind].put(a))()
    with dask.config.set(scheduler="sync"):
        for name, call in SMALL_RESULTS.items():
            assert peak_bytes(lambda call=call: call(given, a[:, 0])) < a.nbytes / 2, name


def test_randomized_svd_does_not_convert_a_map_whole(kinds):
    a = np.random.default_rng(0).integers(-9, 9, (40_000, 1000), np.int8)
    a[:, :3] *= 14
    mapped, found = kinds["memory map"].put(a), []
    assert peak_bytes(lambda: found.extend(mrcqr.randomized_svd(mapped, 2, oversamples=2).S)) < a.nbytes / 2
    assert np.allclose(found, mrcqr.randomized_svd(a.astype(np.float32), 2).S, rtol=1e-4)


@pytest.mark.backends("cpu", "cuda")
def test_an_operator_whose_products_are_wider_than_it_says(device):
    a = conditioned(300, 20, 1e4)
    products = {"matvec": a.__matmul__, "matmat": a.__matmul__, "rmatvec": a.T.__matmul__, "rmatmat": a.T.__matmul__}
    s = mrcqr.randomized_svd(LinearOperator(a.shape, dtype=np.float32, **products), 3, device=device.name).S
    assert s.dtype == np.float32 and np.allclose(s, np.linalg.svd(a, compute_uv=False)[:3], rtol=1e-5)
    with pytest.raises(mrcqr.InputError, match="gives complex128"):
        mrcqr.randomized_svd(LinearOperator(a.shape, lambda x: 1j * a @ x, dtype=float), 3, device=device.name)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tolerance_a_ridge_and_deflation(kinds, small_blocks, kind):
    put, a, b = kinds[kind].put, conditioned(3000, 40, 1e12), gaussian(3000, seed=1)
    u, s, vh = map(eager, mrcqr.randomized_svd(put(a), tol=1e-3))
    assert len(s) < 16 and np.linalg.norm(u * s @ vh - a) <= 1e-3 * np.linalg.norm(a)
    few = a[:, :3]
    assert np.allclose(
        mrcqr.lstsq(put(few), b, ridge=0.1)[0], np.linalg.solve(few.T @ few + 0.1 * np.eye(3), few.T @ b)
    )
    assert np.allclose(mrcqr.lstsq(put(few), b).standard_errors, mrcqr.lstsq(few, b).standard_errors)
    basis = mrcqr.qr(few).Q
    q, r, c = mrcqr.orthogonalize(put(a[:, 1:5]), put(basis), rtol=1e-10)
    assert q.shape == (3000, 2) and np.allclose(basis @ c + q @ r, a[:, 1:5], atol=1e-12)


@pytest.mark.parametrize("job", [mrcqr.qr, mrcqr.svd, mrcqr.orthogonalize, lambda a: mrcqr.lstsq(a, np.ones(5))])
def test_what_is_no_array_is_not_blamed_for_its_entries(job):
    operator = scipy.sparse.linalg.aslinearoperator(np.ones((5, 2)))
    for given, message in [(operator, "LinearOperator, .* randomized_svd"), (iter([1]), "iterator, not an array")]:
        with pytest.raises(mrcqr.InputTypeError, match=message):
            job(given)
