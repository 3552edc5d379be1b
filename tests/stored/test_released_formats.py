"""What each released format really wrote must open whole, and survive being stored again."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import mrcqr

from ..support.guarantee import assert_guarantee
from .write import A, B, results

FILES = sorted(Path(__file__).parent.glob("*.pickle"))


@pytest.fixture(params=[(file, times) for file in FILES for times in (0, 1)], ids=lambda x: f"{x[0].stem}-{x[1]}")
def stored(request):
    file, times = request.param
    found = pickle.loads(file.read_bytes())
    return pickle.loads(pickle.dumps(found)) if times else found


def test_there_is_a_file_for_each_format():
    assert [file.name[:8] for file in FILES] == ["format-1", "format-2", "format-3"]
    assert pickle.loads(FILES[-1].read_bytes()).keys() == results().keys()


def test_it_opens_whole(stored):
    today = results()
    assert all(type(result) is type(today[name]) for name, result in stored.items())
    assert stored["functions"] == today["functions"]

    assert_guarantee(A, *stored["qr"].verify())
    assert_guarantee(A, *(factor[0] for factor in stored["stack"]))
    q, r, order = stored["pivoted"]
    assert_guarantee(A[:, order], q, r)
    assert stored["pivoted"].report.rank == 2
    for name in ("qr", "stack", "pivoted"):
        assert stored[name].report.condition == pytest.approx(np.linalg.cond(A)), name
    u, values, vh = stored["svd"]
    assert np.allclose(u * values @ vh, A)
    assert stored["estimate"].is_lower_bound and 1 <= stored["estimate"] <= np.linalg.cond(A) * 1.001

    x, squares, *_ = np.linalg.lstsq(A, B)
    if "running" in stored:
        fit = stored["running"].update(A, B).lstsq()
        assert np.allclose(fit[0], x) and np.allclose(fit[1], 2 * squares)
        with pytest.raises(mrcqr.AccuracyError, match="cannot be trusted"):
            stored["failed"].verify()
    if "fit" in stored:
        assert np.allclose(stored["fit"][0], x)
        assert np.allclose(stored["fit"].covariance, np.linalg.inv(A.T @ A) * squares / 2)
        q, r, c = stored["step"].verify()
        assert np.allclose(A[:, :1] / 5 @ c + q @ r, A[:, 1:]) and stored["step"].report.passes
