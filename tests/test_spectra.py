"""The drop-ins that rest on an SVD, at sizes that are ours: their results, and that our noise is never rank."""

import numpy as np
import pytest
import scipy.linalg

import mrcqr.linalg
import mrcqr.scipy
from mrcqr.cpu.runtime.compiled import vector_bits

from .support.guarantee import adjoint, orthogonality, widen
from .support.matrices import conditioned, dummies, gaussian, of_rank, with_singular_values
from .test_linalg import assert_alike

PAIRS = {"numpy": (mrcqr.linalg, np.linalg), "scipy": (mrcqr.scipy, scipy.linalg)}
CALLS = [
    *(("numpy", name) for name in ("svdvals", "cond", "matrix_rank", "pinv")),
    *(("numpy", "norm", order) for order in (2, -2, "nuc")),
    *(("scipy", "svdvals"), ("scipy", "pinv"), ("scipy", "norm", 2)),
]
needs_compiled_code = pytest.mark.skipif(not vector_bits(), reason="without it, the library is faster at these sizes")


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, f"_their_{name}", None)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("call", CALLS, ids=str)
def test_tall_and_wide_matrices_never_reach_the_library(call, wide, dtype, monkeypatch):
    library, name, *rest = call
    a = conditioned(20_000, 32, 30, np.dtype(dtype))
    forbid(monkeypatch, PAIRS[library][0], name)
    ours, theirs = (getattr(module, name) for module in PAIRS[library])
    a = a.T if wide else a
    wanted = theirs(widen(a), *rest).astype(theirs(a[:40, :40], *rest).dtype)  # LAPACK's single sums are the worse
    assert_alike(ours(a, *rest), wanted, signed=True)


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("shape", [(20_000, 32), (32, 20_000)], ids=str)
@pytest.mark.parametrize("rank", [32, 20])
def test_polar(rank, shape, side, dtype, monkeypatch):
    if (side == "left") == (shape[0] > shape[1]) or (rank < 32 and not vector_bits()):
        shape = tuple(min(length, 900) for length in shape)  # or p would be huge
    else:
        forbid(monkeypatch, mrcqr.scipy, "polar")
    a = of_rank(max(shape), 32, rank, np.dtype(dtype))
    a, limit = a if a.shape == shape else a.T, 200 * np.finfo(dtype).eps
    u, p = mrcqr.scipy.polar(a, side)
    assert (u.dtype, p.dtype, u.shape) == (a.dtype, a.dtype, shape)
    assert orthogonality(u if shape[0] > shape[1] else u.T) <= limit
    assert np.linalg.norm((u @ p if side == "right" else p @ u) - a) <= limit * np.linalg.norm(a)
    assert np.abs(p - adjoint(p)).max() <= limit and np.linalg.eigvalsh(p)[0] >= -limit


DEFICIENT = {
    "dependent columns": lambda m, n: of_rank(m, n, n - 5),
    "rank one": lambda m, n: np.outer(gaussian(m), gaussian(n, seed=1)),
    "ones": lambda m, n: np.ones((m, n)),
    "repeated columns": lambda m, n: gaussian(m, n)[:, np.arange(n) // 2],
    "one column twice": lambda m, n: np.eye(m, n)[:, [0, *range(n - 1)]],
    "zero columns": lambda m, n: gaussian(m, n) * (np.arange(n) % 5 > 0),
    "dummy variables": dummies,
}


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize("shape", [(8192, 64), (1000, 20), (40_000, 16)], ids=str)
@pytest.mark.parametrize("name", DEFICIENT)
def test_our_perturbation_never_counts_as_rank(name, shape, dtype):
    a = DEFICIENT[name](*shape).astype(dtype)
    exact = np.linalg.svd(DEFICIENT[name](*shape), compute_uv=False)
    rank, eps = np.count_nonzero(exact > 1e-9 * exact[0]), np.finfo(dtype).eps
    for share in (eps, 3 * eps, 8 * eps, 30 * eps, 100 * eps, 1000 * eps):
        assert mrcqr.linalg.matrix_rank(a, rtol=share) in (rank, np.linalg.matrix_rank(a, rtol=share))
        found = mrcqr.scipy.pinv(a, rtol=share, return_rank=True)[1]
        assert found == rank or found == scipy.linalg.pinv(a, rtol=share, return_rank=True)[1]
    assert np.linalg.norm(mrcqr.linalg.pinv(a)) == pytest.approx(np.linalg.norm(np.linalg.pinv(a)), rel=1e-4)
    assert mrcqr.linalg.cond(a) == pytest.approx(np.linalg.cond(a))
    # The caller may cut off the singular values itself, as NumPy's pinv would.
    for values, theirs in ((module.svdvals(a), library.svdvals(a)) for module, library in PAIRS.values()):
        assert values[rank] <= max(2 * eps * values[0], 4 * theirs[rank])


@needs_compiled_code
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", DEFICIENT)
def test_deficient_rank_stays_with_us_where_the_cut_off_is_clear(name, wide, monkeypatch):
    a = DEFICIENT[name](8192, 64).T if wide else DEFICIENT[name](8192, 64)
    for module, names in ((mrcqr.linalg, ("svd", "matrix_rank", "pinv")), (mrcqr.scipy, ("pinv", "orth"))):
        for function in names:
            forbid(monkeypatch, module, function)
    u, values, vh = mrcqr.linalg.svd(a, full_matrices=False)
    assert np.linalg.norm(u * values @ vh - a) <= 1e-14 * np.linalg.norm(a)
    assert mrcqr.linalg.matrix_rank(a) == mrcqr.scipy.orth(a).shape[1] == np.linalg.matrix_rank(a)
    assert_alike(mrcqr.linalg.pinv(a, rtol=None), np.linalg.pinv(a, rtol=None), signed=True)
    assert_alike(mrcqr.scipy.pinv(a), scipy.linalg.pinv(a), signed=True)


def test_small_columns_keep_their_singular_values():
    a = gaussian(20_000, 32) * np.logspace(0, -30, 32)
    assert np.allclose(mrcqr.linalg.svdvals(a), np.linalg.svd(a, compute_uv=False), rtol=1e-10, atol=0)


def test_a_stack_with_a_cut_off_for_each_matrix(monkeypatch):
    a, shares = (
        np.stack([with_singular_values(20_000, 0.5 ** np.arange(32), seed=seed) for seed in (0, 2)]),
        [0.1, 1e-3],
    )
    for name in ("matrix_rank", "pinv", "norm"):
        forbid(monkeypatch, mrcqr.linalg, name)
    assert mrcqr.linalg.matrix_rank(a, rtol=shares).tolist() == [4, 10]
    assert_alike(mrcqr.linalg.pinv(a, shares), np.linalg.pinv(a, shares), signed=True)
    assert_alike(*(x.norm(a.transpose(1, 0, 2), "nuc", (2, 0), keepdims=True) for x in PAIRS["numpy"]))
