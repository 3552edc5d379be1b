import numpy as np
import pandas as pd
import pytest

import mrcqr

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned

A = conditioned(3000, 6, 1e6)


def unaligned(a):
    copy = np.zeros(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
    copy[...] = a
    return copy


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def field_of_records(a):
    records = np.zeros(a.shape, [("x", float), ("flag", np.int8)])
    records["x"] = a
    return records["x"]


FORMS = {
    "list": np.ndarray.tolist,
    "big-endian": lambda a: a.astype(">f8"),
    "unaligned": unaligned,
    "read-only": read_only,
    "record field": field_of_records,
    "objects": lambda a: a.astype(object),
    "nothing masked": np.ma.array,
    "DataFrame": pd.DataFrame,
    "nullable DataFrame": lambda a: pd.DataFrame(a).astype("Float64"),
}


@pytest.mark.parametrize("options", [{}, {"method": "mrcqr"}, {"method": "mrcqr", "precision": "half"}], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_what_numpy_takes(form, options):
    q, r = mrcqr.qr(FORMS[form](A), **options)
    assert type(q) is type(r) is np.ndarray and q.dtype == np.dtype(float)
    assert_guarantee(A, q, r)


def test_a_missing_value_in_a_nullable_frame():
    frame = pd.DataFrame({"x": [1.0, 2, 3], "count": pd.array([1, None, 2], "Int64")})
    with pytest.raises(mrcqr.InputError, match="NaN or Inf, first in column 1"):
        mrcqr.qr(frame)


def test_a_frame_of_mixed_columns():
    frame = pd.DataFrame({"x": A[:, 0], "count": np.arange(len(A)), "flag": A[:, 1] > 0})
    assert_guarantee(frame.to_numpy(float), *mrcqr.qr(frame))


def test_broadcast_input_is_never_overwritten():
    a = np.lib.stride_tricks.as_strided(np.arange(1.0, 5), (3000, 4), (0, 8))
    assert_guarantee(a, *mrcqr.qr(a, method="mrcqr", overwrite_a=True))
    with pytest.raises(mrcqr.InputError, match="overlap in memory"):
        mrcqr.qr(A[:, :4], out=(a, None))


def test_a_strided_out():
    q = np.zeros((6000, 12))[::2, ::2]
    assert_guarantee(A, q, mrcqr.qr(A, out=(q, None), method="mrcqr").R)


def test_overwrite_a_reuses_the_memory():
    a = A.copy()
    assert mrcqr.qr(a, overwrite_a=True).Q is a


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (np.ma.masked_greater(A, 0), "filled"),
        (np.ones(5), "reshape"),
        (3.0, "must be a matrix"),
        ([[1, 2], [3]], "same length"),
        ([["a", "b"]], "dtype"),
        ([[1.0, None]], "NaN or Inf"),
        (pd.DataFrame({"x": [1.0, 2], "name": ["a", "b"]}), "not numbers"),
        (A.astype(np.longdouble), "convert it"),
    ],
)
def test_refused_input(a, message):
    with pytest.raises(mrcqr.InputError, match=message):
        mrcqr.qr(a)


def test_read_only_out():
    with pytest.raises(mrcqr.InputError, match="read-only"):
        mrcqr.qr(A, out=(read_only(A), None))
