import copy
import pickle
import pickletools
from functools import partial

import numpy as np
import pytest

import mrcqr

from ..support.matrices import conditioned, gaussian, hard
from ..support.promise import assert_promise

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
    assert_promise(TALL, *again.verify())
    assert again.report == result.report and again.report.condition == pytest.approx(1e6, rel=0.2)
    assert copy.copy(result).Q is result.Q


def test_a_failed_verdict_goes_along(device):
    again = round_trip(round_trip(mrcqr.qr(TALL, device=device.name, method="cholqr", check=False)))
    with pytest.raises(mrcqr.AccuracyError, match="cannot be trusted"):
        again.verify()


def test_the_other_results(device):
    for method in ("auto", "mrcqr"):
        result = mrcqr.qr(gaussian(3, 400, 4), device=device.name, method=method)
        assert round_trip(result).report.condition == result.report.condition
    pivoted = round_trip(mrcqr.pivoted_qr(hard("zero columns"), device=device.name))
    assert_promise(hard("zero columns")[:, pivoted.P], pivoted.Q, pivoted.R)
    assert pivoted.report.rank == 30
    assert round_trip(mrcqr.svd(TALL, device=device.name)).S[0] == pytest.approx(1e3)
    assert round_trip(mrcqr.estimate_condition(TALL, "cholqr", device=device.name)).is_lower_bound


class FirstFormat:
    """Pickles as an instance of `kind` did before results had a `__getstate__`."""

    def __init__(self, kind, state):
        self.kind, self.state = kind, state

    def __reduce__(self):
        return object.__new__, (self.kind,), self.state


@pytest.mark.parametrize("kind", [mrcqr.Result, mrcqr.PivotedResult])
@pytest.mark.parametrize("estimator", [("mrcqr.dense", "condition_number"), ("mrcqr.stacks", "_worst_condition")])
def test_the_first_format_still_loads(kind, estimator):
    r = np.diag([8.0, 2.0])
    estimate = partial(pickle.loads("c{}\n{}\n.".format(*estimator).encode()), r)
    fields = {"method": "householder", "sketch": None, "precision": None, "passes": 0, "_estimate": estimate, "rank": 2}
    slots = {"Q": np.eye(2), "R": r, "_verify": None, "report": FirstFormat(mrcqr.Report, fields)}
    slots |= {"P": np.arange(2)} if kind is mrcqr.PivotedResult else {}
    loaded = pickle.loads(pickle.dumps(FirstFormat(kind, (None, slots))))
    for result in (loaded, round_trip(loaded)):
        assert type(result) is kind and np.array_equal(result.verify()[1], r) and len(result) == len(slots) - 2
        assert (result.report.condition, result.report.rank) == (4, 2)
