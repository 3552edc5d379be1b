"""JAX with its CUDA plugin."""

import importlib
import subprocess
import sys

import numpy as np
import pytest

import mrcqr

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned
from ...support.processes import ROOT

pytestmark = pytest.mark.real
A = conditioned(3000, 8, 100)


@pytest.fixture
def jax(jnp, cupy):
    importlib.import_module("mrcqr.jax")
    yield importlib.import_module("jax")
    cupy.cuda.Device(0).use()  # XLA leaves current whichever context it used last


def check(a, result):
    assert_guarantee(a, *map(np.asarray, result))


def test_nvrtc_compiles_once_jax_has_loaded_it(jax):
    """No stand-in takes part: the plugin loads NVRTC whether or not it then finds a GPU."""
    program = (
        "import os; os.environ['JAX_PLATFORMS'] = ''\n"
        "import jax; jax.devices()\n"
        "assert 'libnvrtc.so' in open('/proc/self/maps').read()\n"
        "from mrcqr.cuda.vendor import nvrtc\n"
        "assert nvrtc.compile_source('__global__ void f() {}', nvrtc.options_for({}, 90)).image"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_under_jit_on_each_gpu(jax):
    for device in jax.devices()[:2]:
        q, r = result = jax.jit(mrcqr.jax.qr)(jax.device_put(A, device))
        check(A, result)
        assert q.devices() == r.devices() == {device}


def test_a_deficient_matrix_with_no_wait(meter, jax):
    a = A * (np.arange(8) != 3)
    given = jax.device_put(a)
    check(a, mrcqr.jax.qr(given))
    before = meter.waits()
    check(a, mrcqr.jax.qr(given))
    assert meter.waits() == before


def test_a_stack_and_nan(jax):
    stack = np.stack([A, A[::-1]])
    check(stack[1], [np.asarray(x)[1] for x in jax.jit(jax.vmap(mrcqr.jax.qr))(stack)])
    assert np.isnan(np.asarray(mrcqr.jax.qr(jax.device_put(A * np.nan)).R)).any()


@pytest.mark.parametrize("check_now", [True, False])
def test_an_array_can_be_donated_after_verify(jax, check_now):
    step, a = jax.jit(lambda x: x + 1, donate_argnums=0), jax.device_put(A)
    with mrcqr.Plan.like(a) as plan:
        plan.factor(a, check=check_now).verify()
        step(a).block_until_ready()
        assert a.is_deleted()
        with pytest.raises(mrcqr.InputError, match="deleted"):
            plan.factor(a)


def test_under_cupys_asynchronous_allocator(jax, cupy, monkeypatch):
    from mrcqr.cuda.runtime.workspace import Workspace

    suspend, usual = Workspace.suspend, cupy.cuda.get_allocator()

    def then_the_default_stream_frees(work):
        is_kept = suspend(work)
        cupy.cuda.Stream.null.synchronize()
        return is_kept

    monkeypatch.setattr(Workspace, "suspend", then_the_default_stream_frees)
    cupy.cuda.set_allocator(cupy.cuda.malloc_async)  # for XLA's thread too
    try:
        check(A, jax.jit(mrcqr.jax.qr)(jax.device_put(A)))
    finally:
        cupy.cuda.set_allocator(usual)


def test_a_sharded_array_is_refused_by_name(jax):
    if len(jax.devices()) < 2:
        pytest.skip("needs two GPUs")
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.sharding.PartitionSpec("rows"))
    with pytest.raises(mrcqr.InputError, match=r"on 2 devices.*device_put"):
        mrcqr.qr(jax.device_put(A, rows))
