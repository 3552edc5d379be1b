"""Our own kernels never cost a user the result, and the trial sees what can go wrong in them."""

import numpy as np
import pytest

import mrcqr

from ..support.matrices import conditioned, gaussian
from . import faults

A = conditioned(3000, 7, 1e8)
FUSED = ["tensor_gram", "tensor_multiply", "sketch_gram", "sketch_cholesky", "cholesky", "inverses", "factor_batched"]


@pytest.fixture(autouse=True)
def untried(cupy, monkeypatch):
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    with faults.untried():
        yield


def spoil(monkeypatch, kernel, stage):
    from mrcqr.cuda.kernels import build, launch, module
    from mrcqr.cuda.vendor import driver

    def refuse(call, status):
        driver.fail(getattr(driver.cu, call), getattr(driver.cu.CUresult, f"CUDA_ERROR_{status}"))

    if stage == "compile":
        source = module.Module.source.fget
        broken = property(lambda self: source(self) + ("#error not with this toolkit\n" if self.name == kernel else ""))
        monkeypatch.setattr(module.Module, "source", broken)
        monkeypatch.setattr(build, "_outcomes", {})
        return "not with this toolkit"
    if stage == "load":
        load = build.load
        monkeypatch.setattr(
            build,
            "load",
            lambda x, *rest: refuse("cuModuleLoadData", "INVALID_IMAGE") if x.name == kernel else load(x, *rest),
        )
        return "INVALID_IMAGE"
    enqueue = launch.Launch.__call__
    instead = {"launch": lambda: refuse("cuLaunchKernel", "LAUNCH_OUT_OF_RESOURCES"), "run": lambda: None}[stage]
    monkeypatch.setattr(
        launch.Launch, "__call__", lambda self: instead() if self.function.module.name == kernel else enqueue(self)
    )
    return "OUT_OF_RESOURCES" if stage == "launch" else "differs from the host's"


@pytest.mark.parametrize("stage", ["compile", "load", "launch", "run"])
@pytest.mark.parametrize(
    ("kernel", "a"),
    [
        *((kernel, A) for kernel in FUSED),
        ("tensor_substitute", conditioned(1000, 77, 1e8, np.dtype(complex))),
        *((kernel, gaussian(3, 9, 2)) for kernel in ("factor_batched", "flag_unusual", "worst_condition")),
        *(
            (f"iteration_{x}", gaussian(2, 7000, 3))
            for x in ("scan", "sweep", "cholesky", "condition", "rest", "summary")
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_kernel_that_fails_gives_one_warning_and_the_vendors_route(gpu, monkeypatch, kernel, a, stage):
    cause = spoil(monkeypatch, kernel, stage)
    if stage != "run":
        with pytest.raises(mrcqr.BackendError, match=cause):
            mrcqr.qr(gpu.put(a), kernels="fused")
    with pytest.warns(RuntimeWarning, match=f"(?s)vendor route.*{cause}") as said:
        results = [mrcqr.qr(gpu.put(a)) for _ in range(2)]
    assert len(said) == 1 and {result.report.kernels for result in results} == {"vendor"}
    assert np.allclose(gpu.get(results[0].Q) @ gpu.get(results[0].R), a)
    if stage != "run":
        with pytest.raises(mrcqr.BackendError, match=cause):
            mrcqr.Plan.like(gpu.put(a), kernels="fused")


def test_a_wrong_result_gives_way_even_if_the_kernels_were_asked_for(gpu, monkeypatch):
    spoil(monkeypatch, "tensor_gram", "run")
    with pytest.warns(RuntimeWarning, match="differs from the host's"):
        assert gpu.factor(A, kernels="fused").kernels == "vendor"


def test_a_module_that_no_longer_loads_after_its_trial(gpu, monkeypatch):
    assert gpu.factor(A).kernels == "fused"
    mrcqr.clear_cache()
    with pytest.warns(RuntimeWarning, match=spoil(monkeypatch, "cholesky", "load")):
        assert gpu.factor(A).kernels == "vendor"


def test_a_fault_of_both_routes_is_not_blamed_on_the_kernels(gpu, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(mrcqr.BackendError, match="unset it"):
        patch.setenv("NVIDIA_TF32_OVERRIDE", "1")
        gpu.plan(A.shape, np.float32)
    assert gpu.factor(A.astype(np.float32)).kernels == "fused"


def test_a_slightly_wrong_kernel_is_caught_too(gpu, monkeypatch):
    from mrcqr.cuda.steps.triangles import DeviceSteps

    invert = DeviceSteps.invert

    def off(self, triangle):
        inverse = invert(self, triangle)
        return self.send(self.fetch(inverse) * (1 + 1e-12)) if self._work.fused.solver else inverse

    monkeypatch.setattr(DeviceSteps, "invert", off)
    with pytest.warns(RuntimeWarning, match="Q differs from the host's"):
        assert gpu.factor(A, method="mrcqr").kernels == "vendor"


@pytest.mark.parametrize(
    ("family", "fault"),
    [*(("tensor cores", name) for name in faults.ON_TENSOR_CORES), *(("tiles", name) for name in faults.ON_TILES)],
    indirect=["family"],
)
def test_a_fault_planted_in_the_kernels_source_is_caught(machine, gpu, family, fault):
    texts = (faults.ON_TILES if family == "tiles" else faults.ON_TENSOR_CORES)[fault]
    with faults.planted(*texts), pytest.warns(RuntimeWarning, match="differs from the host's"):
        assert gpu.factor(A).kernels == "vendor"
    assert all("in flight at the end" in breach for breach in machine.take_breaches().splitlines())


@pytest.mark.parametrize("fault", faults.IN_THE_ITERATION)
def test_a_fault_planted_in_iterated_cholesky_qr_is_caught(machine, gpu, fault):
    with faults.planted(*faults.IN_THE_ITERATION[fault]), pytest.warns(RuntimeWarning, match="differs from the host's"):
        assert mrcqr.qr(gpu.put(gaussian(2, 600, 40))).report.kernels == "vendor"


def test_a_pass_in_double_that_is_only_in_single_is_caught(gpu):
    fault = "if (sizeof(REAL) == 4 && factor.itemsize == sizeof(Wide))", "if (false)"
    with faults.planted(*fault), pytest.warns(RuntimeWarning, match="Q in double precision differs"):
        assert gpu.factor(A.astype(np.float32)).kernels == "vendor"


def test_sound_kernels_pass_with_room_to_spare_on_every_small_stack(gpu, monkeypatch):
    from mrcqr.cuda import trial

    monkeypatch.setattr(trial, "ESTIMATES", trial.ESTIMATES / 2)
    for m in (1, 2, 3, 5, 8, 9, 10, 23, 40):
        for n in range(1, 10):
            trial._passed.clear()
            gpu.plan((3, m, n), kernels="fused").close()
            assert len(trial._passed) == 1


JOBS = {
    "qr": lambda a, kernels: mrcqr.qr(a, kernels=kernels),
    "an FFT, unchecked": lambda a, kernels: mrcqr.qr(a, precision="half", check=False, kernels=kernels),
    "a repair": lambda a, kernels: mrcqr.qr(a[:, 1:], kernels=kernels, sketch="sparse"),
    "a tree": lambda a, kernels: mrcqr.qr(a, method="tsqr", kernels=kernels),
    "a stack": lambda a, kernels: mrcqr.svd(a[None, :30], kernels=kernels),
    "a Krylov step": lambda a, kernels: mrcqr.orthogonalize(a[:, :2], mrcqr.qr(a[:, 2:5]).Q, kernels=kernels),
}


@pytest.mark.parametrize("kernels", ["fused", "vendor"])
@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("job", JOBS)
def test_every_kernel_that_a_call_launches_has_been_tried_before(gpu, monkeypatch, job, dtype, kernels):
    from mrcqr.cuda import kernel_trials, trial
    from mrcqr.cuda.kernels.launch import Launch

    tried, untried, depth, launch = set(), set(), [], Launch.__call__

    def during_a_trial(findings, dtype, judge=trial.require_right):
        depth.append(None)
        judge(findings, dtype)
        depth.pop()

    def noted(self):
        (tried if depth else untried).update({self.function.module} - tried)
        launch(self)

    monkeypatch.setattr(Launch, "__call__", noted)
    for module in (trial, kernel_trials):
        monkeypatch.setattr(module, "require_right", during_a_trial)
    JOBS[job](gpu.put(gaussian(900, 7, dtype=np.dtype(dtype)) * (np.arange(7) < 6).astype(dtype)), kernels)
    assert tried and not untried


@pytest.mark.parametrize(
    ("kernel", "sound", "faulty"),
    [
        ("copy_triangle", "Wide x = {};", "Wide x = real_number<double>(1e-9);"),
        (
            "copy_triangle",
            "if (!at.used) return;\n    const i64 i",
            "if (!at.used) { out(0, out.columns) = {}; return; }\n    const i64 i",
        ),
        ("sample_rows", "weight * (scales", "(scales"),
    ],
)
@pytest.mark.filterwarnings("ignore:mrcqr's own kernels failed")
def test_a_wrong_kernel_that_both_routes_need_is_an_error_before_anything_is_written(gpu, kernel, sound, faulty):
    out = gpu.junk(A.shape), gpu.junk((7, 7))
    with (
        faults.planted(sound, faulty, kernel),
        pytest.raises(mrcqr.BackendError, match=f"kernel {kernel} gives a wrong answer"),
    ):
        mrcqr.qr(gpu.put(A), out=out, method="mrcqr", sketch="rows")
    assert all(np.isnan(gpu.get(x)).all() for x in out)


def test_only_the_first_plan_makes_the_trial(meter, gpu):
    waits = []
    for _ in range(2):
        before = meter.waits()
        plan = gpu.plan(A.shape)
        waits.append(meter.waits() - before)
        plan.close()
    assert waits[0] > 0 == waits[1]
