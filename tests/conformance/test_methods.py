import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrcqr
from mrcqr.methods.sketch_policy import SketchPolicy
from mrcqr.options import Options

from ..support.guarantee import orthogonality, residual
from ..support.matrices import HARD, conditioned, gaussian, hard, orthonormal

REACH = {"cholqr": 2, "cholqr2": 1e7, "shifted_cholqr3": 1e13, "rand_cholqr": 1e15, "tsqr": 1e20, "householder": 1e20}
PASSES = {"cholqr": 1, "cholqr2": 2, "shifted_cholqr3": 3, "rand_cholqr": 1, "tsqr": 0, "householder": 0}


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("method", REACH)
def test_each_method_within_its_reach(device, method, dtype):
    condition = REACH[method] ** (0.38 if dtype is np.float32 else 1)
    report = device.factor(conditioned(9001, 14, condition, dtype), method=method)
    assert (report.method, report.passes) == (method, PASSES[method])


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("method", REACH)
@pytest.mark.backends("cpu", "cuda")
def test_each_method_keeps_the_guarantee_or_says_so(device, method, name):
    try:
        device.factor(hard(name, device.rows), method=method)
    except mrcqr.AccuracyError as error:
        assert "cholqr" in method and "'auto'" in str(error)
        assert name not in ("entries near 1e3", "entries near 1e-9", "columns from 1e-300 to 1e300")


@pytest.mark.parametrize(("method", "condition", "better"), [("cholqr", 1e3, "cholqr2"), ("cholqr2", 1e12, "mrcqr")])
def test_beyond_its_reach_a_method_names_a_better_one(device, method, condition, better):
    matrix = conditioned(4000, 12, condition)
    a = device.put(matrix)
    with pytest.raises(mrcqr.AccuracyError, match=f"Use '{better}'"):
        mrcqr.qr(a, method=method, overwrite_a=True)
    assert np.array_equal(device.get(a), matrix)
    with pytest.raises(mrcqr.InputError, match="as many rows"):
        mrcqr.qr(device.put(matrix[:5]), method=method)


def test_unchecked_cholqr_returns_what_it_got(device):
    a = conditioned(4000, 12, 1e6)
    result = mrcqr.qr(device.put(a), method="cholqr", check=False)
    q, r = map(device.get, result)
    assert 1e-8 < orthogonality(q) < 1e-2 and residual(a, q, r) < 1e-14
    with pytest.raises(mrcqr.AccuracyError, match="method='auto'"):
        result.verify()


@pytest.mark.parametrize(
    ("shape", "p1", "p2"), [((2**20, 20), 3461, 606), ((2**20, 200), 331_248, 945), ((999, 20), 999, 606)]
)
def test_the_multisketch_has_the_papers_sizes(shape, p1, p2):
    spec = SketchPolicy(Options(), shape, np.dtype(float), "sparse", "single").multisketch()
    assert (spec.buckets, spec.rows) == (p1, p2)


@pytest.mark.parametrize("exponent", [0, 1, 3, 6, 9, 12, 15])
def test_condition_estimates(device, exponent):
    condition = 10.0**exponent
    a = device.put(conditioned(6000, 30, condition))
    state = np.random.get_state()[1].copy()
    sketch, probe, norm = (mrcqr.estimate_condition(a, method) for method in ("sketch", "cholqr", "onenorm"))
    assert condition / 10 <= sketch <= 10 * condition and not sketch.is_lower_bound
    assert min(condition, 1e7) / 30 <= probe <= 1.01 * condition and probe.is_lower_bound
    assert norm.is_lower_bound == (exponent > 7)
    assert 1e6 < norm <= condition if norm.is_lower_bound else condition / 2 <= norm <= 6 * condition
    assert np.array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize("method", ["sketch", "cholqr", "onenorm"])
def test_condition_estimates_at_the_edges(device, method):
    def estimate(a):
        return mrcqr.estimate_condition(device.put(a), method)

    a = conditioned(900, 8, 100, complex)
    assert all(10 < estimate(a * scale) < 400 for scale in (1e-300, 1, 1e300))
    assert estimate(a * np.arange(8)) > 1e6 and "at least" in repr(estimate(a * np.arange(8)))
    assert estimate(np.zeros((50, 3))) > 1e6
    assert estimate(a.T) == pytest.approx(100)
    with pytest.raises(mrcqr.InputError, match="NaN or Inf"):
        estimate(a * np.nan)


def test_suggest_precision():
    conditions = [1, 9999, 1e4, 9.9e7, 1e8, np.inf, mrcqr.ConditionEstimate(50.0)]
    suggested = [mrcqr.suggest_precision(condition) for condition in conditions]
    assert suggested == ["half", "half", "single", "single", "double", "double", "half"]
    for wrong in (0.5, np.nan, "1e3"):
        with pytest.raises(mrcqr.InputError, match="at least 1"):
            mrcqr.suggest_precision(wrong)


@given(n=st.integers(2, 20), digits=st.floats(0, 7), share=st.floats(1e-6, 0.99), seed=st.integers(0, 2**32))
def test_theorem_1(n, digits, share, seed):
    """cond(A (Rs + E)^-1) <= cond(A Rs^-1) (1 + t) / (1 - t), where t = |E| |Rs^-1| < 1."""
    a = conditioned(300, n, 10**digits, seed=seed)
    rs = mrcqr.qr(orthonormal(300, 3 * n, seed=seed + 2).T @ a, mode="r")
    error = np.triu(gaussian(n, n, seed=seed + 3))
    error *= share * np.linalg.norm(rs, -2) / np.linalg.norm(error, 2)
    ideal, perturbed = (np.linalg.cond(np.linalg.solve(r.T, a.T)) for r in (rs, rs + error))
    assert perturbed <= ideal * (1 + share) / (1 - share)
