"""Each job, with the check of its results. The table of inputs and the MPI ranks both run these."""

import numpy as np
import scipy.linalg

import mrcqr

from .guarantee import assert_guarantee, assert_same_gram, orthogonality


class Kind:
    """How test data becomes a kind of input, and how results come back: `tall` ones have a row for each of A's."""

    def __init__(self, put, tall=np.asarray, small=np.asarray, **options):
        self.put, self.tall, self.small, self.options = put, tall, small, options


def members(*arrays):
    return [[array[index] for array in arrays] for index in np.ndindex(arrays[0].shape[:-2])]


def close(found, wanted, factor=1e3):
    return found.shape == wanted.shape and np.allclose(
        found, wanted, rtol=0, atol=factor * np.finfo(found.dtype).eps * np.abs(wanted).max(initial=0)
    )


def wide(a):
    return a.astype(np.result_type(a, float))


def qr(kind, a):
    q, r = mrcqr.qr(kind.put(a), **kind.options)
    for member in members(a, kind.tall(q), kind.small(r)):
        assert_guarantee(*member)
    for member in members(a, kind.small(mrcqr.qr(kind.put(a), "r", **kind.options))):
        assert_same_gram(*member)


def _fit(kind, a, b, weights):
    given = None if weights is None else kind.put(weights)
    x, squares, rank, s = mrcqr.lstsq(kind.put(a), kind.put(b), weights=given, **kind.options)
    x, squares, s = map(kind.small, (x, squares, s))
    roots = np.sqrt(np.ones(a.shape[:-1]) if weights is None else weights)
    for index in np.ndindex(a.shape[:-2]):
        wanted = np.linalg.lstsq(wide(a[index]) * roots[index][:, None], (wide(b[index]).T * roots[index]).T, 1e-6)
        assert (kind.small(rank)[index] if index else rank) == wanted[2]
        assert close(x[index], wanted[0], 1e4) and close(s[index], wanted[3])
        assert np.isnan(squares[index]).all() if index and not wanted[1].size else close(squares[index], wanted[1])


def lstsq(kind, a):
    _fit(kind, a, np.cos(np.arange(a.shape[-2]) + a[..., 0]).astype(a.dtype), None)


def weighted_lstsq(kind, a):
    weights = np.broadcast_to(np.arange(a.shape[-2]) % 5.0, a.shape[:-1]) * (1 + (a[..., 0].real > 0))
    _fit(kind, a, np.sin(3 * a[..., :2]), weights)


def svd(kind, a):
    u, s, vh = mrcqr.svd(kind.put(a), **kind.options)
    wanted = np.linalg.svd(wide(a), compute_uv=False)
    assert close(kind.small(s), wanted) and close(
        kind.small(mrcqr.svd(kind.put(a), False, False, **kind.options)), wanted
    )
    for member, left, right, (values,) in members(a, kind.tall(u), kind.small(vh), kind.small(s)[..., None, :]):
        assert close(left * values @ right, member) and orthogonality(left) <= 64 * np.finfo(left.dtype).eps


def pivoted_qr(kind, a):
    result = mrcqr.pivoted_qr(kind.put(a), **kind.options)
    q, r, p = kind.tall(result.Q), kind.small(result.R), kind.small(result.P)
    for index in np.ndindex(a.shape[:-2]):
        assert_guarantee(a[index][:, p[index]], q[index], r[index])
        wanted = abs(scipy.linalg.qr(wide(a[index]), mode="r", pivoting=True)[0].diagonal())
        assert close(r[index].diagonal().real, wanted)
        assert np.asarray(result.report.rank)[index] == np.count_nonzero(wanted > 1e-6 * wanted.max(initial=0))
    assert close(
        abs(kind.small(mrcqr.pivoted_qr(kind.put(a), mode="r", **kind.options).R)[..., :1, :]), abs(r[..., :1, :])
    )


def randomized_svd(kind, a):
    u, s, vh = mrcqr.randomized_svd(kind.put(a), 2, power_iterations=1, **kind.options)
    left, values, right = np.linalg.svd(wide(a), full_matrices=False)
    assert close(kind.small(s), values[:2])
    assert close(kind.tall(u) * kind.small(s) @ kind.small(vh), left[:, :2] * values[:2] @ right[:2], 1e4)


JOBS = {job.__name__: job for job in (qr, lstsq, weighted_lstsq, svd, pivoted_qr, randomized_svd)}
