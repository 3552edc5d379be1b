"""How often the solvers wait in a loop, and on which stream they work."""

import numpy as np
import pytest

import mrcqr

from ...support.matrices import conditioned, gaussian, of_rank

pytestmark = pytest.mark.also_real


@pytest.mark.parametrize("rank", [3, 30])
def test_a_randomized_svd_of_fixed_rank_waits_twice(meter, cupy, gpu, route, rank):
    a, stream = of_rank(900, 200, rank), cupy.cuda.Stream(non_blocking=True)
    given = gpu.put(a)
    for _ in range(2):
        before = meter.waits()
        u, s, vh = mrcqr.randomized_svd(given, 3, oversamples=5, power_iterations=2, stream=stream)
        waits = meter.waits() - before
    stream.synchronize()
    u, s, vh = map(gpu.get, (u, s, vh))
    assert waits == 2 and np.allclose(u.T @ u, np.eye(3)) and np.allclose(u.T @ a, s[:, None] * vh)
    assert np.allclose(s, np.linalg.svd(a, compute_uv=False)[:3], rtol=1e-9 if rank == 3 else 0.1)


def test_where_an_unchecked_qr_fails_the_checked_ones_take_over(gpu):
    a = of_rank(900, 200, 2)
    s = mrcqr.randomized_svd(gpu.put(a), 3, oversamples=2, method="mrcqr").S
    assert np.allclose(gpu.get(s), np.linalg.svd(a, compute_uv=False)[:3])
    a[5, 5] = np.nan
    with pytest.raises(mrcqr.InputError, match="NaN"):
        mrcqr.randomized_svd(gpu.put(a), 3)


def test_an_operator_is_applied_on_the_calls_stream(cupy, gpu):
    stream, current = cupy.cuda.Stream(non_blocking=True), set()

    def identity(block):
        current.add(cupy.cuda.get_current_stream().ptr)
        return block

    mrcqr.orthogonalize(gpu.put(gaussian(300, 3)), None, identity, stream=stream)
    assert current == {stream.ptr} and cupy.cuda.get_current_stream().ptr != stream.ptr


def test_a_plan_keeps_the_solvers_workspace(meter, gpu, route):
    a, b = gpu.put(conditioned(9000, 16, 1e3)), gpu.put(gaussian(9000))
    with mrcqr.Plan.like(a) as plan:
        own = plan.workspace_bytes
        mrcqr.svd(a, plan=plan)
        assert plan.workspace_bytes < 2 * own
        for solve in (lambda: mrcqr.lstsq(a, b, plan=plan), lambda: mrcqr.pivoted_qr(a, plan=plan)):
            solve()
            size, before = plan.workspace_bytes, meter.waits()
            solve()
            assert plan.workspace_bytes == size > own and meter.waits() - before <= 2
