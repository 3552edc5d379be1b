"""Inputs on which typical rounding is no guide."""

import math
from fractions import Fraction
from importlib import import_module

import numpy as np
import pytest
import scipy.linalg

import mrcqr
from mrcqr.backend import Tall
from mrcqr.base.exact import exact_band, exact_inner
from mrcqr.base.host_steps import sum_error_norm
from mrcqr.cli import accuracy
from mrcqr.methods import limits

from ..support.guarantee import orthogonality, residual
from ..support.matrices import conditioned, gaussian
from ..support.search import trial

EVERY_PATH = pytest.mark.backends("cpu", "cpu-avx2", "cpu-blas", "cuda")
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def assert_within_64_eps(device, a, **options):
    """With no allowance for LAPACK, which does worse on these."""
    result = mrcqr.qr(device.put(a), **options)
    q, r = map(device.get, result)
    assert max(orthogonality(q), residual(a, q, r)) <= 64 * np.finfo(a.dtype).eps
    return result.report


def heavy_rows_apart(n, dtype):
    """Every short sum loses its tiny terms, in every entry and the same way: the errors' norm grows with n."""
    a = np.full((300 * n, n), math.sqrt(0.2 * np.finfo(dtype).eps / n))
    a[::300] = scipy.linalg.hadamard(n) / math.sqrt(n)
    return a.astype(dtype)


@EVERY_PATH
@pytest.mark.parametrize("start", range(0, 176, 44))
def test_a_slice_of_the_search(request, device, start):
    count = 11 if request.config.getoption("--quick") else 44
    found = [trial(number, device.put, device.get) for number in range(start, start + count)]
    assert [failure for *_, failure in found if failure] == []


@EVERY_PATH
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("period", [2, 3, 4])
@pytest.mark.usefixtures("sums_in_the_working_type")
def test_no_order_of_the_columns_hides_their_errors(device, period, dtype):
    """The columns between are short, so that what is measured against a neighbour is next to nothing."""
    alike = heavy_rows_apart(16 if device.name == "cuda" else 32, dtype)
    m, n = len(alike), period * alike.shape[1]
    a = np.eye(m, n, -1, dtype)
    a[1 : n + 1, ::period], a[:, ::period] = 0, alike
    with device.plan(a.shape, dtype, method="cholqr") as plan:
        backend, on_device = plan._engine.backend, device.put(a)
        with backend.session(on_device, None) as arrays, backend.bind([arrays.read(on_device, "a")], None):
            gram, sum_error = map(backend.steps.fetch, backend.gram(Tall(), "measured"))
    errors, norms = np.triu(exact_inner(a, a).minus(gram), 1), np.sqrt(gram.diagonal().real)
    assert np.linalg.norm((errors + errors.conj().T) / np.outer(norms, norms), 2) <= 2 * sum_error_norm(
        sum_error, norms
    )
    for method in ("auto", "cholqr", "mrcqr"):
        assert_within_64_eps(device, a, method=method)


@EVERY_PATH
@pytest.mark.thorough
def test_two_valued_columns_interleaved_with_others(device):
    numbers = range(-8 if device.name == "cuda" else -40, 0)
    assert [failure for *_, failure in (trial(k, device.put, device.get) for k in numbers) if failure] == []


@EVERY_PATH
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "mrcqr", "cholqr", "cholqr2", "tsqr"])
def test_heavy_rows_spread_among_tiny_ones(device, method, dtype):
    assert_within_64_eps(device, heavy_rows_apart(32 if device.name == "cuda" else 64, dtype), method=method)


@EVERY_PATH
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("share", [0.47, 0.59])
def test_heavy_rows_over_tiny_ones(device, share, dtype):
    a = np.random.default_rng(0).choice([-1.0, 1.0], (20_000, 16)) * np.sqrt(share * np.finfo(dtype).eps)
    a[1:17] = np.kron(np.eye(8), [[1, 0.79], [0, 0.6192]])
    for method in ("mrcqr", "cholqr"):
        assert_within_64_eps(device, a.astype(dtype), method=method)


def test_an_unchecked_call_owns_up_to_its_sums(device):
    result = mrcqr.qr(device.put(heavy_rows_apart(64, float)), method="cholqr", check=False)
    is_wrong = orthogonality(device.get(result.Q)) > 64 * np.finfo(float).eps
    assert is_wrong or not device.adds_in_order
    if is_wrong:
        with pytest.raises(mrcqr.AccuracyError, match="rounding errors"):
            result.verify()


def rational_inner(left, right):
    return sum(Fraction(float(x)) * Fraction(float(y)) for x, y in zip(left, right, strict=True))


@EVERY_PATH
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("sums_in_the_working_type")
def test_exact_and_measured_sums_against_rational_arithmetic(device, dtype, order):
    a = np.asarray(heavy_rows_apart(4, dtype) * dtype(1.1), order=order)
    true = np.array([[rational_inner(x, y) for x in a.T] for y in a.T])
    with device.plan(a.shape, dtype, method="cholqr") as plan:
        backend = plan._engine.backend
        on_device = device.put(a)
        with backend.session(on_device, None) as arrays, backend.bind([arrays.read(on_device, "a")], None):
            exact = backend.steps.fetch(backend.gram(Tall(), "exact").matrix)
            measured, sum_error = map(backend.steps.fetch, backend.gram(Tall(), "measured"))
    eps = np.finfo(dtype).eps
    errors = [np.triu((true - np.vectorize(Fraction)(x.astype(float))).astype(float)) / eps for x in (exact, measured)]
    assert np.abs(errors[0]).max() <= 0.51 and np.abs(errors[1].diagonal()).max() <= 0.51
    assert np.abs(errors[1].diagonal(1)).min() > 1 or not device.adds_in_order
    assert sum_error[1, :-1] / eps == pytest.approx(errors[1].diagonal(1), abs=0.1)


@EVERY_PATH
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("sums_in_the_working_type")
def test_an_error_that_no_order_of_the_sums_avoids_is_measured(device, dtype, order):
    """Each short sum holds one product, which rounds down by a known amount."""
    eps, a = np.finfo(dtype).eps, np.zeros((1200, 2), dtype, order)
    a[::300] = 1 + 2.0**-10, 1 + 3 * 2.0**7 * eps
    with device.plan(a.shape, dtype, method="cholqr") as plan:
        backend, on_device = plan._engine.backend, device.put(a)
        with backend.session(on_device, None) as arrays, backend.bind([arrays.read(on_device, "a")], None):
            sum_error = backend.steps.fetch(backend.gram(Tall(), "measured").sum_error)
    assert sum_error[1, 0] / eps == pytest.approx(4 * 3 / 8, abs=0.01)


def test_the_hosts_exact_sums_over_the_whole_range():
    left, right = gaussian(9000, 3) * [1e200, 1, 1e-200], np.repeat(gaussian(3, 2), 3000, axis=0)
    total = exact_inner(left, right)
    for (i, j), high in np.ndenumerate(total.high):
        error = Fraction(high) + Fraction(total.low[i, j]) - rational_inner(left[:, i], right[:, j])
        assert abs(error) < 1e-19 * 9000 * np.abs(left[:, i]).max()
    z = gaussian(5000, 3, dtype=complex)
    assert np.array_equal(exact_band(z).rounded()[0], exact_inner(z, z).rounded().diagonal().real)


def test_the_products_measure_adds_no_error():
    q = np.full((10**6, 1), 1e-3)
    true = abs(float(10**6 * Fraction(1e-3) ** 2 - 1))
    assert accuracy.orthogonality(q) == pytest.approx(true, abs=1e-19)


@EVERY_PATH
@pytest.mark.parametrize("descending", [True, False])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "mrcqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr"])
def test_columns_further_apart_than_the_range(device, method, dtype, descending):
    z = gaussian(50_000 if method == "auto" else 3000, 8, dtype=dtype)
    reach = 0.55 * math.log10(np.finfo(dtype).max) * (1 if descending else -1)
    a = ((z + z[:, :1]) * np.logspace(reach, -reach, 8)).astype(dtype)
    assert device.factor(a, method=method).condition > 10 ** min(abs(reach), 300)


@pytest.mark.backends("cpu")
def test_columns_far_apart_beyond_the_kernels_width(device):
    z = gaussian(3200, 520)
    assert device.factor((z + z[:, :1]) * np.logspace(170, -170, 520), method="mrcqr").method == "mrcqr"


@pytest.mark.parametrize("in_place", [False, True])
def test_a_tree_that_fails_its_audit_is_repaired(device, monkeypatch, in_place):
    monkeypatch.setattr(import_module("mrcqr.methods.householder"), "AUDIT_LIMIT", 0.5)
    a = conditioned(9000, 9, 1e8)
    assert device.check(a, mrcqr.qr(device.put(a), method="tsqr", overwrite_a=in_place)).method == "mrcqr"
    with pytest.raises(mrcqr.AccuracyError, match="tree of row blocks"):
        mrcqr.qr(device.put(a), method="tsqr", check=False).verify()

    monkeypatch.setattr(limits, "CONDITION_LIMIT", 0.5)
    on_device = device.put(a)
    with pytest.raises(mrcqr.AccuracyError, match="could not be repaired"):
        mrcqr.qr(on_device, method="tsqr", overwrite_a=in_place)
    assert np.array_equal(device.get(on_device), a)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["ones", "ordinary"])
def test_the_audit_measures_what_the_caller_would(device, name, dtype):
    a = np.ones((8192, 20), dtype) if name == "ones" else conditioned(8192, 20, 100, dtype)
    with device.plan(a.shape, dtype, method="tsqr") as plan:
        backend, on_device, q = plan._engine.backend, device.put(a), device.junk(a.shape, dtype)
        with backend.session(on_device, None) as arrays:
            operands = [arrays.read(on_device, "a")], arrays.writable(q, "q")
            with backend.bind(*operands):
                r = backend.reflect(Tall(), True)
                found = backend.steps.worst_error(backend.audit(r, None))()
                backend.expand(None)
                r = backend.steps.fetch(r)
    q = device.get(q)
    assert found == pytest.approx(max(orthogonality(q), residual(a, q, r)), rel=0.1, abs=2 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("scale", [1e-140, 1, 1e140])
def test_the_band_of_the_longest_panel_is_exact(scale, order):
    """Equal terms, which all round one way; and a heavy row, beside which the others are all rest."""
    x = np.full((2**15, 3), [0.1, 1 / 3, 7e-9], order=order) * scale
    x[0, 2] = scale
    band = exact_band(x)
    for (beside, j), high in np.ndenumerate(band.high[:, :2]):
        left, right = ([Fraction(entry) for entry in x[:2, k]] for k in (j, j + beside))
        error = Fraction(high) + Fraction(band.low[beside, j]) - left[0] * right[0] - (len(x) - 1) * left[1] * right[1]
        assert abs(error) < 2e-17 * np.linalg.norm(x[:, j]) * np.linalg.norm(x[:, j + beside])
