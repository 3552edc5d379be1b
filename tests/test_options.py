import numpy as np
import pytest

import mrcqr

from .support.matrices import gaussian
from .support.memory import peak_bytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methd": "mrcqr"}, "did you mean 'method'"),
        ({"method": "cholqr3"}, "unknown method"),
        ({"mode": "complete"}, "'reduced', 'r'"),
        ({"sketch": "gaussian"}, "'srtt'"),
        ({"precision": np.float16}, "'half'"),
        ({"precision": "half", "sketch": "sparse"}, "drop one"),
        ({"device": "gpu"}, "'cuda:N'"),
        ({"sketch_size": 3}, "at least 4"),
        ({"sketch_size": 12.5}, "integer"),
        ({"sketch_size": 10**13}, "sketch_size"),
        ({"sketch_size": 10**13, "method": "mrcqr", "sketch": "sparse"}, "sketch_size"),
        ({"sketch_size": 10**400, "method": "mrcqr"}, "sketch_size"),
        ({"seed": 0.5}, "Generator"),
        ({"seed": -1}, "at least 0"),
        ({"workspace_limit": 2**30}, "GPU"),
        ({"stream": 1}, "device='cuda'"),
        ({"comm": "world"}, "communicator"),
        ({"mode": "r", "check": False}, "cannot be verified"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mrcqr.InputError, match=message):
        mrcqr.qr(gaussian(20, 4), **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((5,),), "shape must be"),
        ((np.ones((5, 2)),), "Plan.like"),
        (((5, -1),), "at least 0"),
        (((5, 2), "g"), "float32"),
    ],
)
def test_bad_plans(arguments, message):
    with pytest.raises(mrcqr.InputError, match=message):
        mrcqr.Plan(*arguments)


def test_a_result_is_a_pair_with_a_report():
    result = mrcqr.qr(gaussian(20, 4))
    assert len(result) == 2 and result[0] is result.Q and result[-1] is result.R
    assert result.verify() is result
    assert "householder" in repr(result)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: mrcqr.qr(np.ones((5000, 8)), method="mrcqr", sketch_size=10**12), "sketch_size"),
        (lambda: mrcqr.lstsq(np.ones((5000, 8)), np.ones(5000), sketch_size=10**12), "sketch_size"),
        (lambda: mrcqr.Plan((10**30, 8)), "shape"),
        (lambda: mrcqr.Plan((10**9, 20_000), method="rand_cholqr"), "rand_cholqr"),
        (lambda: mrcqr.RunningQR(10**9), "n=1000000000"),
    ],
)
def test_an_absurd_size_is_named_before_anything_is_allocated(call, named):
    def refusal():
        with pytest.raises(mrcqr.InputError, match=named):
            call()

    assert peak_bytes(refusal) < 2**22
