"""`orthogonalize` as an eigensolver calls it: with M times the basis, and with a block that shrinks."""

import pickle

import numpy as np
import pytest

import mrcqr

from ..support.guarantee import orthogonality, residual, widen
from ..support.matrices import conditioned, gaussian, orthonormal
from .test_orthogonalize import assert_orthogonalized

M, K, N = 700, 12, 5
every_type = pytest.mark.parametrize("dtype", [np.dtype(code) for code in "fdFD"], ids=str)


class Problem:
    def __init__(self, device, dtype=float, spread=3.0):
        self.device, self.dtype, self.columns = device, np.dtype(dtype), 0
        self.weights = np.geomspace(1, spread, M).astype(np.finfo(dtype).dtype).astype(float)
        self.basis = (orthonormal(M, K, dtype) / np.sqrt(self.weights)[:, None]).astype(dtype)

    def times(self, x):
        return (self.weights * x.T).T.astype(self.dtype)

    def inner(self, x):
        self.columns += x.shape[1]
        return self.device.put(self.times(self.device.get(x)))

    def run(self, block, images=None, **options):
        given = [block.astype(self.dtype), self.basis, self.times(self.basis) if images is None else images]
        on_device = list(map(self.device.put, given))
        result = mrcqr.orthogonalize(*on_device[:2], self.inner, inner_basis=on_device[2], **options)
        assert all(map(np.array_equal, given, map(self.device.get, on_device)))
        self.assert_product(result)
        return list(map(self.device.get, result))

    def assert_product(self, result):
        q, found = (widen(self.device.get(x)) for x in (result.Q, result.inner_q))
        errors = np.linalg.norm((found - self.times(q)).T / np.sqrt(self.weights), axis=-1)
        assert found.shape == q.shape and (errors <= 64 * np.finfo(self.dtype).eps).all()

    def check(self, block, images=None, **options):
        found = self.run(block, images, **options)
        assert_orthogonalized(block.astype(self.dtype), self.basis, *found, self.weights)


@every_type
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("inside", "condition"), [(0, 1), (1, 1), (100, 1), (1, 100)])
def test_m_is_applied_once(device, inside, condition, order, dtype):
    problem = Problem(device, dtype)
    problem.basis = problem.basis.copy(order)
    outside = conditioned(M, N, condition, dtype, seed=7)
    problem.check(np.asarray(outside + inside * problem.basis @ gaussian(K, N), order=order))
    assert problem.columns == N


def test_m_is_applied_once_with_no_basis(device):
    problem, block = Problem(device), gaussian(M, N)
    result = mrcqr.orthogonalize(device.put(block), inner=problem.inner)
    assert_orthogonalized(block, block[:, :0], *map(device.get, result), problem.weights)
    problem.assert_product(result)
    assert problem.columns == N


@every_type
@pytest.mark.parametrize("spread", [3, 1e6, 1e20])
def test_hard_blocks_take_as_many_applications_as_they_need(device, spread, dtype):
    problem, eps = Problem(device, dtype, spread), float(np.finfo(dtype).eps)
    inside, outside = problem.basis @ gaussian(K, N), gaussian(M, N, dtype=dtype, seed=4)
    light = outside / np.sqrt(problem.weights)[:, None]
    for block in [
        *(conditioned(M, N, eps**-power, dtype, seed=7) for power in (0.2, 0.45, 0.7, 1.2)),
        *(inside + eps**power * light for power in (0.3, 0.7, 2)),
        *(outside, light, outside[:, [0, 1, 1, 2, 0]], outside * [1, 0, 1, 1, 1], np.ones((M, N))),
        outside * float(np.finfo(dtype).max) ** 0.6,
        outside * float(np.finfo(dtype).tiny) ** 0.6,
    ]:
        problem.check(block)


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize("flaw", ["stale", "the basis itself", "zero", "one column", "NaN"])
def test_a_wrong_product_is_never_trusted(device, flaw, dtype):
    problem = Problem(device, dtype)
    images, size = problem.times(problem.basis), 3000 * np.finfo(dtype).eps
    images = {
        "stale": images + size * gaussian(M, K) / M**0.5,
        "the basis itself": problem.basis,
        "zero": 0 * images,
        "one column": images + size * np.outer(gaussian(M) / M**0.5, np.arange(K) == 5),
        "NaN": images * np.nan,
    }[flaw].astype(dtype)
    block = (gaussian(M, N, seed=3) / M**0.5 + problem.basis @ gaussian(K, N)).astype(dtype)
    result = mrcqr.orthogonalize(
        *map(device.put, (block, problem.basis)), problem.inner, inner_basis=device.put(images)
    )
    assert_orthogonalized(block, problem.basis, *map(device.get, result), problem.weights)
    problem.assert_product(result)


def test_a_solver_that_feeds_its_products_back_stays_orthonormal(device):
    problem, steps = Problem(device), 4 if device.name == "cuda" else 60
    basis = images = np.zeros((M, 0))
    block = gaussian(M, N)
    for _ in range(steps):
        result = mrcqr.orthogonalize(*map(device.put, (block, basis)), problem.inner, inner_basis=device.put(images))
        basis, images = np.c_[basis, device.get(result.Q)], np.c_[images, device.get(result.inner_q)]
        block = np.cos(np.arange(M))[:, None] * basis[:, -N:]
    assert orthogonality(np.sqrt(problem.weights)[:, None] * basis) <= 64 * np.finfo(float).eps
    assert problem.columns == steps * N


@pytest.mark.parametrize(("columns", "rank"), [([0, 1, 2], 3), ([0, 1, 0, K + 1], 2), ([K, K + 1], 0)])
def test_with_rtol(device, columns, rank):
    problem = Problem(device)
    block = np.c_[gaussian(M, K, seed=5), problem.basis][:, columns]
    q, r, c = problem.run(block, rtol=1e-9)
    assert q.shape == (M, rank) and residual(block, np.c_[problem.basis, q], np.r_[c, r]) < 1e-13


def test_a_vector_and_an_empty_block(device):
    problem = Problem(device)
    assert problem.run(gaussian(M))[0].shape == (M,) and problem.run(gaussian(M), rtol=1e-9)[0].shape == (M, 1)
    assert problem.run(np.zeros((M, 0)))[0].shape == (M, 0)


def test_an_inner_product_that_returns_its_argument_or_one_buffer(device):
    block, basis, buffer = gaussian(M, N), orthonormal(M, K, seed=2), device.junk((M, N))

    def into_the_buffer(x):
        buffer[...] = x
        return buffer

    for inner in (lambda x: x, into_the_buffer):
        result = mrcqr.orthogonalize(device.put(block), device.put(basis), inner, inner_basis=device.put(basis))
        buffer[...] = device.junk((M, N))
        assert_orthogonalized(block, basis, *map(device.get, result))
        assert np.allclose(device.get(result.inner_q), device.get(result.Q), atol=1e-15)


def test_the_product_is_pickled_and_is_none_without_inner():
    block = gaussian(M, N)
    result = mrcqr.orthogonalize(block, inner=lambda x: 4 * x)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).inner_q, result.inner_q)
    assert mrcqr.orthogonalize(block).inner_q is None


def test_mistakes(device):
    block, basis, images, inner = map(device.put, (gaussian(40, 3), *[orthonormal(40, 3, seed=3)] * 2, np.eye(40)))
    for message, arguments, options in [
        ("pass both", (block, basis), {"inner_basis": images}),
        ("pass both", (block, None, inner), {"inner_basis": images}),
        ("inner @ basis", (block, basis, inner), {"inner_basis": images[:, :2]}),
        ("inner_basis", (block, basis, inner), {"inner_basis": images, "out": (images, None, None)}),
        ("positive definite", (block, basis, device.put(-np.eye(40))), {"inner_basis": images}),
        ("^block holds NaN", (device.junk((40, 3)), basis, inner), {"inner_basis": images}),
    ]:
        with pytest.raises(mrcqr.InputError, match=message):
            mrcqr.orthogonalize(*arguments, **options)


@pytest.mark.parametrize("options", [{}, {"method": "mrcqr"}], ids=str)
def test_a_plan_takes_narrower_blocks(device, options):
    problem, basis = Problem(device), orthonormal(M, K)
    with device.plan((M, 8), **options) as plan:
        for n in (8, 7, 5, 4, 3, 2, 1, 8, 7):
            for block in (gaussian(M, n, seed=n + 1), basis[:, :n]):
                result = mrcqr.orthogonalize(device.put(block), device.put(basis), plan=plan)
                assert_orthogonalized(block, basis, *map(device.get, result))
        problem.check(gaussian(M, 3, seed=9), plan=plan)
        block = gaussian(M, 3, seed=9).astype(np.float32)
        result = mrcqr.orthogonalize(device.put(block), device.put(basis), plan=plan, check=False).verify()
        assert_orthogonalized(block, basis, *map(device.get, result))
        with pytest.raises(mrcqr.InputError, match="plan is for"):
            mrcqr.orthogonalize(device.put(gaussian(M, 9)), plan=plan)
