"""float16 and bfloat16, which the kernels read as they are."""

import ml_dtypes
import numpy as np
import pytest

import mrcqr

from ...support.guarantee import assert_guarantee
from ...support.matrices import gaussian

pytestmark = [pytest.mark.usefixtures("route"), pytest.mark.parametrize("half", [np.float16, ml_dtypes.bfloat16])]


def test_every_finite_value_is_read_exactly(gpu, half):
    with np.errstate(all="ignore"):
        values = np.arange(2**16, dtype=np.uint16).view(half)
        values = values[abs(values.astype(np.float32)) < 1e30].reshape(1, -1)
    for row in np.array_split(values, 64, axis=1):
        row = np.hstack([np.ones((1, 1), half), row])
        assert np.array_equal(gpu.get(mrcqr.qr(gpu.put(row), mode="r")), row.astype(np.float32))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("shape", [(3000, 4), (2, 9, 4)])
def test_nan_and_inf_are_found(gpu, half, bad, shape):
    a = gaussian(*shape).astype(half)
    a[..., 7, 2] = bad
    with pytest.raises(mrcqr.InputError, match="NaN or Inf, first in column 2"):
        mrcqr.qr(gpu.put(a), method="mrcqr" if len(shape) == 2 else "auto")


@pytest.mark.parametrize("n", [5, 70])
def test_the_bits_are_those_of_a_float32_copy(gpu, half, n):
    a = np.asfortranarray(gaussian(1700, n + 2).astype(half))
    a[:, 3] = a[:, 2]
    found, wanted = (mrcqr.qr(gpu.put(x)[::-2, 1:-1], method="mrcqr") for x in (a, a.astype(np.float32)))
    assert all(np.array_equal(gpu.get(x), gpu.get(y)) for x, y in zip(found, wanted, strict=True))


def test_a_steady_call_allocates_nothing_and_can_be_captured(meter, cupy, gpu, half):
    a = gaussian(3000, 6).astype(half)
    given, q, r, stream = gpu.put(a), gpu.junk(a.shape, np.float32), gpu.junk((6, 6), np.float32), cupy.cuda.Stream()
    with mrcqr.Plan.like(given) as plan, stream:
        plan.factor(given, out=(q, r))
        before = meter.allocations()
        plan.factor(given, out=(q, r))
        assert meter.allocations() == before
        stream.begin_capture()
        result = plan.factor(given, out=(q, r), check=False)
        stream.end_capture().launch()
        assert_guarantee(a.astype(np.float32), gpu.get(result.verify().Q), gpu.get(r))


def test_a_rank_that_is_judged_again_in_double_and_a_refined_fit(gpu, half):
    a = gaussian(3000, 5).astype(half)
    a[:, 4] = a[:, 0]
    assert mrcqr.pivoted_qr(gpu.put(a)).report.rank == mrcqr.lstsq(gpu.put(a), gpu.put(a[:, 1]))[2] == 4
    weights = np.r_[1e7, 1e7, np.ones(2998)]
    x = mrcqr.lstsq(gpu.put(a[:, :4]), gpu.put(a[:, 1]), weights=weights)[0]
    assert np.allclose(gpu.get(x), [0, 1, 0, 0], atol=1e-5)


def test_a_tensor(machine, torch, half):
    a = gaussian(2, 300, 4).astype(half)
    q, r = (x.cpu() for x in mrcqr.qr(torch.as_tensor(a, device="cuda")))
    assert_guarantee(a[1].astype(np.float32), q[1], r[1])
