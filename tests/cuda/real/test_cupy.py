"""What only the real CuPy shows: its pools, its allocators and its own kernels."""

import gc
import logging
from types import SimpleNamespace

import numpy as np
import pytest

import mrcqr

from ...support.matrices import conditioned, gaussian

pytestmark = pytest.mark.real
A = conditioned(3000, 8, 100)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("job", ["a matrix", "a stack", "a Krylov step"])
def test_a_plan_drops_the_arrays_at_verify(cupy, gpu, job, check):
    a, pool = A[:96].reshape(4, 24, 8) if job == "a stack" else A, cupy.get_default_memory_pool()
    basis = gpu.put(np.linalg.qr(gaussian(3000, 3, seed=1))[0])
    with mrcqr.Plan.like(gpu.put(a)) as plan:

        def call():
            if job == "a Krylov step":
                return mrcqr.orthogonalize(gpu.put(a), basis, plan=plan, check=check)
            return plan.factor(gpu.put(a), check=check)

        gc.collect()
        before = pool.used_bytes() - plan.workspace_bytes
        call(), call().verify()
        assert abs(pool.used_bytes() - plan.workspace_bytes - before) < 1024  # the pool rounds sizes up


def bare(array):
    """As `mrcqr.jax` passes XLA's buffers."""
    return SimpleNamespace(__cuda_array_interface__={**array.__cuda_array_interface__, "stream": None})


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("results", ["given", "given bare", "dropped at once"])
@pytest.mark.parametrize("allocator", ["malloc_async", "the pool"])
def test_nothing_is_freed_under_a_one_off_call_on_another_stream(meter, cupy, gpu, allocator, results, check):
    a, q, r = gpu.put(A), gpu.junk(A.shape), gpu.junk((8, 8))
    stream, wrap = cupy.cuda.Stream(non_blocking=True), bare if "bare" in results else lambda x: x
    out = None if "dropped" in results else (wrap(q), wrap(r))
    mrcqr.qr(a, check=check)
    with cupy.cuda.using_allocator(cupy.cuda.malloc_async if "async" in allocator else cupy.cuda.get_allocator()):
        waits = meter.waits()
        mrcqr.qr(wrap(a), out=out, stream=stream, check=check)
        assert meter.waits() - waits == check + ("async" in allocator)
        cupy.cuda.Stream.null.synchronize()  # it is idle, so it would get to a free first
        stream.synchronize()
    assert out is None or np.allclose(gpu.get(q) @ gpu.get(r), A)


def test_one_off_calls_on_streams_that_come_and_go(cupy, gpu):
    a = gpu.put(A)
    for non_blocking in (True, False) * 3:
        gpu.check(A, mrcqr.qr(a, stream=cupy.cuda.Stream(non_blocking=non_blocking), check=False).verify())


def test_the_per_thread_stream(cupy, gpu):
    with cupy.cuda.Stream.ptds:
        gpu.factor(A)


@pytest.mark.parametrize("whose", ["CuPy's", "nvmath-python's"])
def test_real_allocators(cupy, gpu, whose):
    from nvmath import memory

    memory.lazy_load_cupy()
    theirs = memory._MEMORY_MANAGER["cupy"](0, logging.getLogger())
    with gpu.plan(A.shape, allocator=SimpleNamespace(memalloc=cupy.cuda.alloc) if "CuPy" in whose else theirs) as plan:
        gpu.check(A, plan.factor(gpu.put(A)))


@pytest.mark.parametrize("name", ["a", "out"])
def test_a_null_pointer_is_refused(gpu, name):
    null = SimpleNamespace(__cuda_array_interface__={**gpu.put(A).__cuda_array_interface__, "data": (0, False)})
    with gpu.plan(A.shape) as plan, pytest.raises(mrcqr.InputError, match=f"{name}.*pointer is null"):
        plan.factor(null) if name == "a" else plan.factor(gpu.put(A), out=(null, None))


def test_the_bench_with_cupys_own_qr_and_products(gpu):
    from mrcqr.cli.bench import entrants, measure
    from mrcqr.cli.libraries import library_for

    library = library_for("cuda:0")
    cells = measure.of_a_shape(library, (600, 20), entrants.of_table_one(library), quick=True)
    assert list(cells)[-3:] == ["default", "cupy.linalg.qr", "CholQR2 by hand"] and library.free_bytes() > 0
    assert all(cell.milliseconds > 0 and 0 < cell.error < 64 and not cell.failure for cell in cells.values())
    assert [cell.kernels for cell in cells.values()] == ["vendor"] * 5 + ["fused", None, None]
