"""As test_drop_in_routes.py above, for PyTorch and JAX."""

import jax
import numpy as np
import pytest
import torch

import mrcqr.jax
import mrcqr.torch

from ..support import drop_ins
from ..support.drop_ins import every_width_and_type
from ..support.guarantee import assert_guarantee
from ..support.matrices import gaussian
from .test_jax import double_precision  # noqa: F401 - it applies here too


def by_pytorch(a):
    return [x.numpy() for x in mrcqr.torch.qr(torch.from_numpy(a))]


@every_width_and_type
@pytest.mark.backends("cpu", "cpu-blas")
def test_pytorchs_on_each_side_of_every_crossover(device, monkeypatch, n, dtype):
    def route_of(a):
        return drop_ins.host_route(a, a.dtype, pace=2), a.size >= mrcqr.torch._SWEPT_ENTRIES

    drop_ins.lower_crossovers(monkeypatch)
    monkeypatch.setattr(mrcqr.torch, "_SWEPT_ENTRIES", mrcqr.torch._SWEPT_ENTRIES // drop_ins.LOWERED)
    drop_ins.assert_right_on_every_route(by_pytorch, route_of, n, dtype)


@pytest.mark.parametrize("n", range(1, 18))
def test_pytorchs_at_a_true_height(n):
    """At four columns or rows of float32 its lines lie 16 bytes apart, a stride that NumPy's `negative` misreads."""
    a = gaussian(50_000, n, dtype=np.float32)
    for given in (a, -a, a.T.copy(), -a.T.copy()):
        assert_guarantee(given, *by_pytorch(given))


@every_width_and_type
def test_jaxs_on_both_sides_of_its_crossover(monkeypatch, n, dtype):
    """Each shape is compiled, so the callback's own routes are left to the other file."""
    monkeypatch.setattr("mrcqr.jax.repays_a_callback", lambda shape, *_: max(shape) > 211)
    both = jax.jit(lambda *matrices: list(map(mrcqr.jax.qr, matrices)))
    for a in drop_ins.variants(212, n, dtype, "C"):
        matrices = a, a.T, a[:211], a[:211].T
        for given, factors in zip(matrices, both(*matrices), strict=True):
            assert_guarantee(given, *map(np.asarray, factors))
