import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import mrcqr

from ..support.guarantee import adjoint, orthogonality, residual, widen
from ..support.matrices import conditioned, gaussian, in_rows, orthonormal
from ..support.memory import peak_bytes

M, K, N = 3000, 20, 6


def run(device, block, basis, **options):
    given = [None if x is None else device.put(x) for x in (block, basis)]
    found = [device.get(x) for x in mrcqr.orthogonalize(*given, **options)]
    assert np.array_equal(device.get(given[0]), block)
    return found


def assert_orthogonalized(block, basis, q, r, c, weights=None):
    whole, limit = np.hstack([basis, q]), 64 * np.finfo(q.dtype).eps
    root = 1 if weights is None else np.sqrt(weights)[:, None]
    assert orthogonality(root * widen(whole)) <= limit
    assert residual(root * widen(block), root * widen(whole), np.vstack([c, r])) <= limit
    assert not np.tril(r, -1).any() and (r.diagonal().real >= 0).all() and not r.diagonal().imag.any()


@pytest.mark.parametrize("method", ["auto", "mrcqr"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("outside", [1e3, 1, 1e-6, 1e-14, 0])
def test_however_little_lies_outside_the_span(device, outside, dtype, method):
    basis = orthonormal(M, K, dtype).astype(dtype)
    block = (basis @ gaussian(K, N, dtype=dtype) + outside * conditioned(M, N, 100, dtype, seed=9)).astype(dtype)
    assert_orthogonalized(block, basis, *run(device, block, basis, method=method))


@pytest.mark.parametrize("method", ["auto", "mrcqr"])
@pytest.mark.parametrize("rotated", [False, True])
def test_when_even_the_rounding_errors_lie_in_the_span(device, rotated, method):
    basis = in_rows(orthonormal(K, K) if rotated else np.eye(K), np.arange(K), M)
    for block in (basis[:, :N], basis @ gaussian(K, N), np.zeros((M, N)), np.c_[basis[:, :3], gaussian(M, 3)]):
        assert_orthogonalized(block, basis, *run(device, block, basis, method=method))


def test_filling_the_whole_space(device):
    basis = orthonormal(10, 7)
    assert_orthogonalized(basis[:, :3], basis, *run(device, basis[:, :3], basis))


def test_no_basis_and_no_block(device):
    block = conditioned(M, N, 1e12)
    q, r, c = run(device, block, None)
    assert c.shape == (0, N)
    assert_orthogonalized(block, block[:, :0], q, r, c)
    assert [x.shape for x in run(device, block[:, :0], q)] == [(M, 0), (0, 0), (N, 0)]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", ["dense", "function"])
def test_another_inner_product(device, form, dtype):
    m = 500
    weights = np.geomspace(1e-3, 1e3, m)
    inner = device.put(np.diag(weights)) if form == "dense" else lambda x: device.put(weights[:, None] * device.get(x))
    first = conditioned(m, K, 1e9, dtype)
    basis, r, c = run(device, first, None, inner=inner)
    assert_orthogonalized(first, first[:, :0], basis, r, c, weights)
    block = np.c_[basis[:, :2], gaussian(m, 3, dtype=dtype, seed=4)]
    assert_orthogonalized(block, basis, *run(device, block, basis, inner=inner), weights)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_a_sparse_inner_product_with_blocks_on_the_host(device, form):
    weights, block = np.linspace(1, 9, M), gaussian(M, N)
    found = mrcqr.orthogonalize(block, inner=form(scipy.sparse.diags_array(weights)), device=device.name)
    assert_orthogonalized(block, block[:, :0], *found, weights)


def test_a_growing_strided_basis_on_one_plan(device):
    whole = np.zeros((2 * M, 4 * N), complex)
    with device.plan((M, N), complex, method="mrcqr") as plan:
        for k in range(0, 4 * N, N):
            block = gaussian(M, N, seed=k)
            q, _, c = mrcqr.orthogonalize(device.put(block), device.put(whole)[::-2, :k], plan=plan)
            assert np.allclose(device.get(c), adjoint(whole[::-2, :k]) @ block)
            whole[::-2, k : k + N] = device.get(q)
    assert orthogonality(whole) < 1e-14


def test_mistakes(device):
    block, basis = gaussian(40, 3), orthonormal(40, 5, seed=3)
    with device.plan((41, 3)) as plan, device.plan((40, 3)) as fitting:
        for message, arguments, options in [
            ("must agree", (block, basis[:-1]), {}),
            ("do not fit", (block, orthonormal(40, 38)), {}),
            ("^basis holds NaN", (block, basis * np.nan), {}),
            ("basis is orthonormal", (block, 3 * basis), {}),
            ("positive definite", (block, None), {"inner": device.put(-np.eye(40))}),
            ("positive definite", (block, None), {"inner": device.put(np.triu(np.ones((40, 40))))}),
            ("must have shape", (block, None), {"inner": device.put(np.ones(40))}),
            ("turned a block", (block, None), {"inner": lambda x: x[:5]}),
            ("plan is for", (block, basis), {"plan": plan}),
            ("give them to Plan", (block, basis), {"plan": plan, "seed": 3}),
            ("second Plan", (block, basis), {"plan": fitting, "inner": lambda x: fitting.factor(x).Q}),
            ("Plan.like", (block, basis), {"plan": (40, 3)}),
        ]:
            with pytest.raises(mrcqr.MrcqrError, match=message):
                run(device, *arguments, **options)


def weighing(device, weights):
    return lambda x: device.put((weights[:, None] * device.get(x)).astype(x.dtype))


@pytest.mark.parametrize("kind", ["random", "light", "in the span", "dependent"])
@pytest.mark.parametrize(
    ("dtype", "weight"),
    [*((float, weight) for weight in (1e-20, 1e8, 1e12, 1e20, 1e100)), (complex, 1e20), (np.float32, 1e12)],
)
def test_uneven_weights(device, dtype, weight, kind):
    weights = np.r_[weight, weight, np.ones(M - 2)].astype(np.finfo(dtype).dtype).astype(float)
    root = np.sqrt(weights)[:, None]
    basis = (orthonormal(M, 6, dtype, seed=1) if kind == "light" else np.linalg.qr(root * gaussian(M, 6))[0]) / root
    block = {
        "random": gaussian(M, 4, dtype=dtype, seed=2),
        "light": gaussian(M, 4, dtype=dtype, seed=2) / root,
        "in the span": basis @ gaussian(6, 4),
        "dependent": np.ones((M, 4)) * [1, 0, 1, 2],
    }[kind].astype(dtype)
    basis, inner = basis.astype(dtype), weighing(device, weights)
    assert_orthogonalized(block, basis, *run(device, block, basis, inner=inner), weights)
    assert_orthogonalized(block, basis[:, :0], *run(device, block, None, inner=inner), weights)


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_an_inner_product_on_blocks_at_the_ends_of_the_range(device, size):
    weights, block = np.linspace(1, 9, M), gaussian(M, N) * size
    assert_orthogonalized(block, block[:, :0], *run(device, block, None, inner=weighing(device, weights)), weights)


def test_constant_vectors_do_not_line_up_the_overlaps_errors(device):
    m = 30_000
    steps = (np.arange(m)[:, None] >= np.arange(8) * (m // 8)) * 1.1
    basis = mrcqr.qr(steps[:, :4], method="mrcqr").Q
    assert_orthogonalized(steps[:, 4:], basis, *run(device, steps[:, 4:], basis, method="mrcqr"))


def test_what_is_not_finite_is_found_in_the_right_argument(device):
    block, basis = gaussian(40, 3), orthonormal(40, 5, seed=3)
    for inner in (None, device.put(np.eye(40))):
        with pytest.raises(mrcqr.InputError, match=r"^basis holds NaN or Inf, first in column 4;"):
            run(device, block, basis * [1, 1, 1, 1, np.nan], inner=inner)
        with pytest.raises(mrcqr.InputError, match=r"^block holds NaN or Inf, first in column 2;"):
            run(device, block * [1, 1, np.nan], basis, inner=inner)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spread", [2, 20])
def test_in_an_inner_product_even_the_rounding_errors_may_lie_in_the_span(device, spread, dtype):
    weights = np.logspace(0, spread, 300).astype(dtype).astype(float)
    for first in (in_rows(gaussian(3, 3), [7, 100, 299], 300), np.ones((300, 1))):
        inner = weighing(device, weights)
        basis = run(device, first.astype(dtype), None, inner=inner)[0]
        block = (first @ gaussian(first.shape[1], 1)).astype(dtype)
        assert_orthogonalized(block, basis, *run(device, block, basis, inner=inner), weights)


FLAWS = {
    "scaled by 1.01": lambda v: 1.01 * v,
    "stored in float32": lambda v: widen(v.astype(np.complex64 if v.dtype.kind == "c" else np.float32)),
    "one column too long": lambda v: v * (1 + 1e-9 * (np.arange(K) == 7)),
    "two columns askew": lambda v: v + 1e-5 * np.outer(v[:, 2], np.arange(K) == 11),
    "a column twice": lambda v: v[:, [*range(K - 1), 0]],
    "doubled": lambda v: 2 * v,
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flawed_basis_gives_no_overlap_or_an_error(device, flaw, weighted):
    m, eps = 60 if device.name == "cuda" else 400, np.finfo(float).eps
    weights = np.linspace(1, 9, m)[:, None] if weighted else np.ones((m, 1))
    options = {"inner": device.put(np.diag(weights[:, 0]))} if weighted else {}
    for dtype, inside in ((float, 0), (complex, 1), (float, 1e4)):
        basis = FLAWS[flaw](orthonormal(m, K, dtype) / np.sqrt(weights))
        block = gaussian(m, N, dtype=dtype, seed=3) + inside * basis @ gaussian(K, N)
        try:
            q, r, c = run(device, block, basis, **options)
        except mrcqr.AccuracyError as error:
            assert "check that the basis is orthonormal" in str(error) and flaw != "stored in float32"
        else:
            assert np.linalg.norm(adjoint(basis) @ (weights * q), 2) <= 64 * eps
            assert max(orthogonality(np.sqrt(weights) * q), residual(block, np.c_[basis, q], np.r_[c, r])) <= 64 * eps


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("k", [0, 3])
@pytest.mark.parametrize(
    ("dtype", "size", "weight", "fault"),
    [
        ("f", 3e37, 1, "overflows"),
        ("f", 1e30, 1e20, "overflows"),
        ("d", 2e307, 1, "overflows"),
        ("D", 1e200, 1e240, "overflows"),
        ("f", 1e-30, 1e-30, "underflows"),
        ("d", 1e-200, 1e-280, "underflows"),
    ],
)
def test_an_r_out_of_range_is_refused_before_anything_is_written(device, dtype, size, weight, fault, k, rtol):
    block = (gaussian(400, 3, dtype=np.dtype(dtype)) * [1, size, 1]).astype(dtype)
    basis, q = device.put((np.eye(400, k) / weight**0.5).astype(dtype)), device.put(np.zeros_like(block))
    inner = weighing(device, np.full(400, weight, dtype))
    with pytest.raises(mrcqr.InputError, match=f"column 1 of R {fault}"):
        mrcqr.orthogonalize(device.put(block), basis, inner, rtol=rtol, out=(q, None, None))
    assert not device.get(q).any()


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize(("dtype", "condition"), [("d", 1e9), ("d", 1e13), ("D", 1e11), ("f", 1e4)])
def test_an_ill_conditioned_inner_product_along_its_weakest_directions(dtype, condition, width):
    rotation, eps = orthonormal(100, 100, np.dtype(dtype)), np.finfo(dtype).eps
    overlap = (rotation * np.geomspace(1, 1 / condition, 100) @ adjoint(rotation)).astype(dtype)
    basis = np.empty((100, 0), dtype)
    for step in range(4):
        block = gaussian(100, width, dtype=np.dtype(dtype), seed=step)
        block = block if step == 2 else np.linalg.solve(overlap, block)
        q, r, c = mrcqr.orthogonalize(block, basis, overlap)
        basis = np.hstack([basis, q])
        assert np.abs(adjoint(basis) @ overlap @ basis - np.eye(basis.shape[1])).max() < eps * condition
        assert np.abs(basis @ np.vstack([c, r]) - block).max() < 64 * eps * (abs(basis) @ abs(np.vstack([c, r]))).max()


def test_a_slight_asymmetry_is_told_from_rounding():
    with pytest.raises(mrcqr.InputError, match="Hermitian"):
        mrcqr.orthogonalize(gaussian(50, 3), inner=np.eye(50) + 1e-6 * gaussian(50, 50, seed=1))


@pytest.mark.parametrize("inner", [None, lambda x: 2 * x])
@pytest.mark.parametrize("k", [0, 4, 9])
def test_a_wide_block_takes_memory_in_proportion(k, inner):
    block, basis = gaussian(9, 20_000), np.eye(9, k) / (2**0.5 if inner else 1)
    q, r, c = mrcqr.orthogonalize(block, basis, inner, rtol=1e-8)
    assert r.shape == (9 - k, 20_000) and np.allclose(basis @ c + q @ r, block)
    assert peak_bytes(lambda: mrcqr.orthogonalize(block, basis, inner, rtol=1e-8)) < 20 * block.nbytes
