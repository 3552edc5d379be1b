import gc
import re

import numpy as np
import pytest

import mrcqr
from mrcqr.base.strided import Matrix
from mrcqr.cuda.kernels.launch import Launcher
from mrcqr.cuda.kernels.module import THREADS
from mrcqr.cuda.runtime import layout
from mrcqr.cuda.steps import entries
from mrcqr.methods import limits
from mrcqr.methods.sketch_policy import SketchPolicy
from mrcqr.options import Options

from ...support.matrices import conditioned, gaussian, hard

pytestmark = pytest.mark.usefixtures("route")

DOUBLE = np.dtype(float)


def needs(m, n, method="mrcqr", **options):
    specs = SketchPolicy(Options(**options), (m, n), DOUBLE, "srtt", layout.lowest_precision(m)).possible(method)

    def qr_bytes(rows, columns):
        assert rows < 2**24 and rows * columns < 2**31, "cuSOLVER would overflow"
        return 8 * rows * min(columns, 128)

    return layout.Needs((m, n), (m, n), DOUBLE, method, specs, 32 * 2**20, qr_bytes, lambda *_: 4096, lambda _: 4096)


@pytest.mark.parametrize("n", [20, 64, 200])
def test_the_workspace_is_about_the_size_of_a_at_the_papers_sizes(n):
    chosen = layout.choose_layout(needs(2**20, n), None)
    assert chosen.sizes["arena"] == 8 * 2**20 * n
    assert chosen.total - chosen.sizes["arena"] <= 64 * 2**20


@pytest.mark.thorough
def test_the_fallback_costs_a_plan_no_memory(gpu, route, monkeypatch):
    a = conditioned(40_000, 32, 1e6)
    monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    with gpu.plan(a.shape, sketch="sparse") as plan:
        sizes = plan._engine.backend.work.layout.sizes
        assert (
            sizes["arena"] == (a.nbytes if route == "vendor" else 2**23)
            and plan.workspace_bytes - sizes["blas"] < 2 * a.nbytes
        )
        assert gpu.check(a, plan.factor(gpu.put(a))).method == "tsqr"


def test_the_ffts_live_in_the_space_of_the_preconditioned_matrix(gpu):
    with gpu.plan((2**16, 64), method="mrcqr") as plan:
        work = plan._engine.backend.work
        assert work.layout.sizes["arena"] == 8 * 2**16 * 64
        assert {precision for precision, _ in work.transforms} == {"half", "double"}
        assert all(fft.input == work.at["arena"] for fft in work.transforms.values())


@pytest.mark.parametrize("method", ["mrcqr", "householder", "tsqr"])
@pytest.mark.parametrize("shape", [(2**24 + 1, 4), (2**23, 256), (2**26 + 3, 100), (2**32 + 5, 2)])
def test_sizes_beyond_32_bits_go_by_blocks(shape, method):
    chosen = layout.choose_layout(needs(*shape, method), None)
    assert chosen.tree.blocks > 1 and chosen.sizes["arena"] == 8 * shape[0] * shape[1]


def test_what_no_blocks_can_split_is_refused():
    with pytest.raises(mrcqr.InputError, match="too square"):
        layout.choose_layout(needs(50_000, 50_000, "householder"), None)


@pytest.mark.parametrize("row_major", [False, True])
def test_launches_beyond_32_bits(row_major):
    kernels, launches = Launcher(None, None, None), []
    kernels.launch = lambda name, threads, **arguments: launches.append((threads, arguments["a"]))
    a = Matrix.packed(2**40, 2**32 + 5, 40, 8, row_major)
    entries.copy(kernels, a, a._replace(row_major=False))
    entries.column_maxima(kernels, a, 256)
    assert all(threads // THREADS < 2**31 and 2**32 + 5 in arguments for threads, arguments in launches)
    assert a.row_block(2**32, 2**32 + 5).address == 2**40 + 2**32 * 8 * (40 if row_major else 1)


def test_kernel_indices_are_64_bit(machine, cupy, gpu):
    """Columns 2^32 entries apart, in address space that is reserved and barely touched."""
    a = gaussian(300, 2, dtype=np.float32)
    spread = cupy.reserve((300, 2), np.float32, (4, 4 * 2**32))
    spread._view[...] = a
    for options in ({"precision": "half"}, {"sketch": "sparse"}):
        gpu.check(a, mrcqr.qr(spread, method="mrcqr", **options))


def test_fft_lengths():
    assert [layout.fft_length(p, 2**20 + 1, 60) for p in ("half", "single")] == [2**21, 1_049_760]
    assert [layout.lowest_precision(m) for m in (2**20, 2**20 + 1, 10**6)] == ["half", "single", "half"]


@pytest.mark.parametrize(
    ("order", "in_place", "check"), [("C", False, False), ("C", True, True), ("F", False, True), ("F", True, False)]
)
@pytest.mark.parametrize("method", ["mrcqr", "shifted_cholqr3", "householder"])
def test_a_workspace_limit_below_the_size_of_a(gpu, order, method, in_place, check):
    a = np.asarray(conditioned(20_001, 23, 1e11), order=order)
    with gpu.plan(a.shape, method=method, workspace_limit=a.nbytes // 2) as plan:
        assert plan.workspace_bytes <= a.nbytes // 2
        gpu.check(a, plan.factor(gpu.put(a), overwrite_a=in_place, check=check).verify())


@pytest.mark.parametrize("name", ["zero columns", "entries near 1e-300"])
def test_repairs_under_a_limit(gpu, name, monkeypatch):
    assert gpu.factor(hard(name), workspace_limit=1_200_000).method == "mrcqr"
    monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    assert gpu.factor(hard(name), workspace_limit=1_200_000).method == "tsqr"


def test_too_low_a_limit_names_one_that_works(gpu):
    a = conditioned(20_000, 10, 1e5)
    with pytest.raises(mrcqr.InputError, match="needs at least") as refusal:
        gpu.plan(a.shape, method="mrcqr", workspace_limit=1000)
    gpu.factor(a, method="mrcqr", workspace_limit=int(re.search(r"(\d+) bytes", str(refusal.value))[1]))


def test_running_out_of_memory_names_the_bytes_and_leaks_nothing(machine, cupy, gpu, monkeypatch):
    with gpu.plan((9000, 9), method="mrcqr") as plan:
        needed = plan.workspace_bytes
    gc.collect()
    live = machine.live()
    monkeypatch.setattr(cupy, "capacity", needed - 1)
    with pytest.raises(mrcqr.OutOfMemoryError, match=f"workspace of {needed} bytes"):
        gpu.plan((9000, 9), method="mrcqr")
    assert machine.live() == live


@pytest.mark.thorough
def test_a_failure_at_each_call_in_turn_is_reported_and_leaks_nothing(machine, cupy, gpu):
    good, deficient = conditioned(256, 3, 10), gaussian(256, 3) * [1, 0, 1]
    inputs, stream = [gpu.put(good), gpu.put(deficient)], cupy.cuda.Stream()

    def life():
        with gpu.plan((256, 3), method="mrcqr", workspace_limit=2**20) as plan:
            plan.factor(inputs[1])
            plan.factor(inputs[0], stream=stream, check=False).verify()
        mrcqr.qr(good, device="cuda", method="tsqr", workspace_limit=2**20)
        mrcqr.clear_cache()

    def live_when_idle():
        machine.run_all()  # a one-off call's memory is freed in its stream's order
        return machine.live()

    life()
    gc.collect()
    live, start = live_when_idle(), machine.calls()
    life()
    calls = machine.calls() - start
    failed = set()
    for index in range(calls):
        machine.fail_after(index)
        with pytest.raises((mrcqr.BackendError, mrcqr.OutOfMemoryError)):
            life()
        name = machine.failed_call().decode()
        failed.add(name)
        machine.fail_after(-1)
        mrcqr.clear_cache()
        if live_when_idle() != live:
            gc.collect()
        assert (live_when_idle(), machine.take_breaches(), machine.depth()) == (live, "", 1), f"call {index}, {name}"
    assert len(failed) > 40


def test_a_plan_survives_a_failure_at_each_call_of_factor(machine, cupy, gpu, route):
    a = conditioned(256, 3, 10)
    on_device, streams = gpu.put(a), [cupy.cuda.Stream() for _ in range(2)]
    with gpu.plan(a.shape, method="mrcqr") as plan:
        for index in range(1000):
            machine.fail_after(index)
            try:
                plan.factor(on_device, stream=streams[0])
                break
            except (mrcqr.BackendError, mrcqr.OutOfMemoryError):
                machine.fail_after(-1)
            gpu.check(a, plan.factor(on_device, stream=streams[1], check=False).verify())
        machine.fail_after(-1)
    assert (30 if route == "vendor" else 20) < index < 999
