"""Q and R themselves, from each route of the drop-ins. PyTorch's and JAX's own ends are in frameworks/."""

import numpy as np
import pytest

import mrcqr.linalg
import mrcqr.scipy
from mrcqr.dropins.shared import factor_into
from mrcqr.engine import routes

from .support.drop_ins import assert_right_on_every_route, every_width_and_type, host_route, lower_crossovers

pytestmark = pytest.mark.backends("cpu", "cpu-blas")


def as_jax_calls_it(a):
    (m, n), k = a.shape, min(a.shape)
    q, r = np.full((m, k), np.nan, a.dtype), np.full((k, n), np.nan, a.dtype)
    factor_into(a, q, r)
    return q, r


def route_of_a_callback(a):
    is_direct = routes.takes_householder(*a.shape, a.dtype)
    return host_route(a, a.dtype), is_direct, is_direct and a.size > routes.CALLING_THREAD_ENTRIES


DROP_INS = {
    "numpy": (mrcqr.linalg.qr, lambda a: host_route(a, np.promote_types(a.dtype, float))),
    "scipy": (lambda a: mrcqr.scipy.qr(a, mode="economic"), lambda a: host_route(a, a.dtype)),
    "jax's callback": (as_jax_calls_it, route_of_a_callback),
}


@every_width_and_type
@pytest.mark.parametrize("name", DROP_INS)
def test_on_each_side_of_every_crossover(device, monkeypatch, name, n, dtype):
    lower_crossovers(monkeypatch)
    assert_right_on_every_route(*DROP_INS[name], n, dtype)
