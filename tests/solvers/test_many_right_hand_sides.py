"""Least squares with many right-hand sides takes reads and memory that are linear in their number."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import mrcqr

from ..support.matrices import dummies, gaussian
from ..support.memory import peak_bytes

M, N, COLUMN_BLOCKS = 6000, 5, 700
A, B = gaussian(M, N), gaussian(M, COLUMN_BLOCKS, seed=1)


class Stored:
    """Counts the entries that are read."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.ndim, self.reads = array, array.shape, array.dtype, array.ndim, 0

    def __len__(self):
        return len(self._array)

    def __getitem__(self, index):
        self.reads += self._array[index].size / self._array.size
        return self._array[index]


def assert_solved(found, a, b):
    for ours, theirs in zip(found, np.linalg.lstsq(a, b), strict=True):
        assert np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, 1e-11, 1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["stored", "Dask"])
@pytest.mark.parametrize("a", [A, dummies(M, N)], ids=["regular", "singular"])
def test_b_is_read_once(a, kind, weighted):
    weights = np.linspace(1, 9, M) if weighted else None
    root = np.sqrt(weights)[:, None] if weighted else 1
    stored = Stored(B)
    given = (a, stored) if kind == "stored" else [da.from_array(x, (1000, -1), name=False) for x in (a, stored)]
    assert_solved(mrcqr.lstsq(*given, weights=weights), root * a, root * B)
    assert stored.reads == pytest.approx(1, abs=0.01)


def test_a_mapped_or_sparse_b(tmp_path):
    np.save(tmp_path / "b.npy", B)
    for b in (np.load(tmp_path / "b.npy", "r"), scipy.sparse.csr_array(B)):
        assert_solved(mrcqr.lstsq(A, b), A, B)


def test_a_bad_entry_of_a_stored_b_is_named():
    with pytest.raises(mrcqr.InputError, match=r"^b .*column 123"):
        mrcqr.lstsq(A, Stored(np.where(np.arange(COLUMN_BLOCKS) == 123, np.nan, B)))


@pytest.mark.parametrize("step", [M, 700, 37])
@pytest.mark.parametrize("m", [3, N, M])
def test_running(m, step):
    first, second = mrcqr.RunningQR(N), mrcqr.RunningQR(N)
    for k, start in enumerate(range(0, m, step)):
        (second if k % 3 else first).update(A[:m][start : start + step], B[:m][start : start + step])
    assert_solved(pickle.loads(pickle.dumps(first)).merge(second).lstsq(), A[:m], B[:m])


def test_running_takes_linear_memory():
    b = gaussian(100, 20_000)
    assert peak_bytes(lambda: mrcqr.RunningQR(N).update(A[:100], b).lstsq()) < 6 * b.nbytes


def test_a_stored_running_qr_that_holds_whole_triangles():
    """As in format 2, whose buffer also had more rows."""
    whole, running = np.hstack([A, B]), mrcqr.RunningQR.__new__(mrcqr.RunningQR)
    levels = (tuple(np.linalg.qr(whole[start : start + 1000], "r") for start in (0, 1000)),)
    fields = {"count": 5000, "sides": (COLUMN_BLOCKS,), "waiting": whole[2000:5000], "levels": levels, "noise": 0.0}
    running.__setstate__({"n": N, "dtype": "float64", **fields})
    assert_solved(running.update(A[5000:], B[5000:]).lstsq(), A, B)
