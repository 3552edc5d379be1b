"""`orthogonalize` in a loop: its fused sweeps, `out=`, `check=False` and deflation."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import mrcqr
from mrcqr.cpu.products import HostArrays

from ..support.guarantee import orthogonality, residual, widen
from ..support.matrices import conditioned, gaussian, orthonormal
from .test_orthogonalize import assert_orthogonalized

M, K, N = 1003, 21, 5


def problem(inside=1.0, dtype=float, m=M, k=K, n=N):
    basis = orthonormal(m, k, dtype).astype(dtype)
    return (gaussian(m, n, dtype=dtype, seed=3) / m**0.5 + inside * basis @ gaussian(k, n)).astype(dtype), basis


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize(("k", "n"), [(1, 1), (21, 2), (8, 3), (50, 8), (13, 9), (260, 4), (17, 33)])
def test_ragged_shapes_in_both_layouts_take_the_fused_sweeps(device, k, n, dtype):
    block, basis = problem(9.0, np.dtype(dtype), 601, k, n)
    for first, second in ("CF", "FC"):
        result = mrcqr.orthogonalize(device.put(block.copy(first)), device.put(basis.copy(second)))
        assert (result.report.method, result.report.passes) == ("bcgs_pip", 2)
        assert_orthogonalized(block, basis, *map(device.get, result))


@pytest.mark.backends("cpu", "cpu-avx2")
@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("order", "CF")
def test_each_way_of_reading_the_basis_keeps_within_its_arrays(device, order, dtype):
    for m, k, n in [(49, 1, 1), (97, 2, 3), (530, 5, 4), (1003, 17, 2), (777, 33, 7), (481, 70, 5), (650, 19, 17)]:
        block, basis = problem(9.0, np.dtype(dtype), m, k, n)
        for rows, columns in [(1, 1), (-1, 1), (1, 2)]:
            frames = [np.full((m + 8, 2 * width + 8), np.nan, dtype, order) for width in (n, k, n)]
            x, v, q = (frame[4:-4, 4:-4][::rows, ::columns][:, : frame.shape[1] // 2 - 4] for frame in frames)
            x[...], v[...] = block, basis
            result = mrcqr.orthogonalize(x, v, out=(q, None, None))
            assert result.report.method == "bcgs_pip" and np.isnan(frames[2]).sum() == frames[2].size - q.size
            assert_orthogonalized(block, basis, *result)


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("dtype", "dF")
@pytest.mark.parametrize("order", "CF")
def test_the_bits_do_not_depend_on_the_threads(device, monkeypatch, order, dtype):
    block, basis = (x.copy(order) for x in problem(9.0, np.dtype(dtype), 30_000, 24, 4))
    found = set()
    for threads in "125":
        monkeypatch.setenv("MRCQR_NUM_THREADS", threads)
        weighted = mrcqr.orthogonalize(block, basis, lambda x: x, inner_basis=basis)
        found.add(b"".join(x.tobytes() for x in (*mrcqr.orthogonalize(block, basis), *weighted)))
    assert len(found) == 1


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize(("inside", "wanted"), [(0, 2), (1e4, 3)])
def test_the_basis_is_read_three_times_and_twice_where_little_cancels(device, monkeypatch, inside, wanted):
    (block, basis), reads = problem(inside), []

    def counted(method):
        def call(self, *operands, **options):
            reads.extend(x for x in operands if isinstance(x, np.ndarray) and np.may_share_memory(x, basis))
            return method(self, *operands, **options)

        return call

    for name in ("project", "inner", "accumulate", "copy"):
        monkeypatch.setattr(HostArrays, name, counted(getattr(HostArrays, name)))
    assert_orthogonalized(block, basis, *mrcqr.orthogonalize(block, basis))
    assert len(reads) == wanted


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("inside", [0, 1])
def test_sums_that_line_up_are_found_by_the_audit(device, dtype, inside):
    """Each running sum starts on a heavy row, and then drops light ones that are alike in all columns."""
    m, width = 960, 64
    both = np.full((m, width), (0.2 * np.finfo(dtype).eps) ** 0.5)
    both[np.r_[0:16, 240:256, 480:496, 720:736]] = scipy.linalg.hadamard(width)
    basis = mrcqr.qr(both[:, :32]).Q.astype(dtype)
    block = (both[:, 32:] + inside * both[:, :32]).astype(dtype)
    assert_orthogonalized(block, basis, *map(device.get, mrcqr.orthogonalize(device.put(block), device.put(basis))))


def laplacian(m, dtype):
    return scipy.sparse.diags_array([-1, 2, -1], offsets=[-1, 0, 1], shape=(m, m), dtype=dtype).tocsr()


KRYLOV = {
    "Lanczos": lambda m, dtype: (laplacian(m, dtype), 1),
    "a space that closes": lambda m, dtype: (scipy.sparse.diags_array(np.arange(m) % 5 + 1.0, dtype=dtype), 1),
    "s-step monomials": lambda m, dtype: (laplacian(m, dtype), 3),
    "almost in the span": lambda m, dtype: (scipy.sparse.eye_array(m, dtype=dtype) + laplacian(m, dtype) / 3000, 1),
}


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize("kind", KRYLOV)
def test_many_steps_in_place_leave_the_whole_basis_orthonormal(device, kind, dtype):
    m, width, steps = (200, 3, 8) if device.name == "cuda" else (700, 3, 200)
    operator, powers = KRYLOV[kind](m, np.dtype(dtype))
    whole = device.junk((m, width * steps), np.dtype(dtype), order="F")
    block = gaussian(m, width, dtype=np.dtype(dtype))
    with device.plan((m, width), np.dtype(dtype)) as plan:
        for k in range(0, width * steps, width):
            new = whole[:, k : k + width]
            _, r, c = mrcqr.orthogonalize(device.put(block), whole[:, :k], plan=plan, out=(new, None, None))
            basis = device.get(whole)[:, : k + width]
            if k % 7 == 0:
                assert (
                    residual(block, widen(basis), np.vstack([device.get(c), device.get(r)])) <= 64 * np.finfo(dtype).eps
                )
            block = (operator @ basis[:, k:]).astype(dtype)
            for j in range(1, min(powers, width)):
                block[:, j] = operator @ block[:, j - 1]
    assert orthogonality(basis) <= 64 * np.finfo(dtype).eps


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("inside", [0, 1, 1e12])
@pytest.mark.parametrize("options", [{}, {"method": "mrcqr"}, {"inner": True}], ids=str)
def test_q_may_be_the_block_in_the_basis_array_and_r_and_c_parts_of_another(device, order, inside, options):
    block, basis = problem(inside, m=200)
    whole, hessenberg = device.put(np.hstack([basis, block]).copy(order)), device.junk((K + N, 2 * N), order=order)
    out = (whole[:, K:], hessenberg[K:, N:], hessenberg[:K, N:])
    options = {"inner": device.put(np.eye(200))} if "inner" in options else options
    result = mrcqr.orthogonalize(out[0], whole[:, :K], out=out, **options)
    assert all(x is y for x, y in zip(result, out, strict=True)) and np.isnan(device.get(hessenberg)[:, :N]).all()
    whole, hessenberg = device.get(whole), device.get(hessenberg)
    assert np.array_equal(whole[:, :K], basis)
    assert_orthogonalized(block, basis, whole[:, K:], hessenberg[K:, N:], hessenberg[:K, N:])


def test_in_place_a_slightly_flawed_basis_is_made_up_for(device):
    block, basis = problem(1e3)
    basis = basis.astype(np.float32).astype(float)
    given = device.put(block)
    q, r, c = map(device.get, result := mrcqr.orthogonalize(given, device.put(basis), out=(given, None, None)))
    assert result.report.method == "bcgs" and np.linalg.norm(basis.T @ q, 2) <= 64 * np.finfo(float).eps
    assert residual(block, np.c_[basis, q], np.r_[c, r]) <= 64 * np.finfo(float).eps


def test_a_vector_with_out(device):
    block, basis = problem(n=1)
    out = (device.junk((M,)), device.junk(()), device.junk((K,)))
    mrcqr.orthogonalize(device.put(block[:, 0]), device.put(basis), out=out)
    q, r, c = map(device.get, out)
    assert_orthogonalized(block, basis, q[:, None], r.reshape(1, 1), c[:, None])


def test_bad_input_is_refused_before_anything_is_written(device):
    block, basis = problem()
    both = np.hstack([basis, block, block])
    both[5, -1] = np.nan
    whole = device.put(both)
    known, given, spoiled = whole[:, :K], whole[:, K : K + N], whole[:, K + N :]
    for first, options, match in [
        (given, {"out": (given, None)}, "triple"),
        (given, {"out": (whole[:, K - 1 : K + N - 1], None, None)}, "overlaps"),
        (given, {"out": (whole[:, K + 1 : K + N + 1], None, None)}, "overlaps"),
        (given, {"out": (given, given[:N], None)}, "overlaps"),
        (given, {"out": (given, None, device.junk((N, K)))}, "shape"),
        (given, {"out": (given, None, None), "rtol": -1}, "negative"),
        (given, {"out": (given, None, None), "rtol": 0.1, "check": False}, "drop check=False"),
        (spoiled, {"out": (spoiled, None, None)}, "NaN"),
    ]:
        with pytest.raises(mrcqr.InputError, match=match):
            mrcqr.orthogonalize(first, known, **options)
    assert np.array_equal(device.get(whole), both, equal_nan=True)


@pytest.mark.backends("cpu", "cpu-blas")
def test_a_steady_step_allocates_nothing_of_m_rows(device, monkeypatch):
    monkeypatch.setenv("MRCQR_NUM_THREADS", "1")  # each thread has panels of its own
    m = 600_000
    whole = np.asfortranarray(gaussian(m, 8))
    with device.plan((m, 2)) as plan:
        plan.factor(whole[:, :2], out=(whole[:, :2], None))
        tracemalloc.start()
        for k in (2, 4, 6):
            mrcqr.orthogonalize(whole[:, k : k + 2], whole[:, :k], plan=plan, out=(whole[:, k : k + 2], None, None))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * m and np.allclose(whole.T @ whole, np.eye(8))


def test_unchecked_it_says_whether_q_can_be_trusted(device):
    status = device.put(np.full(1, 7, np.int32))
    block, basis = problem(1e3)
    for given, known, match in [
        (block, basis, None),
        (block, None, None),
        (problem(1e12)[0], basis, "too close"),
        (block * [1, 1, np.nan, 1, 1], basis, "NaN"),
        (problem(0)[0], basis * 1.001, "not orthonormal"),
    ]:
        result = mrcqr.orthogonalize(
            device.put(given), None if known is None else device.put(known), check=False, status=status
        )
        assert device.get(status)[0] == (match is not None)
        if match is None:
            assert_orthogonalized(given, basis[:, :0] if known is None else known, *map(device.get, result.verify()))
        else:
            with pytest.raises(mrcqr.AccuracyError, match=match):
                result.verify()


@pytest.mark.parametrize("method", ["auto", "mrcqr"])
def test_the_result_is_a_tuple_with_a_report_and_pickles(method):
    block, basis = problem(100)
    result = pickle.loads(pickle.dumps(mrcqr.orthogonalize(block, basis, method=method)))
    assert isinstance(result, tuple) and [id(x) for x in result] == [id(result.Q), id(result.R), id(result.C)]
    both = np.hstack([basis, block])
    assert 0.2 < result.verify().report.condition / np.linalg.cond(both / np.linalg.norm(both, axis=0)) < 5
    assert_orthogonalized(block, basis, *result)


def assert_deflated(block, basis, result, rank, rtol, get, weights=1):
    q, r, c = map(get, result)
    whole, eps = np.sqrt(weights) * widen(np.hstack([basis, q])), np.finfo(q.dtype).eps
    assert (q.shape, r.shape, result.report.rank) == ((len(block), rank), (rank, block.shape[1]), rank)
    assert orthogonality(whole) <= 64 * eps and not np.tril(r[:, result.P], -1).any()
    assert residual(np.sqrt(weights) * block, whole, np.vstack([c, r])) <= rtol + 64 * eps


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize(("noise", "rtol", "rank"), [(0, 0, 2), (1e-3, 1e-2, 2), (1e-2, 1e-4, 5), (0, 2, 0)])
def test_dependent_directions_are_dropped_whatever_the_columns_units(device, dtype, noise, rtol, rank):
    new, basis = problem(0, np.dtype(dtype), n=2)
    block = np.hstack([new, basis / K**0.5]) @ gaussian(2 + K, N) + noise * gaussian(M, N, seed=5) / M**0.5
    block = (block * np.logspace(-9, 9, N)).astype(dtype)
    out = device.junk((M, N), np.dtype(dtype))
    result = mrcqr.orthogonalize(device.put(block), device.put(basis), rtol=rtol, out=(out, None, None))
    assert_deflated(block, basis, result, rank, rtol, device.get)
    assert np.array_equal(device.get(out)[:, :rank], device.get(result.Q))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("k", "rank"), [(0, 4), (7, 3), (10, 0)])
def test_deflation_lets_a_basis_fill_the_whole_space(device, k, rank, weighted):
    weights = np.linspace(1, 9, 10)[:, None] if weighted else 1
    basis, block = orthonormal(10, 10)[:, :k] / np.sqrt(weights), np.c_[conditioned(10, 4, 10), np.zeros(10)]
    inner = device.put(np.diag(weights[:, 0])) if weighted else None
    result = mrcqr.orthogonalize(device.put(block), device.put(basis), inner, rtol=1e-10)
    assert_deflated(block, basis, result, rank, 1e-10, device.get, weights)


def test_a_deflated_vector_leaves_one_column_or_none(device):
    block, basis = problem(n=1)
    for vector, rank in ((block[:, 0], 1), (basis[:, 3], 0)):
        q, r, c = map(device.get, mrcqr.orthogonalize(device.put(vector), device.put(basis), rtol=1e-12))
        assert (q.shape, r.shape) == ((M, rank), (rank,)) and np.allclose(basis @ c + q @ r, vector)


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("dtype", "fd")
def test_the_sweep_at_ragged_sizes_and_odd_strides(device, dtype):
    rng = np.random.default_rng(0)
    for m, k, n in ((7, 1, 1), (96, 4, 2), (481, 5, 3), (1000, 7, 4), (9001, 13, 7), (2000, 2, 33)):
        wide = np.asfortranarray(orthonormal(m, 2 * k, np.dtype(dtype)))
        for basis in (wide[:, :k], wide[:, ::-2], wide[::-1, :k], np.ascontiguousarray(wide)[:, k:]):
            block = (rng.normal(size=(m, n)) + 9 * m**0.5 * basis @ rng.normal(size=(k, n))).astype(dtype)
            result = mrcqr.orthogonalize(block, basis)
            assert_orthogonalized(block, basis, *result)
            assert dtype == "f" or result.report.method == "bcgs_pip"


def test_a_sparse_block_with_out():
    block, basis, q = scipy.sparse.eye_array(300, 2, k=-5, format="csr"), orthonormal(300, 3), np.empty((300, 2))
    assert_orthogonalized(block.toarray(), basis, *mrcqr.orthogonalize(block, basis, out=(q, None, None)))
