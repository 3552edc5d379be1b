import doctest
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import mrcqr
import mrcqr.jax
from mrcqr.jax import qr

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned, gaussian
from ..support.processes import ROOT

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@pytest.fixture(autouse=True)
def double_precision():
    with enable_x64(True):
        yield


def test_the_example():
    with enable_x64(False):
        assert doctest.testmod(mrcqr.jax) == (0, 3)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((90, 5), "f"), ((2, 3, 9, 4), "D"), ((3, 8), "i4"), ((4, 2), "i8"), ((0, 3), "F"), ((5, 2), "?")],
)
@pytest.mark.parametrize("mode", ["reduced", "r", "full", "complete", "raw"])
def test_results_are_shaped_and_typed_as_jaxs(mode, shape, dtype):
    a = jnp.asarray((9 * gaussian(*shape, dtype=np.result_type(dtype, "f"))).astype(dtype))
    a = a.at[0, 0].set(False) if dtype == "?" else a
    ours, wanted = qr(a, mode), jnp.linalg.qr(a, mode)
    assert type(ours) is type(wanted)
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(wanted), strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype) and np.allclose(abs(x), abs(y), atol=1e-4)


def test_it_keeps_the_guarantee_under_jit_on_xlas_own_buffers(monkeypatch):
    seen, factor_into = [], mrcqr.jax.factor_into
    monkeypatch.setattr(mrcqr.jax, "factor_into", lambda *given: seen.append(given) or factor_into(*given))
    a = conditioned(20_000, 12, 1e13)
    given = jnp.asarray(a)
    q, r = jax.block_until_ready(jax.jit(qr)(given))
    assert_guarantee(a, np.asarray(q), np.asarray(r))
    if jax.default_backend() == "cpu":
        assert [x.ctypes.data for x in seen[0][:3]] == [x.unsafe_buffer_pointer() for x in (given, q, r)]


def test_only_a_call_that_repays_it_goes_through_python():
    def has_callback(function, *shape):
        return "callback" in jax.jit(function).lower(jnp.ones(shape)).as_text()

    assert not any(has_callback(qr, *shape) for shape in [(3, 3), (40, 10), (4, 8, 3)])
    assert not has_callback(jax.vmap(qr), 4, 8, 3) and has_callback(qr, 50_000, 12)
    assert has_callback(jax.vmap(jax.vmap(qr)), 30, 30, 8, 3) == has_callback(qr, 900, 8, 3)


@pytest.mark.parametrize("rows", [30, 30_000])
@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_types(half, rows):
    a = jnp.asarray(gaussian(rows, 8), half)
    assert_guarantee(np.asarray(a, np.float32), *map(np.asarray, qr(a)))
    assert jax.grad(lambda x: qr(x, "r").sum())(a).dtype == half


@pytest.mark.parametrize(("a", "mode"), [(np.ones(3), "r"), (np.ones((3, 2)), "economic"), ([[1.0]], "r")])
def test_errors_are_jaxs(a, mode):
    with pytest.raises(Exception) as wanted:
        jnp.linalg.qr(a, mode)
    with pytest.raises(wanted.type):
        qr(a, mode)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shape", "mode"), [((7, 3), "reduced"), ((2, 2, 4), "reduced"), ((3, 3), "r")])
def test_derivatives_of_second_order_in_both_modes(shape, mode, dtype):
    check_grads(jax.jit(lambda a: qr(a, mode)), (jnp.asarray(gaussian(*shape, dtype=dtype)),), order=2, eps=1e-6)


@pytest.mark.parametrize("rows", [9, 3000])
def test_vmap_of_grad_and_nan_in_one_member(rows):
    def loss(factor):
        return lambda x: (factor(x).Q ** 4).sum() + (factor(x, "r") ** 2).sum()

    a = jnp.asarray(gaussian(rows, 2, 4, 3)).at[1, 1, 2, 0].set(jnp.nan)
    ours, wanted = (jax.jit(jax.vmap(jax.vmap(jax.grad(loss(f)), 1), 1))(a) for f in (qr, jnp.linalg.qr))
    assert np.allclose(ours, wanted, equal_nan=True) and np.isnan(ours).any(axis=(2, 3)).sum() == 1


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
@pytest.mark.parametrize("function", [mrcqr.qr, mrcqr.svd, mrcqr.Plan.like])
def test_a_tracer_is_pointed_here(transform, function):
    with pytest.raises(mrcqr.InputError, match=r"mrcqr\.jax\.qr"):
        transform(function)(jnp.ones((2, 5, 3)))


class Buffer:
    """As `PyFfiAnyBuffer` in jaxlib is on a GPU."""

    def __init__(self, array, writable):
        self._array = array
        self.__cuda_array_interface__ = {
            **{key: array._interface[key] for key in ("shape", "typestr")},
            "data": (array._interface["data"][0], not writable),
            "version": 2,
        }

    def __dlpack_device__(self):
        return 2, self._array.device.id


def test_on_a_gpu_the_work_goes_on_xlas_stream(request, cupy, gpu):
    a = conditioned(9000, 12, 1e9)
    if request.config.getoption("--gpu"):
        return assert_guarantee(a, *map(np.asarray, qr(jnp.asarray(a))))
    with cupy.cuda.Device(1):
        stream, given, q, r = cupy.cuda.Stream(non_blocking=True), *map(gpu.junk, (a.shape, a.shape, (12, 12)))
        with stream:
            given.set(a)  # still queued
    mrcqr.jax._fill(SimpleNamespace(stream=stream.ptr), (Buffer(r, True), Buffer(q, True)), Buffer(given, False))
    with cupy.cuda.Device(1), stream:
        assert_guarantee(a, gpu.get(q), gpu.get(r))


def test_xlas_flushing_of_subnormal_numbers_spoils_no_call():
    """In a new process, so that our threads start inside XLA's callback."""
    program = """
import jax.numpy as jnp, numpy as np, mrcqr, mrcqr.jax
from tests.support.guarantee import assert_guarantee
a = np.random.default_rng(0).normal(size=(100_000, 8)).astype("f") * np.float32([1, 1e-36] * 4)
assert_guarantee(a, *map(np.asarray, mrcqr.jax.qr(jnp.asarray(a))))
assert_guarantee(a, *mrcqr.qr(a))
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_in_the_place_of_the_whole_module_and_patched_over_the_original(monkeypatch):
    assert mrcqr.jax.solve is jnp.linalg.solve and "norm" in dir(mrcqr.jax)
    monkeypatch.setattr(jnp.linalg, "qr", mrcqr.jax.qr)
    assert jnp.linalg.qr(jnp.ones((5, 2)), "complete").Q.shape == (5, 5)
