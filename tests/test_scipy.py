"""`mrcqr.scipy` against SciPy: its own installed tests, and its behaviour where they are silent."""

import inspect
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.linalg.tests import test_basic, test_decomp, test_decomp_polar

import mrcqr
import mrcqr.scipy as ours

from .support.guarantee import assert_guarantee
from .support.matrices import conditioned, of_rank
from .support.whose_code import SIZES, watch
from .test_linalg import INPUTS, TALL, A, B, assert_alike, outcome, spoiled

NAMES = ("qr", "lstsq", "svd", "svdvals", "orth", "rq", "pinv", "polar", "norm")
THEIRS = {name: getattr(scipy.linalg, name) for name in NAMES}
# These compare our factors with those of `qr_multiply`. They too must pass, once ours have LAPACK's signs.
ON_LAPACKS_SIGNS = {
    *("test_simple_tall_left", "test_simple_tall_left_pivoting", "test_simple_tall_right"),
    *("test_simple_tall_right_pivoting", "test_simple_fat_left", "test_simple_fat_left_pivoting"),
    *("test_simple_fat_right", "test_simple_fat_right_pivoting", "test_simple_tall_complex_left"),
    *("test_simple_complex_tall_left_conjugate", "test_random_tall_left", "test_random_tall_right"),
}
# From SciPy 1.18 on, these demand that `overwrite_a` is made use of. We take it as leave, and keep the input.
ON_REUSED_MEMORY = {"test_overwrite", "test_overwrite_args"}


def with_lapacks_signs(a, *arguments, **keywords):
    theirs, found = THEIRS["qr"](np.copy(a), *arguments, **keywords), ours.qr(a, *arguments, **keywords)
    if keywords.get("mode") not in ("economic", "r"):
        return found
    at = keywords["mode"] == "economic"
    signs = np.copysign(1, theirs[at].diagonal().real)
    found[at][: len(signs)] *= signs[:, None]
    return (found[0] * signs, *found[1:]) if at else found


class InScipysPlace:
    @pytest.fixture(autouse=True, params=SIZES)
    def patched(self, request, monkeypatch):
        if ours._IS_1_18 and request.node.originalname in ON_REUSED_MEMORY:
            pytest.skip("demands that the input is destroyed")
        for name in NAMES:
            monkeypatch.setattr(ours, name, watch(monkeypatch, ours, name, request.param))
            for module in (scipy.linalg, test_basic, test_decomp, test_decomp_polar):
                monkeypatch.setattr(module, name, getattr(ours, name), raising=False)
        if request.node.originalname in ON_LAPACKS_SIGNS:
            monkeypatch.setattr(test_decomp, "qr", with_lapacks_signs)


class TestQR(InScipysPlace, test_decomp.TestQR):
    pass


class TestLstsq(InScipysPlace, test_basic.TestLstsq):
    pass


class TestSVD(InScipysPlace, test_decomp.TestSVD_GESDD):
    pass


class TestSVDVals(InScipysPlace, test_decomp.TestSVDVals):
    pass


class TestRQ(InScipysPlace, test_decomp.TestRQ):
    pass


class TestPinv(InScipysPlace, test_basic.TestPinv):
    pass


class TestMatrixNorms(InScipysPlace, test_basic.TestMatrixNorms):
    pass


class TestPolar(InScipysPlace):
    @pytest.mark.parametrize("name", ["test_precomputed_cases", "test_verify_cases"])
    def test_function(self, name):
        assert test_decomp_polar.polar is ours.polar
        getattr(test_decomp_polar, name)()


class TestOrth(InScipysPlace):
    @pytest.mark.parametrize("n", [1, 2, 3, 10, 100])
    @pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
    def test_orth(self, n, dtype):
        assert test_decomp.orth is ours.orth
        test_decomp._check_orth(n, dtype)


@pytest.mark.parametrize("name", NAMES)
def test_the_signatures(name):
    def parameters(function):
        return [(x.name, x.kind, x.default) for x in inspect.signature(function).parameters.values()]

    assert parameters(getattr(ours, name)) == parameters(THEIRS[name])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["full", "economic"])
def test_a_call_that_goes_back_to_scipy_warns_of_nothing(mode, monkeypatch):
    monkeypatch.setattr("mrcqr.dropins.shared.qr", None)
    assert np.allclose(np.matmul(*ours.qr(a := conditioned(300, 200, 10, complex), mode=mode)), a)


CALLS = {
    "qr": ("qr", "economic"),
    "qr, R": ("qr", "r"),
    "qr, pivoted": ("qr", "economic", True),
    "qr, pivoted R": ("qr", "r", True),
    "qr, unchecked": ("qr", "economic", False, False),
    "qr, nonsense": ("qr", "reduced"),
    "svd": ("svd", False),
    "svd, nonsense": ("svd", False, True, False, True, "gesvj"),
    "svdvals": ("svdvals",),
    "orth": ("orth",),
    "pinv": ("pinv",),
    "polar": ("polar",),
    "polar, nonsense": ("polar", "up"),
    **{f"rq, {mode}": ("rq", False, None, mode) for mode in ("economic", "r", "nonsense")},
    **{f"norm {order}": ("norm", order) for order in (2, -2, "nuc", 1)},
    "lstsq": ("lstsq", B),
    "lstsq of a vector": ("lstsq", B[:, 0].astype("f4")),
    "lstsq of bytes": ("lstsq", (9 * B).astype("i1")),
    "lstsq, gelsy": ("lstsq", B[:, 0], None, False, False, True, "gelsy"),
    "lstsq, cut off": ("lstsq", B, 0.4),
    "lstsq of NaN": ("lstsq", spoiled(B, np.nan)),
}
KINDS = INPUTS | {"sparse": scipy.sparse.csr_array(A), "wide stack": INPUTS["stack"].mT}


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_input_as_scipy_has_it(name, call, sizes, monkeypatch):
    function, *rest = CALLS[call]
    both = [watch(monkeypatch, ours, function, sizes), THEIRS[function]]
    if function == "qr":  # by keyword, to leave out the `lwork` that SciPy 1.18 warns of
        keywords = dict(zip(("mode", "pivoting", "check_finite"), rest, strict=False))
        both, rest = [partial(qr, **keywords) for qr in both], []
    for_them = A if name == "big-endian" else KINDS[name]  # which SciPy 1.18's qr and svd misread
    if (name, function) == ("list", "lstsq"):  # which SciPy 1.18 forgets to convert
        for_them = np.array(for_them)
    found, wanted = outcome(both[0], KINDS[name], *rest), outcome(both[1], for_them, *rest)
    assert_alike(found, wanted, signed=function in ("lstsq", "pinv", "polar"))


def test_tall_input_never_reaches_scipy(monkeypatch):
    for name in NAMES:
        monkeypatch.setattr(ours, f"_their_{name}", None)
    assert_guarantee(TALL, *ours.qr(TALL, mode="economic"))
    q, r, p = ours.qr(TALL, mode="economic", pivoting=True)
    assert_guarantee(TALL[:, p], q, r)
    low = of_rank(400_000, 12, 7)  # SciPy is the faster on a short one of low rank
    assert ours.orth(low).shape == (400_000, 7) and ours.lstsq(low, low[:, 0])[2] == 7
    assert np.allclose(ours.svdvals(TALL), ours.svd(TALL, full_matrices=False)[1])


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("lwork", [None, 500])
@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (300, 200)])
def test_the_diagonal_is_non_negative_whoever_factors(shape, pivoting, lwork, sizes, monkeypatch):
    qr = watch(monkeypatch, ours, "qr", sizes)
    a = conditioned(max(shape), min(shape), 100, complex)
    a = a if a.shape == shape else a.T
    q, r, *p = qr(a, lwork=lwork, mode="economic", pivoting=pivoting)
    assert_guarantee(a[:, p[0]] if p else a, q, r)
    assert np.allclose(qr(a, lwork=lwork, mode="r", pivoting=pivoting)[0][: len(r)], r)


@pytest.mark.parametrize(("module", "library"), [(ours, scipy.linalg), (mrcqr.linalg, np.linalg)])
def test_all_other_names_are_the_librarys(module, library):
    names = {}
    exec(f"from {module.__name__} import *", names)
    assert set(library.__all__) <= names.keys() & set(dir(module)) and names["qr"] is module.qr
    assert module.solve is library.solve and not hasattr(module, "nonsense") and not hasattr(module, "__path__")


@pytest.mark.parametrize("replacement", [ours.qr, mrcqr.qr])
def test_patched_over_scipys_own(replacement, monkeypatch):
    if replacement is ours.qr:
        replacement = watch(monkeypatch, ours, "qr", "at every size")
    monkeypatch.setattr(scipy.linalg, "qr", replacement)
    for a in (TALL, TALL[:20]):
        q, r, p = scipy.linalg.qr(a, mode="economic", pivoting=True)
        assert_guarantee(a[:, p], q, r)
    low = of_rank(50, 6, 3) * np.logspace(0, 3, 6)
    assert mrcqr.lstsq(low, low[:, 0])[2] == mrcqr.orthogonalize(low, rtol=1e-9).report.rank == 3
