import platform
import shutil

import numpy as np
import pytest
import scipy.fft

import mrcqr
from mrcqr.backend import SketchSpec, Tall
from mrcqr.base.host_steps import HostSteps
from mrcqr.cpu.backend import CpuBackend
from mrcqr.cpu.runtime import compiled
from mrcqr.methods.limits import limits_for, most_amplification

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned, gaussian, orthonormal, with_singular_values


def sketch(a, spec):
    backend = CpuBackend(a.shape, a.dtype.newbyteorder("="))
    with backend.bind([a], None):
        return backend.sketch(Tall(), spec)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64") or not shutil.which("gcc"), reason="optional")
def test_the_kernels_were_built():
    assert not isinstance(compiled.library(), ImportError)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("simd", ["512", "256"])
def test_ragged_edges_touch_nothing_outside(monkeypatch, simd, dtype, order):
    monkeypatch.setenv("MRCQR_SIMD", simd)
    for n in (*range(1, 19), 65, 79):
        a = conditioned(400 + 7 * n, n, 100, dtype)
        frames = [np.full((len(a) + 40, n + 40), np.nan, dtype, order) for _ in range(2)]
        source, q = (frame[20:-20, 20:-20] for frame in frames)
        source[...] = a
        result = mrcqr.qr(source, out=(q, None), method="mrcqr")
        assert result.report.method == "mrcqr"
        assert_guarantee(a, *result)
        assert np.isnan(frames[1]).sum() == frames[1].size - a.size


def test_every_implementation_of_the_sparse_sketch_agrees(monkeypatch):
    a, spec = gaussian(40_000, 13), SketchSpec("sparse", None, 90, 7)
    expected = sketch(a, spec)
    for form in (np.asfortranarray(a), a.repeat(2, axis=1)[:, ::2], a.astype(">f8")):
        assert np.allclose(sketch(form, spec), expected)
    monkeypatch.setenv("MRCQR_SIMD", "0")
    assert np.allclose(sketch(a, spec), expected)


@pytest.mark.parametrize(
    "spec",
    [
        SketchSpec("sparse", None, 800, 1),
        SketchSpec("srtt", "half", 800, 1),
        SketchSpec("multisketch", None, 800, 1, 4000),
    ],
)
def test_sketches_keep_norms(spec):
    values = np.linalg.svd(sketch(orthonormal(30_001, 8, complex), spec), compute_uv=False)
    assert values.min() > 0.8 and values.max() < 1.2


def test_the_full_hartley_transform_is_orthogonal():
    length = scipy.fft.next_fast_len(60, real=True)
    transform = sketch(np.eye(length), SketchSpec("srtt", "double", length, 3))
    assert np.abs(transform.T @ transform - np.eye(length)).max() < 1e-14


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("method", ["mrcqr", "householder"])
@pytest.mark.parametrize("simd", ["512", "256"])
def test_any_strides_and_two_blocks_of_columns(monkeypatch, simd, method, dtype, order):
    monkeypatch.setenv("MRCQR_SIMD", simd)
    for n in (1, 2, 3, 5, 8, 17, 33):
        a = conditioned(300 + 7 * n, n + 2, 10, dtype)
        frames = [np.full((2 * len(a) + 9, 3 * n + 9), np.nan, dtype, order) for _ in range(2)]
        for rows, columns in [(1, 1), (-2, 1), (1, -3), (2, 2)]:
            source, q = (frame[4:-4, 4:-4][::rows, ::columns][: len(a), :n] for frame in frames)
            frames[1][...], source[...] = np.nan, a[:, :n]
            assert_guarantee(source, *mrcqr.qr(source, out=(q, None), method=method))
            assert np.isnan(frames[1]).sum() == frames[1].size - q.size
            x = mrcqr.lstsq(source, a[:, n:], method=method)[0]
            assert np.abs(x - np.linalg.lstsq(source, a[:, n:])[0]).max() < 3000 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("n", [1, 2, 7, 32, 64, 65, 131])
@pytest.mark.parametrize("condition", [1, 2.5, 100, 1e12])
def test_the_compiled_small_steps_agree_with_lapack(n, condition, dtype):
    dtype = np.dtype(dtype)
    ours, theirs = CpuBackend((199, n), dtype).steps, HostSteps(dtype)
    sketch = conditioned(199, n, condition, dtype) * np.logspace(0, 100, n)
    r, sum_error = theirs.triangle(sketch), 1e-15 * gaussian(2, n) * np.logspace(0, 200, n)
    sizes = np.abs(r).max(axis=0)
    assert np.abs((ours.triangle(sketch) - r) / sizes).max() < 1e-14 * condition
    found, expected = ours.judge(r, r, sum_error)(), theirs.judge(r, r, sum_error)()
    assert found[2:4] == pytest.approx(expected[2:4], rel=1e-12)
    assert found[4:6] == pytest.approx(expected[4:6], rel=1e-12 if dtype.kind == "f" else 0.3)  # by the larger part
    unit = r / sizes
    assert np.allclose(ours.product(unit, unit), unit @ unit, rtol=1e-13, atol=1e-14)
    assert np.abs(ours.invert(unit) @ unit - np.eye(n)).max() < 1e-14 * condition
    gram = unit.conj().T @ unit
    assert np.allclose(ours.cholesky(gram, 0.5), theirs.cholesky(gram, 0.5), atol=1e-14)
    assert np.isnan(ours.cholesky(-np.eye(n), 0.0)).all()


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("n", [2, 5, 40, 131])
def test_cheap_bounds_decide_as_the_singular_values_would(device, n, dtype, preconditioned):
    """They may refuse a factor that is within 1% of a limit, but never accept one that is beyond it."""
    dtype = np.dtype(dtype)
    steps, limits = CpuBackend((199, n), dtype).steps, limits_for(dtype, preconditioned)
    most, verdicts = most_amplification(limits, 0.0), set()
    for spread in np.geomspace(1.01, 30, 16):
        for values in (np.geomspace(spread, 1, n), np.r_[spread, np.ones(n - 1)], np.r_[np.ones(n - 1), 1 / spread]):
            r = np.linalg.qr(with_singular_values(199, values, np.result_type(dtype, float)), "r")
            r *= np.sign(r.diagonal().real)[:, None] / np.linalg.norm(r, axis=0)
            values, found = np.linalg.svd(r, compute_uv=False), steps.judge(r, r, None, preconditioned)()
            condition, amplification = values[0] / values[-1], values[-1] ** -2
            share = max(condition / limits.condition, amplification / most)
            verdicts.add(is_accepted := found[0] <= limits.condition and found[1] <= most)
            assert is_accepted == (share <= 1) or 0.99 < share <= 1
            assert not is_accepted or (found[0] >= 0.999 * condition and found[1] >= 0.999 * amplification)
    assert verdicts == {False, True}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_householder_keeps_a_tiny_diagonal(dtype):
    tiny = float(np.finfo(dtype).tiny) * 2**10
    a = np.array([[1, 1], [0, 3 * tiny], [0, 4 * tiny]], dtype)
    assert np.allclose(mrcqr.qr(a).R, [[1, 1], [0, 5 * tiny]], rtol=1e-6, atol=0)


@pytest.mark.skipif(not compiled.vector_bits(), reason="the kernels are optional")
def test_the_kernels_refuse_arrays_that_do_not_fit():
    kernels, alone = compiled.kernels_for(np.dtype(float), 3), compiled.Division(bytearray())

    def sweep(adjustments=None, sums=24):
        kernels.sweep((np.ones((9, 3)),), adjustments, (), None, 1, None, 1, np.zeros(sums), 1, 0, 0, 48, alone)

    sweep()
    for call in [
        lambda: kernels.reflect((np.ones((9, 3)),), np.empty((2, 3))),
        lambda: kernels.form_q(bytearray(64), 3, np.empty((9, 3))),
        lambda: kernels.small.invert(np.eye(1025), np.empty((1025, 1025))),
        lambda: sweep(sums=3),
        lambda: sweep((None, 1, np.array([0]), np.array([3]), np.ones(1))),
    ]:
        with pytest.raises(ValueError, match="do not fit"):
            call()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "method"), [((2**20, 3), "householder"), ((100_000, 24), "mrcqr"), ((10**6, 8), "mrcqr")]
)
def test_with_no_kernels_lapack_gets_the_fewest_columns(monkeypatch, shape, method, order):
    monkeypatch.setenv("MRCQR_SIMD", "0")
    a = np.asarray(conditioned(*shape, 1e12), order=order)
    result = mrcqr.qr(a)
    assert result.report.method == method
    assert_guarantee(a, *result)
