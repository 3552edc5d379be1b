"""Every kernel, from NVRTC's own PTX, with its values, races, bounds and unset registers checked.

With --gpu these are the launches that `scripts/on-gpu sanitize` gives to compute-sanitizer.
"""

import re
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest

import mrcqr

from ...conformance.test_orthogonalize import assert_orthogonalized
from ...support.guarantee import assert_guarantee, assert_same_gram
from ...support.matrices import conditioned, gaussian
from .. import faults
from ..launches import as_model, noting_all

pytestmark = [pytest.mark.ptx, pytest.mark.no_cover]

IN_EVERY_TYPE = pytest.mark.parametrize("dtype", "dfDF")
IN_BOTH_LAYOUTS = pytest.mark.parametrize("order", "CF")


@pytest.fixture(autouse=True)
def only_these_launches(standins, cupy, monkeypatch):
    """The fused kernels' own trial is long under a checker. With no pool, a sanitizer sees where each array ends."""
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    monkeypatch.setattr("mrcqr.cuda.trial.require_passed", lambda *_: None)
    if standins is None:
        with cupy.cuda.using_allocator(None):
            yield
    else:
        yield


def at_an_odd_address(gpu, a):
    """With an odd leading dimension too."""
    larger = np.zeros((len(a) + 3 - len(a) % 2, a.shape[1] + 3 - a.shape[1] % 2), a.dtype, "CF"[a.flags.f_contiguous])
    larger[2 - a.flags.f_contiguous :, 1 + a.flags.f_contiguous :][: len(a), : a.shape[1]] = a
    return gpu.put(larger)[2 - a.flags.f_contiguous :, 1 + a.flags.f_contiguous :][: len(a), : a.shape[1]]


def tall(gpu, dtype, order, n=21, stores_x=False, **options):
    """With a ragged last tile. There are two blocks, so each takes several."""
    from mrcqr.cuda.choice import for_sweeps
    from mrcqr.engine.routes import _route

    rows = max(5 * n + 3, 909 if n > 16 else 1165)
    a = np.asarray(conditioned(rows, n, 1e3, np.dtype(dtype)), order=order)
    options = options or {"method": "mrcqr", "sketch": "rows", "sketch_size": min(8 * n, len(a))}
    with (
        mock.patch("mrcqr.cuda.choice.for_sweeps", lambda *given: for_sweeps(*given[:3], recomputes=not stores_x)),
        mock.patch("mrcqr.cuda.kernels.launch.Launcher.sweep_blocks", return_value=2),
    ):
        _route.cache_clear()
        try:
            on_device = at_an_odd_address(gpu, a) if n % 2 else gpu.put(a)
            with mrcqr.Plan.like(on_device, kernels="fused", **options) as plan:
                assert gpu.check(a, plan.factor(on_device, overwrite_a=order == "F")).kernels == "fused"
        finally:
            _route.cache_clear()


def tall_with_x_stored(gpu, dtype, order):
    tall(gpu, dtype, order, stores_x=True)


def tall_with_two_solves(gpu, dtype, order):
    tall(gpu, dtype, order, n=22, method="shifted_cholqr3")


def tall_by_default(gpu, dtype, order):
    tall(gpu, dtype, order, method="auto")


def a_stack(gpu, dtype, order):
    a = gaussian(3, 70, 9, dtype=np.dtype(dtype))
    given = gpu.put(a) if order == "C" else gpu.put(np.asfortranarray(a))
    result = mrcqr.qr(given, kernels="fused")
    for member in zip(a, *map(gpu.get, result), strict=True):
        assert_guarantee(*member)
    assert result.report.condition == pytest.approx(np.linalg.cond(a).max(), rel=0.2)


def an_iterated_stack(gpu, dtype, order):
    """With several squares and chunks, by one block or several; and wide, for R alone."""
    from mrcqr.engine.routes import _route

    _route.cache_clear()
    with mock.patch("mrcqr.cuda.choice.fits_in_shared", return_value=False):
        for shape in ((2, 530, 37), (2, 5, 9)):
            a = gaussian(*shape, dtype=np.dtype(dtype))
            a[1, :, 2] = a[1, :, 0]
            given = gpu.put(a) if order == "C" else gpu.put(np.asfortranarray(a))
            assert_same_gram(a[1], gpu.get(mrcqr.qr(given, "r", kernels="fused"))[1])
            for member in zip(a, *map(gpu.get, mrcqr.qr(given, kernels="fused", overwrite_a=True)), strict=True):
                assert_guarantee(*member)
    _route.cache_clear()


def a_krylov_step(gpu, dtype, order):
    basis = np.asarray(np.linalg.qr(gaussian(365, 12, dtype=np.dtype(dtype), seed=1))[0], order=order)
    for n in (2, 5):
        block = np.asarray(gaussian(365, n, dtype=np.dtype(dtype)) + 200 * basis[:, :n], order=order)
        result = mrcqr.orthogonalize(gpu.put(block), gpu.put(basis), kernels="fused")
        assert_orthogonalized(block, basis, *map(gpu.get, result))


# The kernels that have no trial of their own, and the Krylov step's once more.
CALLS = {
    tall: "sketch_gram sketch_cholesky cholesky inverses solve_gram solve_multiply",
    tall_with_x_stored: "substitute",
    tall_with_two_solves: "solve_gram solve_multiply",
    tall_by_default: "cholesky inverses",
    a_stack: "flag_unusual factor_batched worst_condition",
    an_iterated_stack: " ".join(
        f"iteration_{x}" for x in ("scan", "sweep", "cholesky", "condition", "rest", "summary")
    ),
    a_krylov_step: "project pythagoras audit_loss",
}
ON_TENSOR_CORES = {"substitute": "tensor_substitute", "solve_gram": "tensor_gram", "solve_multiply": "tensor_multiply"}


def test_no_kernel_lacks_a_test_here():
    from mrcqr.cuda.kernel_trials import TRIALS
    from mrcqr.cuda.kernels.module import declarations

    assert {*TRIALS, *" ".join(CALLS.values()).split(), *ON_TENSOR_CORES.values()} == set(declarations())


@IN_BOTH_LAYOUTS
@IN_EVERY_TYPE
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_a_whole_call(gpu, family, call, dtype, order):
    from mrcqr.cuda.choice import tensor_shape
    from mrcqr.cuda.vendor.driver import traits_of

    with noting_all(by_name=False) as calls:
        call(gpu, dtype, order)
    wanted = set(CALLS[call].split())
    if tensor_shape(traits_of(0)):
        renamed = ON_TENSOR_CORES | ({"project": "tensor_project"} if dtype == "d" else {})
        wanted = {renamed.get(name, name) for name in wanted}
    elif dtype in "DF":
        wanted -= {"solve_gram", "solve_multiply"}
    assert wanted <= {launch.function.module.name for launch in calls if hasattr(launch, "function")}


@IN_EVERY_TYPE
def test_each_other_kernel_by_its_own_trial_in_both_layouts(standins, cupy, dtype):
    from mrcqr.cuda import kernel_trials
    from mrcqr.cuda.backend import join
    from mrcqr.cuda.choice import tensor_shape
    from mrcqr.cuda.kernel_trials import TRIALS
    from mrcqr.cuda.kernels.build import compile_all
    from mrcqr.cuda.kernels.module import Module
    from mrcqr.cuda.kernels.variants import TensorVariant

    modules = [Module(name, np.dtype(dtype)) for name in TRIALS if name != "tensor_project"]
    with faults.untried():
        device = join("cuda")
        if dtype == "d" and (mma := tensor_shape(device.context.traits)):
            modules += [Module("tensor_project", np.dtype(dtype), TensorVariant(width, mma)) for width in (8, 16)]
        compile_all(modules, device.context.traits.architecture)
        with device.context.current():
            for module in modules:
                device.function(module)
        device.leave()
        assert {module for _, module in kernel_trials._passed} == set(modules)
    assert standins is None or {module.symbol for module in modules} <= set(standins.take_launched().decode().split())


@pytest.mark.parametrize(("dtype", "n"), [("d", 7), ("d", 47), ("d", 63), ("f", 63), ("f", 127), ("D", 7), ("F", 15)])
@pytest.mark.parametrize("family", ["tiles"], indirect=True)
@pytest.mark.thorough
def test_each_kind_of_build_on_tiles(gpu, family, dtype, n):
    tall(gpu, dtype, "CF"[n % 4 // 3], n)
    if n <= 64:
        tall(gpu, dtype, "FC"[n % 4 // 3], n, stores_x=True)


# One for each arrangement of the warps, of their teams and of the blocks that share rows.
@pytest.mark.parametrize(
    ("dtype", "n"),
    [*(("d", n) for n in (7, 15, 33, 47, 63, 97, 151, 153, 199, 255)), ("f", 63), ("D", 63), ("F", 101)],
)
@pytest.mark.thorough
def test_each_kind_of_build_on_tensor_cores(standins, gpu, dtype, n):
    with as_model(standins, "H100 PCIe") if standins else nullcontext():
        tall(gpu, dtype, "CF"[n % 8 // 7], n)


@pytest.mark.parametrize(("model", "n"), [("A100 80GB", 129), ("RTX 4090", 47)])
@pytest.mark.thorough
def test_other_tensor_cores_and_less_shared_memory(machine, gpu, model, n):
    with as_model(machine, model):
        tall(gpu, "d", "F", n)


def test_no_number_is_written_with_nested_braces():
    from mrcqr.cuda.kernels.module import declarations, text_of

    assert not [name for name, declared in declarations().items() if "{{" in text_of(declared.files)]


@pytest.mark.parametrize("dtype", "DF")
def test_the_imaginary_part_that_nvrtc_leaves_unset_is_found(machine, gpu, dtype):
    """With it, `orthogonalize` would return a wrong R beside a right Q. This holds while NVRTC has that fault."""
    from mrcqr.cuda.vendor import nvrtc

    fault = "real_number<REAL>(i == k + j)", "Scalar{{REAL(i == k + j)}}"
    if nvrtc.version() > (13, 5):
        fault = fault[0], "[&] { Scalar unset; unset.part[0] = i == k + j; return unset; }()"
    with faults.planted(*fault), pytest.raises(mrcqr.BackendError, match="kernel pythagoras gives a wrong answer"):
        a_krylov_step(gpu, dtype, "C")
    assert "a register is used before it is set" in machine.take_breaches()


@pytest.mark.parametrize(
    ("kernel", "sound", "faulty", "finding"),
    [
        ("solve_gram", 'asm volatile("barrier.sync 0;" ::: "memory");', "", "race|before it is written"),
        ("solve_multiply", "await_copies();\n    __syncwarp();", "await_copies();", "race"),
        ("solve_multiply", "await_copies();\n    __syncwarp();", "__syncwarp();", "not been waited for"),
        ("tensor_gram", "block_barrier();\n            put_in_tile", "put_in_tile", "race|barrier"),
        ("tensor_multiply", "triangular);\n    __syncthreads();", "triangular);", "race|before it is written"),
        ("cholesky", "turn % 2 * 32 * CHUNKS", "0", "race"),
        ("sample_rows", "sample(at.lane, at.column) =", "sample(at.lane, at.column / 9) =", "race"),
        ("sample_rows", "i < a.rows ? a.get(i,", "i < a.rows ? a.get(i + (1LL << 44),", "out of bounds"),
        (
            "copy_triangle",
            "a(i, j));\n        if (ph",
            "*(Scalar *)((char *)&a(i, j) + 4));\n        if (ph",
            "misaligned",
        ),
        (
            "judge",
            "const int task = blockIdx.x,",
            "if (threadIdx.x % 2) __syncwarp(); const int task = blockIdx.x,",
            "different barriers",
        ),
    ],
)
def test_the_checker_finds_a_planted_fault(machine, gpu, monkeypatch, kernel, sound, faulty, finding):
    if kernel in ON_TENSOR_CORES:
        monkeypatch.setattr("mrcqr.cuda.choice.tensor_shape", lambda _: 0)
    with faults.planted(sound, faulty, kernel), pytest.raises((AssertionError, mrcqr.MrcqrError)):
        tall(gpu, "d", "C", n=7)
        assert not machine.breaches()
    assert re.search(rf"{kernel}_.*({finding})", machine.take_breaches())
