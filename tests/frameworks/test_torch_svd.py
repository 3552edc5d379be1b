import numpy as np
import pytest
import torch

from mrcqr import torch as ours
from mrcqr.dropins import spectra

from ..support.matrices import conditioned, gaussian, of_rank


@pytest.fixture
def only_ours(monkeypatch):
    monkeypatch.setattr(spectra, "gains_on_svd", lambda *_: True)
    for name in ("_their_svd", "_their_svdvals"):
        monkeypatch.setattr(ours, name, None)


def free_of_phases(svd):
    """As PyTorch's own tests have it: a product that the arbitrary phases cancel in."""

    def of(a):
        u, s, vh = svd(a, full_matrices=False)
        return s, u.abs(), vh.abs(), u @ vh, u[..., :1] @ vh[..., :1, :]

    return of


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("shape", [(20_000, 32), (32, 20_000), (2, 20_000, 32)], ids=str)
def test_as_pytorch_has_it(shape, dtype, monkeypatch):
    for name in ("_their_svd", "_their_svdvals"):
        monkeypatch.setattr(ours, name, None)
    tall = conditioned(np.prod(shape) // 32, 32, 100, np.dtype(dtype))
    a = torch.from_numpy(tall.T if shape[0] == 32 else tall.reshape(shape)).conj()
    found, wanted = ours.svd(a, full_matrices=False), torch.linalg.svd(a, full_matrices=False)
    assert type(found) is type(wanted) and [(x.shape, x.dtype) for x in found] == [(x.shape, x.dtype) for x in wanted]
    torch.testing.assert_close(found.U * found.S[..., None, :] @ found.Vh, a)
    for values in (found.S, ours.svdvals(a)):
        torch.testing.assert_close(values, wanted.S, rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("shape", [(6, 3), (3, 5), (3, 3), (2, 4, 2), (4, 1)], ids=str)
def test_the_gradients_of_two_orders(only_ours, shape, dtype):
    a = torch.tensor(gaussian(*shape, dtype=np.dtype(dtype)), requires_grad=True)
    for function in (free_of_phases(ours.svd), ours.svdvals):
        assert torch.autograd.gradcheck(function, a, check_batched_grad=dtype == "d")
        assert torch.autograd.gradgradcheck(function, a, fast_mode=True)


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize("wide", [False, True])
def test_the_gradient_at_a_true_size(wide, dtype):
    tall = conditioned(20_000, 16, 100, np.dtype(dtype))
    a, gradients = torch.tensor(tall.T if wide else tall, requires_grad=True), []
    weights = torch.from_numpy(gaussian(*a.shape, dtype=np.dtype(dtype), seed=3))
    for svd in (ours.svd, torch.linalg.svd):
        u, s, vh = svd(a, full_matrices=False)
        gradients += torch.autograd.grad(((u[:, :9] @ vh[:9]) * weights).real.sum() + s.log().sum(), a)
    assert (gradients[0] - gradients[1]).norm() <= 1000 * np.finfo(dtype).eps * gradients[1].norm()


def test_singular_values_have_a_gradient_whatever_the_rank(only_ours):
    a = torch.tensor(of_rank(3000, 8, 3), requires_grad=True)
    ours.svdvals(a).square().sum().backward()
    torch.testing.assert_close(a.grad, 2 * a.detach())


def test_a_loss_that_depends_on_the_phases_is_refused(only_ours):
    u = ours.svd(torch.tensor(gaussian(9, 3, dtype=complex), requires_grad=True), full_matrices=False).U
    with pytest.raises(RuntimeError, match="phases"):
        u.imag.sum().backward()


def test_transforms_and_other_calls_are_pytorchs():
    a = torch.from_numpy(conditioned(20_000, 8, 10))

    def nuclear(x):
        return ours.svdvals(x).sum()

    u, _, vh = torch.linalg.svd(a, full_matrices=False)
    torch.testing.assert_close(torch.func.grad(nuclear)(a), u @ vh)
    torch.testing.assert_close(torch.func.jvp(nuclear, (a,), (a,))[1], nuclear(a))
    with torch.autograd.forward_ad.dual_level():
        dual = nuclear(torch.autograd.forward_ad.make_dual(a, a))
        torch.testing.assert_close(*torch.autograd.forward_ad.unpack_dual(dual))
    torch.testing.assert_close(torch.vmap(nuclear)(a[None])[0], nuclear(a))
    torch.testing.assert_close(torch.compile(nuclear, fullgraph=True, backend="aot_eager")(a), nuclear(a))
    assert ours.svd(a[:9]).U.shape == (9, 9) and ours.svdvals(a.to("meta")).shape == (8,)
    assert ours.svdvals(a, out=(out := torch.empty(8, dtype=a.dtype))) is out
    for bad in (a * np.nan, a[:, 0], a.long(), a.numpy()):
        with pytest.raises((RuntimeError, TypeError)) as theirs:
            torch.linalg.svd(bad, full_matrices=False)
        with pytest.raises(theirs.type):
            ours.svd(bad, full_matrices=False)
