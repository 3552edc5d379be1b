"""`mrcqr.linalg` against NumPy: its own installed tests, and its behaviour where they are silent."""

import inspect
import warnings

import numpy as np
import pytest
from numpy.linalg.tests import test_linalg as numpys

import mrcqr
import mrcqr.scipy
from mrcqr import linalg

from .support.guarantee import assert_guarantee, widen
from .support.matrices import conditioned, gaussian, of_rank
from .support.whose_code import SIZES, watch

NAMES = ("qr", "lstsq", "svd", "svdvals", "cond", "matrix_rank", "pinv", "norm", "matrix_norm")
TALL = conditioned(20_000, 32, 1e6)  # beyond the crossovers, with or without the compiled code


class InNumpysPlace:
    @pytest.fixture(autouse=True, params=SIZES)
    def patched(self, request, monkeypatch):
        for name in NAMES:
            watched = watch(monkeypatch, linalg, name, request.param)
            for module in (np.linalg, numpys):
                monkeypatch.setattr(module, name, watched, raising=False)
        assert numpys.linalg.qr.__wrapped__ is linalg.qr


class TestQR(InNumpysPlace, numpys.TestQR):
    pass


class TestLstsq(InNumpysPlace, numpys.TestLstsq):
    pass


class TestSVD(InNumpysPlace, numpys.TestSVD):
    pass


class TestCond(InNumpysPlace, numpys.TestCond):
    test_nan = None  # which NumPy itself never runs


class TestMatrixRank(InNumpysPlace, numpys.TestMatrixRank):
    pass


class TestPinv(InNumpysPlace, numpys.TestPinv):
    pass


class TestNormDouble(InNumpysPlace, numpys.TestNormDouble):
    pass


class TestNormSingle(InNumpysPlace, numpys.TestNormSingle):
    pass


class TestNormInt64(InNumpysPlace, numpys.TestNormInt64):
    pass


class TestItsOtherTests(InNumpysPlace):
    @pytest.mark.parametrize("name", ["test_pinv_rtol_arg", "test_reduced_rank", "test_matrix_norm"])
    def test_function(self, name):
        getattr(numpys, name)()


@pytest.mark.parametrize("name", NAMES)
def test_the_signatures(name):
    def parameters(module):
        return [(x.name, x.kind, x.default) for x in inspect.signature(getattr(module, name)).parameters.values()]

    assert parameters(linalg) == parameters(np.linalg)


@pytest.fixture
def only_ours(monkeypatch):
    for name in NAMES:
        monkeypatch.setattr(linalg, f"_their_{name}", None)


def test_tall_input_never_reaches_numpy(only_ours):
    b = gaussian(20_000)
    assert_guarantee(TALL, *linalg.qr(TALL))
    assert np.array_equal(linalg.qr(TALL, "r"), mrcqr.qr(TALL, "r"))
    assert all(map(np.array_equal, linalg.svd(TALL, False), mrcqr.svd(TALL)))
    assert np.array_equal(linalg.svd(TALL, compute_uv=False), mrcqr.svd(TALL, compute_uv=False))
    assert np.array_equal(linalg.lstsq(TALL, b)[0], mrcqr.lstsq(TALL, b, scale=False)[0])


def outcome(function, *arguments):
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            return function(*arguments), [warning.category for warning in said]
    except Exception as error:
        return type(error), str(error)


def assert_alike(ours, theirs, signed=False):
    assert type(ours) is type(theirs)
    if isinstance(ours, tuple | list):
        assert len(ours) == len(theirs)
        for pair in zip(ours, theirs, strict=True):
            assert_alike(*pair, signed)
    elif isinstance(ours, np.ndarray | np.inexact) and ours.dtype.kind in "fc":
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        ours, theirs = (np.asarray(x if signed else abs(x)) for x in (ours, theirs))
        tolerance = np.finfo(ours.dtype).eps ** 0.6 * np.nan_to_num(abs(theirs), posinf=0).max(initial=0)
        np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)
    else:
        assert np.array_equal(ours, theirs)


class Tagged(np.ndarray):
    pass


def spoiled(array, value, index=(5, 1)):
    array = array.copy()
    array[index] = value
    return array


A, B = gaussian(3000, 4) * [1, 2, 3, 4], gaussian(3000, 3, seed=1)
INPUTS = {
    **{np.dtype(code).name: (10 * A).astype(code) for code in ("f4", "c8", "c16", "i2", "f2", "g", "O", "U9")},
    "big-endian": A.astype(">f8"),
    "bool": A > 0.3,
    "list": A.tolist(),
    "matrix": A.view(np.matrix),
    "subclass": A.view(Tagged),
    "masked": np.ma.masked_less(A, -3),
    "NaN": spoiled(A, np.nan),
    "stack": np.stack([A, 2 * A[::-1]]),
    "stack with NaN": np.stack([A, spoiled(A, np.nan)]),
    "vector": A[:, 0],
    "number": 1.0,
    "ragged": [[1, 2], [3]],
    "wide": A.T,
    "no columns": A[:, :0],
    "empty stack": np.zeros((0, 3000, 4)),
}
CALLS = {
    **{f"qr {mode}": ("qr", mode) for mode in ("reduced", "r", "raw", "economic", "nonsense")},
    "thin svd": ("svd", False),
    "singular values": ("svd", True, False),
    **{name: (name,) for name in ("svdvals", "cond", "matrix_rank", "pinv")},
    "inverse cond": ("cond", -2),
    "cond in another norm": ("cond", "fro"),
    "rank above a size": ("matrix_rank", 130),
    "pinv, cut off": ("pinv", 0.4),
    **{f"norm {order}": ("norm", order) for order in (2, -2, "nuc", "fro", "nonsense")},
    "norms": ("norm", "nuc", (-1, -2), True),
    "lstsq": ("lstsq", B),
    "lstsq of a vector": ("lstsq", B[:, 0].astype("f4")),
}


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", INPUTS)
def test_every_kind_of_input_as_numpy_has_it(name, call, sizes, monkeypatch):
    function, *rest = CALLS[call]
    both = watch(monkeypatch, linalg, function, sizes), getattr(np.linalg, function)
    ours, theirs = (outcome(each, INPUTS[name], *rest) for each in both)
    assert_alike(ours, theirs, signed=function in ("lstsq", "pinv"))


@pytest.mark.parametrize(
    "b",
    [spoiled(B, np.nan), spoiled(B[:, 0], np.nan, 7), B * np.nan, B.view(np.matrix), B[:, :0], B[1:], B[None], 1j * B],
)
@pytest.mark.parametrize("sizes", SIZES)
def test_right_hand_sides_as_numpy_has_them(b, sizes, monkeypatch):
    assert_alike(outcome(watch(monkeypatch, linalg, "lstsq", sizes), A, b), outcome(np.linalg.lstsq, A, b), signed=True)


@pytest.mark.parametrize("rcond", [None, -1, 0, 1e-17, 1e-9, 1e-3, 0.5, 1, 7, np.float32(1e-3), "high"])
@pytest.mark.parametrize("a", [TALL, of_rank(20_000, 12, 7), TALL * np.logspace(0, -14, 32), TALL.astype("f4")])
def test_the_rank_rule(a, rcond, monkeypatch):
    both = watch(monkeypatch, linalg, "lstsq", "at every size"), np.linalg.lstsq
    ours, theirs = (outcome(lstsq, a, np.ones(20_000, a.dtype), rcond) for lstsq in both)
    assert ours == theirs if rcond == "high" else ours[0][2] == theirs[0][2]


def test_a_dask_array_goes_to_its_own_library():
    import dask.array as da

    assert all(isinstance(factor, da.Array) for factor in linalg.qr(da.from_array(A, (1000, 4))))


def test_cupy_arrays(machine, cupy, gpu):
    a, b = gpu.put(A), gpu.put(spoiled(B, np.nan))
    cupy.dispatched.clear()
    result, thin, fit = linalg.qr(a), linalg.svd(a, False), linalg.lstsq(a, b, -1)
    assert not {"qr", "svd", "lstsq"} & set(cupy.dispatched)
    assert_guarantee(A, gpu.get(result.Q), gpu.get(result.R))
    assert_alike(tuple(map(gpu.get, thin)), tuple(np.linalg.svd(A, False)))
    assert_alike(gpu.get(fit[0]), np.linalg.lstsq(A, spoiled(B, np.nan))[0], signed=True)
    assert linalg.qr(a[:50], "complete")[0].shape == (50, 50) and cupy.dispatched[-1] == "qr"


def test_scikit_learns_randomized_svd_on_our_qr(monkeypatch):
    from sklearn.utils import extmath

    calls = []
    monkeypatch.setattr("scipy.linalg.qr", lambda *given, **named: calls.append(named) or mrcqr.qr(*given, **named))
    a = TALL @ gaussian(32, 40)
    values = extmath.randomized_svd(a, 5, power_iteration_normalizer="QR", random_state=0)[1]
    assert calls and np.allclose(values, np.linalg.svd(a, compute_uv=False)[:5])


def test_single_precision_is_as_accurate_as_numpys(only_ours):
    a = conditioned(20_000, 32, 1e7, np.float32)
    assert np.allclose(linalg.svd(a, compute_uv=False), np.linalg.svd(a, compute_uv=False), rtol=1e-6, atol=0)
    assert np.allclose(abs(linalg.qr(a).Q), abs(np.linalg.qr(a).Q), atol=1e-8)


@pytest.mark.parametrize("seeds", [range(start, start + 60) for start in range(0, 300, 60)], ids=str)
def test_the_benchmarks_random_calls_agree_with_the_libraries(seeds, monkeypatch):
    from benchmarks.cpu.random_calls import _operands, contest, draw

    for module, names in ((linalg, ("qr", "lstsq", "svd")), (mrcqr.scipy, ("qr", "lstsq", "svd", "svdvals", "orth"))):
        for name in names:
            monkeypatch.setattr(module, name, watch(monkeypatch, module, name, "at every size"))
    for case in (case for seed in seeds if not (case := draw(seed, 3e5)).job.startswith("torch")):
        if case.job.startswith("scipy") and len(case.shape) > 2 and not mrcqr.scipy._TAKES_STACKS:
            continue
        theirs, ours = (call() for call in contest(case))
        a, *b = map(widen, _operands(case))
        tolerance = 1000 * np.finfo(case.dtype).eps
        if b:  # x may be ill-determined, but how well it fits is not
            fits = np.array([fit[0] for fit in theirs]) if a.ndim > 2 else theirs[0], ours[0]
            wanted, found = (np.linalg.norm(a @ x - b[0]) for x in fits)
            noise = tolerance * (np.linalg.norm(b[0]) + np.linalg.norm(a) * np.linalg.norm(fits[0]))
            assert found <= wanted + noise or case.kind == "rank-deficient", case
        elif case.job in ("numpy qr", "scipy qr"):
            index = (-1,) * (a.ndim - 2)
            assert_guarantee(_operands(case)[0][index], ours[0][index], ours[1][index])
        elif "svd" in case.job:
            wanted, found = (x if isinstance(x, np.ndarray) else x[1] for x in (theirs, ours))
            assert np.abs(found - wanted).max() <= tolerance * wanted.max(), case
