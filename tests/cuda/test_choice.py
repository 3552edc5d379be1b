"""Which route runs: the option, the device, the first plan's trial, and tuning."""

import pickle

import numpy as np
import pytest

import mrcqr

from ..support.matrices import conditioned, gaussian
from ..support.routes import route_of
from .launches import as_model, names, noting

A = conditioned(3000, 20, 1e8)
SAMPLED = {"method": "mrcqr", "sketch": "rows"}


@pytest.fixture(autouse=True)
def no_override(monkeypatch):
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)


def test_the_report_says_which_ran(gpu, monkeypatch):
    def ran(a=A, **options):
        return pickle.loads(pickle.dumps(mrcqr.qr(gpu.put(a), **options).report)).kernels

    assert [ran(method="mrcqr", kernels=x) for x in ("auto", "vendor", "fused")] == ["fused", "vendor", "fused"]
    assert ran(method="mrcqr", check=False) == ran(gaussian(3, 9, 2)) == "fused"
    assert ran(method="householder", kernels="fused") == ran(gaussian(3, 9, 2), kernels="vendor") == "vendor"
    assert mrcqr.pivoted_qr(gpu.put(A), method="mrcqr").report.kernels == "fused"
    assert mrcqr.qr(A).report.kernels is None
    monkeypatch.setenv("MRCQR_KERNELS", "vendor")
    assert (ran(method="mrcqr"), ran(method="mrcqr", kernels="fused")) == ("vendor", "fused")
    monkeypatch.setenv("MRCQR_KERNELS", "fuzed")
    with pytest.raises(mrcqr.InputError, match=r"MRCQR_KERNELS 'fuzed' .did you mean 'fused'"):
        ran()


def test_refusals():
    with pytest.raises(mrcqr.InputError, match="unknown kernels 'ours'"):
        mrcqr.qr(A, kernels="ours")
    with pytest.raises(mrcqr.InputError, match="this work is on the CPU"):
        mrcqr.qr(A, kernels="fused")
    with pytest.raises(mrcqr.InputTypeError, match="unknown option 'tune'"):
        mrcqr.qr(A, tune=True)
    mrcqr.Plan(A.shape, tune=True).close()


def test_the_vendors_route_uses_no_fused_kernel(gpu):
    with gpu.plan(A.shape, kernels="vendor", **SAMPLED) as plan, noting(plan) as calls:
        plan.factor(gpu.put(A))
    assert {"dgeqrf", "dtrsm_64", "dpotrf"} <= set(names(calls))
    assert {call.function.module.declaration.is_fused for call in calls if hasattr(call, "function")} == {False}


@pytest.mark.parametrize(
    ("model", "dtype", "n", "options", "sweeps"),
    [
        ("H100 PCIe", "d", 20, {}, "solve_gram solve_multiply"),
        ("RTX 4090", "d", 20, {}, "substitute solve_gram solve_multiply"),  # solved once, and stored
        ("RTX 4090", "d", 20, {"mode": "r"}, "solve_gram"),
        ("RTX 4090", "f", 20, {}, "solve_gram solve_multiply"),
        ("T4", "d", 20, {}, ""),
        ("T4", "d", 64, {"kernels": "fused"}, "substitute substitute"),  # two blocks, in 64 KB
    ],
)
def test_auto_goes_by_the_device(machine, gpu, model, dtype, n, options, sweeps):
    a = conditioned(1500, n, 1e4, np.dtype(dtype))
    with as_model(machine, model), gpu.plan(a.shape, dtype, **SAMPLED, **options) as plan, noting(plan) as calls:
        result = plan.factor(gpu.put(a))
        assert [name for name in names(calls) if name.startswith(("sub", "solve"))] == sweeps.split()
        if result.Q is not None:
            gpu.check(a, result)


def test_a_limit_that_only_the_vendors_route_meets(gpu):
    a = conditioned(2**13, 36, 1e5)
    with pytest.raises(mrcqr.InputError, match="needs at least") as refusal:
        gpu.plan(a.shape, kernels="vendor", workspace_limit=1)
    least = int(str(refusal.value).split()[-2])
    with pytest.raises(mrcqr.InputError, match="needs at least"):
        gpu.plan(a.shape, kernels="fused", workspace_limit=least)
    assert gpu.factor(a, workspace_limit=least).kernels == "vendor"


@pytest.mark.parametrize(
    ("shape", "options", "wanted"),
    [
        ((15_000, 16), {}, "fused"),
        ((10**6, 2), {}, "fused"),
        ((100, 8), {}, "fused"),
        ((95, 8), {}, "householder"),  # squarish
        ((9, 1000, 8), {}, "householder"),  # all members at once
        ((2, 40_000, 8), {}, "fused"),
        ((2**13, 16), {"kernels": "vendor"}, "householder"),
        ((15_000, 16), {"kernels": "vendor"}, "vendor"),
        ((10**6, 2), {"kernels": "vendor"}, "vendor"),
    ],
)
def test_the_gpu_has_a_crossover_of_its_own(gpu, shape, options, wanted):
    route = route_of("Plan", *shape, device="cuda", **options)
    assert (route.method if route.method != "auto" else "fused" if route.fused else "vendor") == wanted


@pytest.mark.parametrize(("winner", "sweeps"), [(0, 0), (1, 2), (2, 3)])
def test_tuning_keeps_the_fastest(gpu, monkeypatch, winner, sweeps):
    from mrcqr.engine import tuning

    timed, measure = [], tuning._milliseconds

    def rigged(*arguments):
        timed.append(measure(*arguments))
        return 1 if len(timed) - 1 == winner else 2

    monkeypatch.setattr(tuning, "_milliseconds", rigged)
    a = gpu.put(np.asfortranarray(A))
    with mrcqr.Plan.like(a, tune=True, **SAMPLED) as plan, noting(plan) as calls:
        assert gpu.check(A, plan.factor(a)).kernels == ("fused" if winner else "vendor")
    assert len(timed) == 3 and min(timed) > 0
    assert sum(name.startswith(("sub", "solve")) for name in names(calls)) == sweeps


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 30, 4), {}),
        ((0, 4), {}),
        ((50, 4), {}),
        (A.shape, {"mode": "r", **SAMPLED}),
        (A.shape, {"kernels": "vendor"}),
    ],
)
def test_tuning_any_plan_leaves_nothing_behind(machine, gpu, shape, options):
    def life():
        with gpu.plan(shape, tune=True, **options) as plan:
            a = gaussian(*shape)
            assert np.allclose(abs(plan.factor(a).R), abs(np.linalg.qr(a, "r")))
        mrcqr.clear_cache()
        return machine.live()

    assert life() == life()


@pytest.mark.parametrize(("shape", "limit"), [((10**6, 2), 2**18), ((15_000, 16), 420_000), ((200, 5), 50_000)])
def test_a_small_workspace_limit_is_still_met(machine, gpu, shape, limit):
    with gpu.plan(shape, workspace_limit=limit) as plan:
        assert plan.workspace_bytes <= limit
    assert route_of("Plan", *shape, device="cuda", workspace_limit=limit).method == "householder"
