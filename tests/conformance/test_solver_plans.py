"""`lstsq`, `svd` and `pivoted_qr` with a plan."""

import numpy as np
import pytest

import mrcqr

from ..support.matrices import conditioned, gaussian, of_rank

SOLVERS = {
    "lstsq": lambda a, b, **options: mrcqr.lstsq(a, b, **options),
    "ridge": lambda a, b, **options: mrcqr.lstsq(a, b, ridge=0.1, **options),
    "svd": lambda a, _, **options: mrcqr.svd(a, **options),
    "singular values": lambda a, _, **options: [mrcqr.svd(a, compute_uv=False, **options)],
    "pivoted_qr": lambda a, _, **options: mrcqr.pivoted_qr(a, **options),
    "pivots": lambda a, _, **options: mrcqr.pivoted_qr(a, mode="r", **options),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("shape", [(30, 4), (4, 9), (5, 40, 3), (2, 3000, 8), (11_000, 8)], ids=str)
@pytest.mark.parametrize("options", [{}, {"method": "mrcqr", "sketch": "sparse", "seed": 5}], ids=["auto", "named"])
def test_it_gives_the_bits_of_a_one_off_call_with_the_plans_options(device, name, shape, options):
    a = device.put(gaussian(*shape) * np.logspace(0, -4, shape[-1]) @ gaussian(shape[-1], shape[-1], seed=1))
    b = device.put(gaussian(*shape[:-1], 2, seed=2))
    with mrcqr.Plan.like(a, **options) as plan:
        found = SOLVERS[name](a, b, plan=plan)
    for ours, wanted in zip(found, SOLVERS[name](a, b, **options), strict=True):
        assert np.array_equal(*(x if type(x) is int else device.get(x) for x in (ours, wanted)), equal_nan=True)


def test_one_plan_serves_them_all_and_makes_nothing_anew(device, monkeypatch):
    a, b = conditioned(11_000, 8, 1e5), device.put(gaussian(11_000))
    with device.plan(a.shape) as plan:
        for matrix in (a, of_rank(11_000, 8, 5)):
            x, _, rank, s = mrcqr.lstsq(device.put(matrix), b, plan=plan)
            assert np.allclose(device.get(x), np.linalg.lstsq(matrix, device.get(b), 1e-10)[0])
            assert np.allclose(device.get(mrcqr.svd(device.put(matrix), plan=plan).S), device.get(s))
            assert mrcqr.pivoted_qr(device.put(matrix), plan=plan).report.rank == rank
            device.check(matrix, plan.factor(device.put(matrix)))
            monkeypatch.setattr("mrcqr.engine.engine.Engine.__init__", None)


def test_any_number_of_right_hand_sides_keeps_a_bounded_workspace(device):
    a, sizes = device.put(gaussian(3000, 3)), []
    with mrcqr.Plan.like(a) as plan:
        for k in range(8, 0, -1):
            assert np.allclose(device.get(mrcqr.lstsq(a, device.put(device.get(a)[:, [0] * k]), plan=plan)[0])[0], 1)
            sizes.append(plan.workspace_bytes)
    assert max(sizes) == sizes[3] and plan.workspace_bytes == 0


@pytest.mark.parametrize("name", SOLVERS)
def test_it_works_in_the_plans_type_and_refuses_what_does_not_fit(device, name):
    a, b = (device.put(gaussian(*shape, dtype=np.float32)) for shape in ((50, 3), (50,)))
    with device.plan((50, 3)) as plan:
        assert next(iter(SOLVERS[name](a, b, plan=plan))).dtype == np.float64
        for arguments, options, match in [
            ((a[:40], b[:40]), {}, r"plan is for a matrix of \(50, 3\)"),
            ((device.put(gaussian(50, 3, dtype=complex)), b), {}, "make a plan for complex128"),
            ((a, b), {"method": "cholqr"}, "the plan carries the options"),
            ((a, b), {"plan": "fast"}, "plan is a str"),
        ]:
            with pytest.raises(mrcqr.InputError, match=match):
                SOLVERS[name](*arguments, **{"plan": plan, **options})
    with pytest.raises(mrcqr.PlanClosedError):
        SOLVERS[name](a, b, plan=plan)
