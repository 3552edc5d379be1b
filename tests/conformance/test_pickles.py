import copy
import pickle
import pickletools

import pytest

import mrcqr

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned, gaussian, hard

pytestmark = pytest.mark.backends("cpu", "cuda")
TALL = conditioned(20_000, 24, 1e6)


def round_trip(result):
    stored = pickle.dumps(result)
    modules = {name for _, name, _ in pickletools.genops(stored) if isinstance(name, str) and name.startswith("mrcqr.")}
    assert modules <= {type(result).__module__, "mrcqr.result"} and b"functools" not in stored
    return pickle.loads(stored)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("method", ["auto", "mrcqr", "cholqr2", "tsqr", "householder"])
def test_a_result_of_every_route(device, method, check):
    result = mrcqr.qr(TALL, device=device.name, method=method, check=check)
    again = round_trip(round_trip(result))
    assert_guarantee(TALL, *again.verify())
    assert again.report == result.report and again.report.condition == pytest.approx(1e6, rel=0.2)
    assert copy.copy(result).Q is result.Q


def test_a_failed_accuracy_goes_along(device):
    again = round_trip(round_trip(mrcqr.qr(TALL, device=device.name, method="cholqr", check=False)))
    with pytest.raises(mrcqr.AccuracyError, match="cannot be trusted"):
        again.verify()


def test_the_other_results(device):
    for method in ("auto", "mrcqr"):
        result = mrcqr.qr(gaussian(3, 400, 4), device=device.name, method=method)
        assert round_trip(result).report.condition == result.report.condition
    pivoted = round_trip(mrcqr.pivoted_qr(hard("zero columns"), device=device.name))
    assert_guarantee(hard("zero columns")[:, pivoted.P], pivoted.Q, pivoted.R)
    assert pivoted.report.rank == 30
    assert round_trip(mrcqr.svd(TALL, device=device.name)).S[0] == pytest.approx(1e3)
    assert round_trip(mrcqr.estimate_condition(TALL, "cholqr", device=device.name)).is_lower_bound
