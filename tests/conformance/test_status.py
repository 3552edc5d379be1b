"""`status=`: an unchecked call's accuracy check, in the caller's array."""

import numpy as np
import pytest

import mrcqr

from ..support.matrices import conditioned

A = conditioned(600, 5, 2)


def passes(result):
    try:
        result.verify()
    except mrcqr.AccuracyError:
        return False
    return True


@pytest.mark.parametrize("shape", [(600, 5), (3, 200, 5)])
@pytest.mark.parametrize("method", ["auto", "mrcqr", "cholqr", "cholqr2", "householder", "tsqr"])
def test_it_says_what_verify_says(device, method, shape):
    status, seen = device.put(np.full(1, 7, np.int32)), []
    with device.plan(shape, method=method) as plan:
        for entry, column in ((1, 1), (np.nan, 1), (1, 0), (1, 1), (1, 1e-280), (1e307, 1)):
            a = A * [1, 1, 1, 1, column]
            a[7, 1] *= entry
            result = plan.factor(device.put(a.reshape(shape)), check=False, status=status)
            seen.append(passes(result))
            assert device.get(status).tolist() == [not seen[-1]]
    assert seen[0] and seen[3] and not seen[1]


def test_a_wrong_one_is_refused_before_anything_is_written(device):
    a = device.put(A)
    with device.plan(A.shape) as plan:
        for status, check, match in [
            (device.put(np.zeros(1, np.int32)), True, "check=False"),
            (device.put(np.zeros(2, np.int32)), False, "one int32"),
            (device.put(np.zeros(1)), False, "one int32"),
            (0, False, "status is a int"),
            (a[0].view(np.int32)[:1], False, "overlaps"),
        ]:
            with pytest.raises(mrcqr.InputError, match=match):
                plan.factor(a, overwrite_a=True, check=check, status=status)
    assert np.array_equal(device.get(a), A)
