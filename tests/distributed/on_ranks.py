"""Run by test_mpi.py and test_sharded.py on every rank: python -m tests.distributed.on_ranks DEVICE [ONE FUNCTION]."""

import itertools
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse

import mrcqr
from mrcqr.methods import limits

from ..support.guarantee import assert_guarantee, orthogonality
from ..support.jobs import JOBS, Kind
from ..support.matrices import conditioned, dummies, gaussian, hard, in_rows, of_rank, orthonormal
from .world import RANK, SIZE, allgather, channel, finish, world

LAST = SIZE - 1
put = get = np.array


def mine(a, split="uneven"):
    m = len(a)
    edges = {
        "even": [m * i // SIZE for i in range(SIZE + 1)],
        "uneven": [m * i * i // SIZE**2 for i in range(SIZE + 1)],
        "first is empty": [0, *(m * i // max(LAST, 1) for i in range(SIZE))][: SIZE + 1] if LAST else [0, m],
        "all but one are short": [*(min(3 * i, m) for i in range(SIZE)), m],
    }[split]
    return put(a[edges[RANK] : edges[RANK + 1]])


def rows(shard):
    return np.concatenate(allgather(get(shard)))


def same_everywhere(array):
    assert len(set(allgather(get(array).tobytes()))) == 1
    return get(array)


def check(a, result):
    assert_guarantee(a, rows(result.Q), same_everywhere(result.R))
    assert len({repr(report) for report in allgather(repr(result.report))}) == 1
    return result.report


def every_split_and_method():
    for split in ("even", "uneven", "first is empty", "all but one are short"):
        for a in (conditioned(3000, 12, 1e12), gaussian(39, 22), gaussian(5, 9, dtype=complex), np.zeros((0, 3))):
            for options in ({}, {"method": "tsqr"}, {"method": "mrcqr", "precision": "half"}):
                check(a, mrcqr.qr(mine(a, split), comm=world, **options))
        a = conditioned(2000, 5, 2, np.float32)
        for method in ("cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr"):
            assert check(a, mrcqr.qr(mine(a, split), comm=world, method=method)).method == method


def hard_matrices_in_place():
    for name in ("top rows", "zero columns", "dependent columns", "entries near 1e-300", "condition 1e16"):
        assert check(hard(name), mrcqr.qr(mine(hard(name)), comm=world, overwrite_a=True)).method == "mrcqr"


def the_last_resort_is_a_tree():
    a = conditioned(3000, 70, 1e9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "CONDITION_LIMIT", 0.5)
        assert check(a, mrcqr.qr(mine(a), comm=world)).method == "tsqr"


def a_tree_over_constant_columns():
    for a in (np.full((9000, 30), 0.7), np.ones((60, 50)), np.ones((40, 90))):
        check(a, mrcqr.qr(mine(a), comm=world, method="tsqr", overwrite_a=True))


def two_reductions():
    used = []

    class Counting:
        def __getattr__(self, name):
            used.append(name)
            return getattr(channel, name)

    a = conditioned(4000, 10, 100)
    with mrcqr.Plan.like(mine(a), comm=Counting(), seed=RANK) as plan:
        for checked in (True, False):
            used.clear()
            result = plan.factor(mine(a), check=checked).verify()
            assert used.count("allreduce") == 2 and set(used) == {"allreduce", "bcast"}
            assert (check(a, result).sketch == "rows") == checked


def a_refusal_leaves_every_ranks_buffer_alone():
    """With so many columns, X would wait in Q. The sample misses the entry."""
    a = conditioned(6000, 100, 1e4)
    for entry in (np.nan, 1.7e308):
        a[-4:-2, 3] = entry
        shard = mine(a, "even")
        q = put(np.zeros(shard.shape))
        with pytest.raises(mrcqr.InputError, match="column 3"):
            mrcqr.qr(shard, out=(q, None), comm=world)
        assert not get(q).any()


def one_ranks_mistake_raises_on_all():
    a = gaussian(400, 4)
    good = mine(a, "even")
    for culprit in {0, LAST}:

        def choose(wrong, right, culprit=culprit):
            return wrong if culprit == RANK else right

        for method in ("auto", "tsqr", "cholqr2"):
            with mrcqr.Plan.like(good, comm=world, method=method) as plan:
                with pytest.raises(mrcqr.InputError, match="NaN or Inf"):
                    plan.factor(choose(put(get(good) * np.nan), good))
                with pytest.raises(mrcqr.InputError, match="plan is for"):
                    plan.factor(choose(good[1:], good))
                with pytest.raises(mrcqr.InputError, match="must be a pair"):
                    plan.factor(good, out=choose(good, None), check=False)
                if SIZE > 1:
                    with pytest.raises(mrcqr.InputError, match="different calls"):
                        plan.factor(good, check=choose(False, True))
                check(a, plan.factor(good))
        with pytest.raises(mrcqr.InputError, match=f"rank {culprit}.*must be a matrix" if SIZE > 1 else "matrix"):
            mrcqr.qr(choose(good[:, 0], good), comm=world)
        with pytest.raises(mrcqr.InputError, match="unknown method"):
            mrcqr.Plan(good.shape, comm=world, method=choose("fast", "auto"))
        with pytest.raises(mrcqr.InputError, match="b has shape"):
            mrcqr.lstsq(good, choose(good[1:], good), comm=world)
        with pytest.raises(mrcqr.InputError, match="must agree"):
            mrcqr.orthogonalize(good, choose(good[1:], good), comm=world)
        if SIZE > 1:
            for other in (mrcqr.svd, mrcqr.pivoted_qr, mrcqr.orthogonalize, mrcqr.Plan.like):
                with pytest.raises(mrcqr.InputError, match="make the same calls"):
                    choose(other, mrcqr.qr)(good, comm=world)
            with pytest.raises(mrcqr.InputError, match="number of columns"):
                mrcqr.qr(choose(good[:, :3], good), comm=world)
            with pytest.raises(mrcqr.InputError, match=r"number of right-hand sides is [34] on rank"):
                mrcqr.lstsq(good, choose(good[:, :3], good), comm=world)
            with pytest.raises(mrcqr.InputError, match="number of columns in the basis"):
                mrcqr.orthogonalize(good, choose(good[:, :3], good), comm=world)


def one_rank_out_of_memory_raises_on_all():
    def full(*_):
        raise MemoryError

    a = mine(conditioned(4000, 4, 1e6), "even")
    for target, call in [
        ("prepare", lambda: mrcqr.Plan.like(a, comm=world, method="mrcqr")),
        ("bind", lambda: mrcqr.lstsq(a, a, comm=world)),
        ("sketch", lambda: mrcqr.qr(a, comm=world, method="mrcqr")),
        ("multiply", lambda: mrcqr.orthogonalize(a[:, :2], mrcqr.qr(a, comm=world, method="tsqr").Q, comm=world)),
    ]:
        with pytest.MonkeyPatch.context() as patch:
            if RANK == LAST:
                patch.setattr(
                    f"mrcqr.{'cpu.backend.Cpu' if put is np.array else 'cuda.backend.Cuda'}Backend.{target}", full
                )
            with pytest.raises((mrcqr.MrcqrError, MemoryError)) as raised:
                call()
            assert f"rank {LAST}: MemoryError" in str(raised.value) or (RANK, raised.type) == (LAST, MemoryError)


def a_failure_at_any_step_of_a_solver_raises_on_all():
    """The last rank's nth piece of work on its own rows fails, for every n. A mistake here would hang."""
    a, basis = mine(conditioned(600, 6, 1e5) * np.r_[1e9, np.ones(599)][:, None]), mine(orthonormal(600, 2))
    weights, single = put(np.ones(a.shape[0])), mine(of_rank(600, 6, 3, np.float32))
    kind = type(mrcqr.engine.call.on_the_host(np.dtype(float))) if put is np.array else mrcqr.cuda.products.CudaArrays
    for call in (
        lambda: mrcqr.lstsq(a, a[:, :2], weights=weights, comm=world),
        lambda: mrcqr.pivoted_qr(single, comm=world),
        lambda: mrcqr.svd(a, comm=world),
        lambda: mrcqr.orthogonalize(a, basis, rtol=1e-9, comm=world),
        lambda: mrcqr.orthogonalize(a[:, :2], inner=lambda x: put(4 * get(x)), comm=world),
        lambda: mrcqr.randomized_svd(a, 2, power_iterations=1, comm=world),
        lambda: mrcqr.randomized_svd(mine(of_rank(200, 40, 5)), tol=1e-3, power_iterations=0, comm=world),
    ):
        for failing in itertools.count(step=1 if put is np.array else 7):
            steps, error = itertools.count(), None

            def fallible(step, *arguments, steps=steps, failing=failing, **keywords):
                if next(steps) == failing:
                    raise MemoryError
                return step(*arguments, **keywords)

            with pytest.MonkeyPatch.context() as patch:
                for name in ("copy", "empty", "upload", "accumulate", "matmul", "inner", "export") * (RANK == LAST):
                    patch.setattr(kind, name, wrapped_in(fallible, getattr(kind, name)))
                try:
                    call()
                except (mrcqr.MrcqrError, MemoryError) as raised:
                    error = raised
            everyones = allgather(type(error))
            assert len(set(everyones)) == 1 and (error is None or SIZE == 1 or f"rank {LAST}: Memory" in str(error))
            if error is None:
                assert failing
                break


def wrapped_in(wrapper, method):
    return lambda *arguments, **keywords: wrapper(method, *arguments, **keywords)


def what_is_not_finite_is_named_in_its_own_argument():
    a, b = gaussian(3000, 10), gaussian(3000, 80)
    b[-1, 3] = np.nan
    stored = scipy.sparse.csr_array(get(mine(a))) if put is np.array else mine(a)
    for given, sides in ((mine(a), b[:, :5]), (mine(a), b), (stored, b)):
        with pytest.raises(mrcqr.InputError, match="b holds NaN or Inf, first in column 3;"):
            mrcqr.lstsq(given, mine(sides), comm=world)


def solvers():
    for split in ("uneven", "first is empty"):
        for a in (conditioned(2500, 6, 100), dummies(2500, 6)):
            b = gaussian(2500, seed=3)
            x, residuals, rank, _ = mrcqr.lstsq(mine(a, split), mine(b, split), comm=world)
            expected = np.linalg.lstsq(a, b)
            assert np.allclose(same_everywhere(x), expected[0], rtol=1e-10, atol=1e-13) and rank == expected[2]
            assert np.allclose(get(residuals), expected[1])
        with mrcqr.Plan.like(mine(a, split), comm=world) as plan:
            for _ in range(2):
                assert np.array_equal(get(mrcqr.lstsq(mine(a, split), mine(b, split), plan=plan)[0]), get(x))
                assert np.allclose(same_everywhere(mrcqr.svd(mine(a, split), plan=plan).S), expected[3])
        weighted = gaussian(2500, 6) * np.r_[1e10, np.ones(2499)][:, None]
        for a, tolerance in ((weighted, 1e-13), (conditioned(2500, 6, 6e5, np.float32), 1e-2)):
            x, _, rank, _ = mrcqr.lstsq(mine(a, split), mine(a.sum(axis=1), split), comm=world)
            assert rank == 6 and np.abs(same_everywhere(x) - 1).max() < tolerance
        q = mrcqr.orthogonalize(mine(np.ones((900, 2)), split), inner=lambda x: put(4 * get(x)), comm=world)[0]
        assert orthogonality(2 * rows(q)) < 1e-14
        basis = in_rows(orthonormal(8, 8), np.arange(8), 900)
        block = np.c_[basis[:, :2], gaussian(900, 2)]
        q, r, c = mrcqr.orthogonalize(mine(block, split), mine(basis, split), comm=world)
        assert orthogonality(np.c_[basis, rows(q)]) < 1e-14
        assert np.abs(basis @ same_everywhere(c) + rows(q) @ same_everywhere(r) - block).max() < 1e-13
        block, halved, images = (mine(x, split) for x in (gaussian(900, 3), basis / 2, 2 * basis))
        found = mrcqr.orthogonalize(block, halved, lambda x: put(4 * get(x)), inner_basis=images, comm=world)
        assert orthogonality(np.c_[basis, 2 * rows(found.Q)]) < 1e-14
        assert np.abs(rows(found.inner_q) - 4 * rows(found.Q)).max() < 1e-14


def a_krylov_step_takes_one_reduction_for_each_sweep():
    used = []

    class Counting:
        def __getattr__(self, name):
            used.append(name)
            return getattr(channel, name)

    basis, outside = orthonormal(900, 8), gaussian(900, 3, seed=5)
    for split in ("uneven", "first is empty"):
        with mrcqr.Plan.like(mine(outside, split), comm=Counting()) as plan:
            for block, sweeps in ((outside, 2), (outside + 1e5 * basis[:, :3], 3)):
                used.clear()
                q, r, c = result = mrcqr.orthogonalize(mine(block, split), mine(basis, split), plan=plan)
                assert used.count("allreduce") == sweeps + 1 and set(used) == {
                    "allreduce",
                    "bcast",
                }  # one ends the call
                assert result.report.method == "bcgs_pip"
                assert orthogonality(np.c_[basis, rows(q)]) < 1e-14
                assert np.abs(basis @ same_everywhere(c) + rows(q) @ same_everywhere(r) - block).max() < 1e-10
        block = np.c_[outside, basis[:, 0] + outside[:, 1]]
        q, r, c = mrcqr.orthogonalize(mine(block, split), mine(basis, split), rtol=1e-10, comm=world)
        assert r.shape == (3, 4) and np.allclose(basis @ same_everywhere(c) + rows(q) @ same_everywhere(r), block)
    a = of_rank(300, 60, 7)
    u, s, vh = mrcqr.randomized_svd(mine(a), tol=1e-8, power_iterations=1, comm=world)
    assert s.shape == (7,) and np.allclose(rows(u) * same_everywhere(s) @ same_everywhere(vh), a)


def every_job():
    for split in ("uneven", "first is empty", "all but one are short"):
        kind = Kind(partial(mine, split=split), rows, same_everywhere, comm=world)
        for a in (conditioned(2500, 6, 1e3), of_rank(900, 7, 4, np.complex64), gaussian(4, 9))[
            : 3 if split == "uneven" else 1
        ]:
            for job in JOBS.values():
                job(kind, a)
    good = mine(gaussian(400, 4), "even")
    bad = put(get(good) * np.nan) if RANK == LAST else good
    for call in (mrcqr.svd, mrcqr.pivoted_qr, partial(mrcqr.randomized_svd, rank=2)):
        for given, message in ((bad, "NaN or Inf"), (good[:, 0] if RANK == LAST else good, "must be a matrix")):
            with pytest.raises(mrcqr.InputError, match=message):
                call(given, comm=world)
    own, side, weights = gaussian(40, 3, seed=RANK), gaussian(40, seed=9 + RANK), np.full(40, 4.0**-RANK)
    usual, tiny = (mrcqr.lstsq(own, side, weights=weights * size, comm=world)[0] for size in (1, 1e-200))
    assert np.allclose(usual, tiny)
    with pytest.raises(mrcqr.InputError, match="weights holds -1"):
        mrcqr.lstsq(good, good, weights=np.full(good.shape[0], -1 if RANK == LAST else 1), comm=world)


def a_failed_merge_in_the_tree_raises_on_all():
    def full(*_):
        raise MemoryError

    with pytest.MonkeyPatch.context() as patch:
        if RANK == (LAST - 1) // 2 * 2:
            patch.setattr("mrcqr.distributed.mpi_tree.merge_triangles", full)
        with pytest.raises(mrcqr.BackendError, match="MemoryError"):
            mrcqr.qr(mine(gaussian(400, 4)), comm=world, method="tsqr")


def main():
    every_job()
    if SIZE > 1:
        a_failed_merge_in_the_tree_raises_on_all()
    every_split_and_method()
    hard_matrices_in_place()
    the_last_resort_is_a_tree()
    a_tree_over_constant_columns()
    two_reductions()
    a_refusal_leaves_every_ranks_buffer_alone()
    one_ranks_mistake_raises_on_all()
    one_rank_out_of_memory_raises_on_all()
    a_failure_at_any_step_of_a_solver_raises_on_all()
    what_is_not_finite_is_named_in_its_own_argument()
    solvers()
    a_krylov_step_takes_one_reduction_for_each_sweep()


if __name__ == "__main__":
    run = globals()[sys.argv[2]] if sys.argv[2:] else main
    if sys.argv[1] == "cpu":
        run()
    else:
        from .. import standins
        from ..standins import fake_cupy

        machine = standins.load()
        put, get = fake_cupy.asarray, fake_cupy.asnumpy
        with fake_cupy.cuda.Device(RANK % 2):
            run()
        assert not machine.take_breaches()
    finish()
