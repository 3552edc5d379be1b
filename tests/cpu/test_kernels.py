import platform
import shutil

import numpy as np
import pytest
import scipy.fft

import mrcqr
from mrcqr.backend import Draw, Tall
from mrcqr.cpu import compiled, sparse_sign
from mrcqr.cpu.backend import CpuBackend

from ..matrices import conditioned, gaussian, orthonormal
from ..promise import assert_promise


def sketch(a, draw):
    backend = CpuBackend(a.shape, a.dtype)
    with backend.bind([a], None, True):
        return backend.sketch(Tall(), draw)


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("gcc"), reason="the kernels are optional")
def test_the_kernels_were_built():
    assert compiled._library() is not None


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
        assert_promise(a, *result)
        assert np.isnan(frames[1]).sum() == frames[1].size - a.size


def test_every_implementation_of_the_sparse_sketch_agrees(monkeypatch):
    a, draw = gaussian(40_000, 13), Draw("sparse", None, 90, 7)
    expected = sketch(a, draw)
    assert np.allclose(sketch(np.asfortranarray(a), draw), expected)
    monkeypatch.setenv("MRCQR_SIMD", "0")
    assert np.allclose(sketch(a, draw), expected)
    monkeypatch.setattr(sparse_sign, "csc_matvecs", None)
    assert np.allclose(sketch(a, draw), expected)


@pytest.mark.parametrize(
    "draw", [Draw("sparse", None, 800, 1), Draw("srtt", "half", 800, 1), Draw("multisketch", None, 800, 1, 4000)]
)
def test_sketches_keep_norms(draw):
    values = np.linalg.svd(sketch(orthonormal(30_001, 8, complex), draw), compute_uv=False)
    assert values.min() > 0.8 and values.max() < 1.2


def test_the_full_hartley_transform_is_orthogonal():
    length = scipy.fft.next_fast_len(60, real=True)
    transform = sketch(np.eye(length), Draw("srtt", "double", length, 3))
    assert np.abs(transform.T @ transform - np.eye(length)).max() < 1e-14
