"""The backends that the conformance suite runs on."""

import importlib.util
import math
import os
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import ThreadpoolController

import mrcqr
from mrcqr.cpu.runtime.compiled import vector_bits
from mrcqr.engine.routes import _route

from .support import selection
from .support.guarantee import assert_guarantee
from .support.matrices import M

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


class Device:
    """Moves test data to a backend and back."""

    def __init__(self, name, put, get, is_emulated=False, adds_in_order=True):
        self.name, self.put, self.get, self.is_emulated = name, put, get, is_emulated
        self.adds_in_order = adds_in_order  # as our kernels and the stand-in GEMM do; a real BLAS may be kinder
        self.rows = M // 4 if is_emulated else M  # for the large tables of hard matrices; emulation is slow
        # Without the compiled code, the default leaves matrices to LAPACK up to so many times the height.
        self.stretch = 3 if name == "cpu" and not vector_bits() else 1

    def plan(self, shape, dtype=float, **options):
        return mrcqr.Plan(shape, dtype, device=self.name, **options)

    def junk(self, shape, dtype=float, order="C"):
        return self.put(np.full(shape, np.nan, dtype, order))

    def check(self, a, result):
        assert_guarantee(a, self.get(result.Q), self.get(result.R))
        return result.report

    def factor(self, a, **options):
        """Factor `a`, assert the accuracy guarantee and that the input is untouched, and return the report."""
        on_device = self.put(a)
        report = self.check(a, mrcqr.qr(on_device, **options))
        assert np.array_equal(self.get(on_device), a)
        return report


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the thorough tests, and most crossed cases")
    parser.addoption("--gpu", action="store_true", help="run the CUDA tests on a real device with real CuPy")
    parser.addoption("--real", action="store_true", help="the CUDA builds of PyTorch and JAX are installed")
    parser.addoption("--frameworks", action="store_true", help="also test with the real PyTorch and JAX")
    parser.addoption("--vector-bits", type=int, help="refuse to run unless the CPU's kernels have this width")


def pytest_configure(config):
    if config.getoption("--real"):  # before anything imports PyTorch
        importlib.import_module("tests.standins.real").start(frameworks=True)
    if config.getoption("--vector-bits") not in (None, vector_bits()):
        raise pytest.UsageError(f"the kernels in use have {vector_bits()} bits")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        kept = selection.quick(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]


def pytest_ignore_collect(collection_path, config):
    wanted = config.getoption("--frameworks") or config.getoption("--gpu")
    return True if collection_path.name == "frameworks" and not wanted else None


def _is_also_for_the_real_libraries(metafunc):
    """A test that takes `machine` also looks inside the imitations."""
    fixtures, option = set(metafunc.fixturenames), metafunc.config.getoption
    is_suited = metafunc.definition.get_closest_marker("also_real") and "cupy" in fixtures and "machine" not in fixtures
    return is_suited and not option("--gpu") and (option("--real") or not fixtures & {"torch", "jnp"})


def pytest_generate_tests(metafunc):
    if _is_also_for_the_real_libraries(metafunc):
        metafunc.parametrize("libraries", ["imitated", pytest.param("real", marks=pytest.mark.real)], indirect=True)
    if "device" in metafunc.fixturenames:
        narrowed = metafunc.definition.get_closest_marker("backends")
        backends = narrowed.args if narrowed else ("cpu", "cpu-blas", "cuda")
        routes = [
            route for name in backends for route in (("cuda-fused", "cuda-vendor") if name == "cuda" else (name,))
        ]
        metafunc.parametrize("device", routes, indirect=True)


@pytest.fixture(scope="session")
def blas_threads():
    return ThreadpoolController()


@pytest.fixture(autouse=True)
def quiet_blas(request, blas_threads):
    """Spinning BLAS threads in parallel test processes make the references slow. But a limit on BLAS is one on our own
    pool too, so the tests of the CPU backend have threads, as a user's program does."""
    is_on_the_cpu = (
        getattr(request.node, "callspec", None) and str(request.node.callspec.params.get("device"))[:3] == "cpu"
    )
    folder = request.path.parent.name
    with blas_threads.limit(limits=None if folder == "cpu" else 2 if folder == "conformance" and is_on_the_cpu else 1):
        yield


@pytest.fixture
def libraries(request):
    """Whether CuPy, PyTorch and JAX are "real" or "imitated"."""
    is_real = request.config.getoption("--gpu") or request.node.get_closest_marker("real")
    return "real" if is_real else "imitated"


@pytest.fixture
def standins(request, libraries):
    """The stand-ins' controls, or None on a real GPU. Any breach of a vendor's contract fails the test."""
    if request.config.getoption("--gpu") and "tests.standins.real" not in sys.modules:
        yield None
        return
    if not os.environ.get("CI") and (sys.platform != "linux" or not importlib.util.find_spec("nvmath")):
        pytest.skip("the stand-ins need Linux and the standins extra")
    from .standins import load, real

    if libraries == "real" and not real.IS_POSSIBLE:
        pytest.skip("the real libraries run on the stand-ins only on x86-64")
    if libraries == "real" and (needs := request.node.get_closest_marker("needs_kernels")):
        pytest.skip(f"needs {needs.args[0]}'s own kernels, which come as machine code")
    machine = real.start() if libraries == "real" else load()
    machine.find_races(request.node.get_closest_marker("ptx") is not None)
    yield machine
    machine.fail_after(-1)
    assert not machine.take_breaches()
    assert machine.depth() <= 1 and machine.device() <= 0, "the current device has changed"


@pytest.fixture
def cupy(standins, libraries, monkeypatch):
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    cupy = importlib.import_module("cupy" if libraries == "real" else "tests.standins.fake_cupy")
    monkeypatch.setattr("mrcqr.cuda.interop.cupy.cupy", cupy)
    yield cupy
    cupy.cuda.Stream.null.use()


@pytest.fixture
def machine(request, standins, cupy):
    if request.config.getoption("--gpu"):
        pytest.skip("needs the stand-ins' controls")
    return standins


@pytest.fixture
def meter(standins, libraries, cupy, monkeypatch):
    """Counts waits, allocations and handles. The stand-ins' own counters also see those inside the libraries."""
    from .cuda.meter import Meter

    return Meter(monkeypatch) if libraries == "real" else standins


def _real_framework(request, name):
    if not (request.config.getoption("--gpu") or request.config.getoption("--real")):
        pytest.skip(f"needs the CUDA build of {name}; scripts/test --real installs it")
    return importlib.import_module(name)


@pytest.fixture
def torch(request, libraries, cupy, monkeypatch):
    if libraries == "real":
        return _real_framework(request, "torch")
    from .standins import fake_torch

    monkeypatch.setitem(sys.modules, "torch", fake_torch)
    monkeypatch.setattr(fake_torch, "has_started", False)
    return fake_torch


@pytest.fixture
def jnp(request, libraries, cupy):
    if libraries == "real":
        _real_framework(request, "jax").config.update("jax_enable_x64", True)
        yield importlib.import_module("jax.numpy")
        return
    from .standins import fake_jax

    with cupy.pooling():
        yield fake_jax
        fake_jax.forget()


@pytest.fixture
def gpu(standins, cupy):
    """Its `put` waits, as a test may go on to use the array on a stream that does not wait for the current one."""
    return Device("cuda", partial(cupy.asarray, blocking=True), cupy.asnumpy, is_emulated=standins is not None)


@pytest.fixture(params=["fused", "vendor"])
def route(request, monkeypatch):
    monkeypatch.setenv("MRCQR_KERNELS", request.param)
    return request.param


@pytest.fixture(params=["tensor cores", "tiles"])
def family(request, cupy, monkeypatch):
    """Of the sweep kernels. Those on tiles serve GPUs with slow FP64, but any GPU can run them."""
    if request.param == "tiles":
        monkeypatch.setattr("mrcqr.cuda.choice.tensor_shape", lambda _: 0)
    _route.cache_clear()
    yield request.param
    _route.cache_clear()


@pytest.fixture
def sums_in_the_working_type(request, device, monkeypatch):
    """The tensor cores sum single precision in double, so for that the other family of sweeps runs."""
    parameters = request.node.callspec.params
    if device.name == "cuda" and np.dtype(parameters["dtype"]).char in "fF":
        monkeypatch.setattr("mrcqr.cuda.choice.tensor_shape", lambda _: 0)
    _route.cache_clear()
    yield
    _route.cache_clear()


@pytest.fixture
def no_iteration(monkeypatch):
    """The CPU takes a matrix of middle size as it takes a tall one, which would be slow to test."""
    monkeypatch.setattr("mrcqr.engine.routes._LEAST_ITERATED_ROWS", math.inf)
    _route.cache_clear()
    yield
    _route.cache_clear()


@pytest.fixture
def device(request, monkeypatch):
    if request.param.startswith("cuda"):
        monkeypatch.setenv("MRCQR_KERNELS", request.param.removeprefix("cuda-"))
        gpu = request.getfixturevalue("gpu")
        gpu.adds_in_order = request.param == "cuda-fused" or gpu.is_emulated
        return gpu
    if request.param == "cpu-avx2":
        if vector_bits() <= 256:
            pytest.skip("the plain cpu run covers this")
        monkeypatch.setenv("MRCQR_SIMD", "256")
    if request.param == "cpu-blas":
        monkeypatch.setenv("MRCQR_SIMD", "0")
    return Device("cpu", lambda a: np.array(a, order="K"), np.asarray, adds_in_order=vector_bits() > 0)
