import numpy as np
import pytest

import mrcqr

from .matrices import gaussian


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
