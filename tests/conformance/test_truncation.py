"""`lstsq` with an `rcond` that cuts off directions which are not null."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrcqr

from ..support.guarantee import widen
from ..support.matrices import gaussian, with_singular_values

pytestmark = pytest.mark.filterwarnings("ignore::mrcqr.RankWarning")


def truncated_svd(a, b, rcond, scale):
    """Its x, its rank, and how near a singular value comes to the cut-off."""
    norms = np.linalg.norm(a, axis=0) if scale else np.ones(a.shape[1])
    x, _, rank, values = np.linalg.lstsq(a / norms, b, rcond)
    return x / norms, rank, np.abs(np.log(np.maximum(values, 1e-300) / (rcond * values[0]))).min()


def by_lstsq(device, a, b, rcond, weights, scale):
    given = {} if weights is None else {"weights": device.put(weights)}
    x, _, rank, _ = mrcqr.lstsq(device.put(a), device.put(b), rcond, scale=scale, **given)
    return device.get(x), rank


def as_a_stack(device, a, b, rcond, weights, scale):
    x, rank = by_lstsq(device, np.stack([a, a]), np.stack([2 * b, b])[..., None], rcond, weights, scale)
    return x[1, :, 0], int(np.asarray(rank if isinstance(rank, np.ndarray) else device.get(rank))[1])


def in_blocks(device, a, b, rcond, weights, scale):
    root, running = np.sqrt(np.ones(len(a)) if weights is None else weights), mrcqr.RunningQR(a.shape[1], a.dtype)
    for rows in np.array_split(np.arange(len(a)), 3):
        running.update(device.put(root[rows, None] * a[rows]), device.put(root[rows] * b[rows]))
    return running.lstsq(rcond, scale=scale)[::2]


@pytest.mark.parametrize("solver", [by_lstsq, as_a_stack, in_blocks])
@given(
    seed=st.integers(0, 2**32),
    m=st.sampled_from([30, 2500]),
    rcond=st.sampled_from([0.3, 1e-2, 1e-3]),
    scale=st.sampled_from([None, True, False]),
    weighted=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    spread=st.sampled_from([0, 2, 6]),
    null=st.integers(0, 1),
)
def test_it_fits_as_well_as_the_truncated_svd(device, solver, seed, m, rcond, scale, weighted, dtype, spread, null):
    rng, n = np.random.default_rng(seed), 6
    values = 10 ** -rng.uniform(0, 4, n) * (np.arange(n) >= null)
    a = (with_singular_values(m, values, dtype, seed % 999) * 10 ** rng.uniform(-spread, spread, n)).astype(dtype)
    b = (a @ (rng.normal(size=n) / np.abs(a).max(axis=0)) + 0.1 * gaussian(m, seed=seed)).astype(dtype)
    weights = rng.uniform(0.1, 10, m).astype(a.real.dtype) if weighted else None
    x, rank = solver(device, a, b, rcond, weights, scale)

    root = np.sqrt(widen(weights)) if weighted else np.ones(m)
    a, b = root[:, None] * widen(a), root * widen(b)
    expected, expected_rank, margin = truncated_svd(a, b, rcond, scale is not False)
    assert np.linalg.norm(a @ x - b) <= np.linalg.norm(b) * (1 + 1e-6)
    if margin > 0.01:
        assert rank == expected_rank
        assert np.linalg.norm(a @ (x - expected)) <= 30 * np.sqrt(np.finfo(dtype).eps) * np.linalg.norm(b)
