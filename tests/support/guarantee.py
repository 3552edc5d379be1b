"""The accuracy guarantee, checked with none of the product's code."""

import numpy as np
import scipy.linalg


def adjoint(x):
    return x.conj().swapaxes(-1, -2)


def widen(x):
    return np.asarray(x, np.result_type(x.dtype, np.float64))


def orthogonality(q):
    """Splitting Q makes the leading part of its Gram matrix exact, so the measure adds no error of its own."""
    q = widen(q)
    high = np.round(q * 2**25) / 2**25
    low = q - high
    loss = (adjoint(high) @ high - np.eye(q.shape[1])) + (adjoint(high) @ low + adjoint(low) @ q)
    return np.linalg.norm(loss, 2) if loss.size else 0.0


def residual(a, q, r):
    a, q, r = widen(a), widen(q), widen(r)
    scale = np.abs(a).max(axis=0, initial=0)
    assert not r[:, scale == 0].any(), "a zero column of A needs a zero column of R"
    scale[scale == 0] = 1
    norms = np.maximum(np.linalg.norm(a / scale, axis=0), 1)
    return (np.linalg.norm(a / scale - q @ (r / scale), axis=0) / norms).max(initial=0)


def assert_guarantee(a, q, r):
    a = np.asarray(a)
    k = min(a.shape)
    assert q.shape == (a.shape[0], k) and r.shape == (k, a.shape[1])
    assert np.isfinite(q).all() and np.isfinite(r).all()
    assert not np.tril(r, -1).any()
    assert (r.diagonal().real >= 0).all() and not r.diagonal().imag.any()
    limit = 64 * np.finfo(q.dtype).eps
    loss, error = orthogonality(q), residual(a, q, r)
    if max(loss, error) > limit:
        lapack = scipy.linalg.qr(a.astype(q.dtype), mode="economic")
        assert loss <= max(limit, 4 * orthogonality(lapack[0]))
        assert error <= max(limit, 4 * residual(a, *lapack))


def assert_same_gram(a, r):
    """What the accuracy guarantee implies for R alone."""
    norms = np.linalg.norm(widen(a), axis=0)
    norms[norms == 0] = 1
    a, unit = widen(a) / norms, widen(r) / norms
    assert not np.tril(r, -1).any() and (r.diagonal().real >= 0).all()
    assert np.abs(adjoint(unit) @ unit - adjoint(a) @ a).max() <= 3 * 64 * np.finfo(r.dtype).eps
