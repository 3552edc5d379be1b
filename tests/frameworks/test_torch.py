import doctest
import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch

import mrcqr
import mrcqr.torch
from mrcqr.torch import qr

from ..support.guarantee import assert_guarantee
from ..support.matrices import conditioned, gaussian
from ..support.memory import peak_bytes
from ..support.processes import ROOT

SHAPES = [(7, 3), (3, 3), (2, 4), (2, 5, 2), (0, 3), (2, 3, 0), (0, 2, 3)]


@pytest.fixture
def tensor(request):
    device = "cuda" if request.config.getoption("--gpu") else "cpu"
    return lambda array, grad=False: torch.tensor(array, device=device, requires_grad=grad)


def theirs(a, mode="reduced"):
    """With our signs."""
    q, r = torch.linalg.qr(a)
    signs = r.diagonal(dim1=-2, dim2=-1).real.sign().detach()
    return q * signs[..., None, :], r * signs[..., None]


def loss(factor):
    def of(a):
        q, r = factor(a)
        return (q * q.flip(-2)).real.sum() + (r * r).real.sum() + r.abs().sum()

    return of


def test_the_example():
    assert doctest.testmod(mrcqr.torch) == (0, 10)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("shape", [(20_000, 12), (2, 3, 9, 4), (3, 8), (0, 3), (4, 0), (0, 4, 2)])
@pytest.mark.parametrize("mode", ["reduced", "r", "complete"])
def test_results_are_shaped_and_typed_as_torchs(tensor, mode, shape, dtype):
    a = tensor(gaussian(*shape, dtype=np.dtype(dtype)))[..., : 200 if mode == "complete" else None, :]
    ours, wanted = qr(a, mode), torch.linalg.qr(a, mode=mode)
    assert type(ours) is type(wanted)
    for x, y in zip(ours, wanted, strict=True):
        torch.testing.assert_close(x.abs(), y.abs(), atol=1e-3 if dtype in "fF" else 1e-10, rtol=0)


def test_it_keeps_the_guarantee_on_lazy_and_strided_views(tensor):
    a = conditioned(20_000, 12, 1e13, complex)
    for view, wanted in [(tensor(a).conj(), a.conj()), (tensor(a.T).mH, a.conj()), (tensor(a).conj().imag, -a.imag)]:
        assert_guarantee(wanted, *(x.cpu().numpy() for x in qr(view)))


@pytest.mark.parametrize(
    ("a", "mode"), [(torch.ones(3), "r"), (torch.ones(3, 2, dtype=int), "r"), (torch.ones(3, 2), "raw"), ([[1.0]], "r")]
)
def test_errors_are_torchs(a, mode):
    with pytest.raises(Exception) as wanted:
        torch.linalg.qr(a, mode)
    with pytest.raises(wanted.type) as found:
        qr(a, mode)
    assert str(found.value) == str(wanted.value)


@pytest.mark.parametrize("rows", [9, 20_000])
def test_nan_spoils_only_its_own_member(tensor, rows):
    a = gaussian(2, rows, 8)
    a[1, 3, 0] = np.nan
    q, r = qr(tensor(a))
    assert q[1].isnan().any() and r[1].isnan().any() and qr(tensor(a[1]), "r").R.isnan().any()
    assert_guarantee(a[0], q[0].cpu().numpy(), r[0].cpu().numpy())


def of_the_conjugate(a):
    return qr(a.conj()).R


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("part", [lambda a: qr(a), lambda a: qr(a).Q, lambda a: qr(a, "r").R, of_the_conjugate])
def test_gradcheck(tensor, part, shape, dtype):
    a = tensor(gaussian(*shape, dtype=dtype)).clone(memory_format=torch.contiguous_format).requires_grad_()
    # PyTorch cannot batch the tangent of a conjugated view.
    batched = {"check_batched_grad": True, "check_batched_forward_grad": part is not of_the_conjugate}
    assert torch.autograd.gradcheck(part, a, check_forward_ad=True, **batched)
    assert torch.autograd.gradgradcheck(part, a, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("order", "CF")
def test_the_gradient_of_a_tall_matrix_is_torchs(tensor, dtype, order):
    a = tensor(np.asarray(conditioned(20_000, 12, 30, np.dtype(dtype)), order=order), grad=True)
    ours, wanted = (torch.autograd.grad(loss(factor)(a), a)[0] for factor in (qr, theirs))
    assert (ours - wanted).abs().max() <= 3000 * np.finfo(dtype).eps * wanted.abs().max()


def test_every_way_of_asking_for_a_tall_gradient_agrees(tensor):
    a, weights = tensor(conditioned(9000, 8, 1e6, complex), grad=True), tensor(gaussian(2, 9000, 8, dtype=complex))
    for part in (lambda f: f(a)[0], lambda f: f(a)[1], lambda f: f(a)[0].sum()):
        shape = part(theirs).shape
        batch = weights.flatten(1)[:, : shape.numel()].reshape(2, *shape)
        for given, how in [
            (batch[0].conj(), {}),
            (batch[0], {"create_graph": True}),
            (batch, {"is_grads_batched": True}),
        ]:
            ours, wanted = (torch.autograd.grad(part(f), a, given, **how)[0] for f in (qr, theirs))
            assert (ours - wanted).abs().max() <= 1e-8 * wanted.abs().max()


@pytest.mark.parametrize(
    ("shape", "dtype", "with_q"), [((7, 3), float, True), ((2, 2, 4), complex, True), ((7, 3), "f", False)]
)
def test_opcheck(tensor, shape, dtype, with_q):
    passed = torch.library.opcheck(torch.ops.mrcqr.qr, (tensor(gaussian(*shape, dtype=dtype), grad=True), with_q))
    assert set(passed.values()) == {"SUCCESS"}


@pytest.mark.parametrize(("backend", "dynamic"), [("inductor", False), ("aot_eager", True)])
def test_compiling_with_no_break_in_the_graph(tensor, backend, dynamic):
    compiled = torch.compile(loss(qr), fullgraph=True, backend=backend, dynamic=dynamic)
    for rows in (30, 9000) if dynamic else (9000,):
        a = tensor(gaussian(rows, 5), grad=True)
        ours, wanted = compiled(a), loss(theirs)(a)
        torch.testing.assert_close(*((x, *torch.autograd.grad(x, a)) for x in (ours, wanted)))
    torch.testing.assert_close(torch.compile(qr, fullgraph=True, backend="aot_eager")(a, "r").R, theirs(a)[1])


def test_function_transforms(tensor):
    a, func = tensor(gaussian(6, 4, 3)), torch.func
    for transform in (
        lambda f: func.vmap(f, in_dims=1),
        lambda f: func.vmap(func.grad(loss(f))),
        lambda f: lambda x: func.jacfwd(f)(x[0]),
        lambda f: lambda x: func.hessian(loss(f))(x[0]),
    ):
        torch.testing.assert_close(*(transform(lambda x, f=f: tuple(f(x)))(a) for f in (qr, theirs)))
    torch.testing.assert_close(func.vmap(lambda x: qr(x, "r").R)(a), theirs(a)[1])


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_lowers_neither_the_factors_nor_their_gradient(tensor, half):
    a = tensor(gaussian(300, 5, dtype="f"), grad=True)
    wanted = torch.autograd.grad(loss(theirs)(a), a)
    with torch.autocast(a.device.type, half):
        torch.testing.assert_close(torch.autograd.grad(loss(qr)(a), a), wanted)
        lowered = a @ torch.eye(5, device=a.device)
        q, r = qr(lowered)
    assert (lowered.dtype, q.dtype, r.dtype) == (half, torch.float32, torch.float32)
    assert_guarantee(*(x.detach().float().cpu().numpy() for x in (lowered, q, r)))
    assert torch.autograd.grad(r.sum(), a)[0].isfinite().all()


@pytest.mark.parametrize("shape", [(4, 3), (3, 3), (2, 4)], ids=str)
def test_vectorized_jacobians_and_hessians(tensor, shape):
    a, functional = tensor(gaussian(*shape)), torch.autograd.functional
    for strategy in ("forward-mode", "reverse-mode"):
        for derivative in (
            lambda f: functional.jacobian(lambda x: tuple(f(x)), a, vectorize=True, strategy=strategy),  # noqa: B023
            lambda f: functional.hessian(loss(f), a, vectorize=True, outer_jacobian_strategy=strategy),  # noqa: B023
        ):
            torch.testing.assert_close(derivative(qr), derivative(theirs))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64, torch.bfloat16])
@pytest.mark.parametrize("shape", [(50, 8), (3000, 8), (40_000, 2), (30_000, 12), (300, 200), (3, 9, 4)], ids=str)
def test_every_storage_can_still_be_resized(shape, dtype):
    a = torch.randn(shape).to(dtype).requires_grad_()
    q, r = qr(a)
    to_q = torch.ones_like(q)
    tensors = [a, q, r, to_q, *torch.autograd.grad(q, a, to_q)]
    with torch.no_grad():
        tensors += [*qr(a), *qr(a, "r")]
        mrcqr.qr(a), mrcqr.lstsq(a, a)
    assert all(x.untyped_storage().resizable() for x in tensors)


def test_a_tensor_whose_view_was_returned_cannot_be_resized():
    a = torch.randn(50, 8)
    assert mrcqr.qr(a, overwrite_a=True).Q.ctypes.data == a.data_ptr() and not a.untyped_storage().resizable()


def test_with_a_private_name_gone_the_calls_go_to_pytorch():
    program = """
import importlib, sys, pytest, torch
for module, name in [
    (torch._C, "_are_functorch_transforms_active"), (torch._C, "_len_torch_dispatch_stack"),
    (torch._C, "_len_torch_function_stack"), (torch._C, "_is_tracing"),
    (torch._C._functorch, "get_interpreter_stack"), (torch.autograd.forward_ad, "_current_level"),
]:
    for ours in ("mrcqr.torch", "mrcqr.dropins.torch_private"):
        sys.modules.pop(ours, None)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match=name):
        patch.delattr(module, name)
        qr = importlib.import_module("mrcqr.torch").qr
        a = torch.tensor([[3.0], [4.0]], requires_grad=True)
        q, r = qr(a.detach()).Q, qr(a).R
    r.sum().backward()  # PyTorch itself needs some of them
    assert torch.allclose(a.grad, a / 5) and torch.allclose(q, a / 5)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_out(tensor):
    a = tensor(gaussian(50, 4))
    out = a.new_empty(0), a.new_empty(4, 4).T
    result = qr(a, out=out)
    assert result.Q is out[0] and result.R is out[1]
    torch.testing.assert_close(out, theirs(a))
    assert qr(a, "r", out=(a.new_empty(0), out[1])).Q.shape == (0,)
    before = out[0].clone()
    for message, given, buffers in [
        ("differentiation", a.clone().requires_grad_(), out),
        ("must be torch.float64", 2 * a, (out[0], out[1].float())),
    ]:
        with pytest.raises(RuntimeError, match=message):
            qr(given, out=buffers)
    assert torch.equal(out[0], before)


def test_the_plain_functions_on_cpu_tensors():
    a = gaussian(40, 3)
    parameter = torch.nn.Parameter(torch.tensor(a))
    with torch.no_grad():
        q, r = mrcqr.qr(parameter)
        assert np.allclose(mrcqr.lstsq(parameter, parameter[:, 0])[0], [1, 0, 0])
    assert type(q) is type(r) is np.ndarray
    assert_guarantee(a, q, r)
    assert_guarantee(-1j * a, *mrcqr.qr(torch.tensor(1j * a).conj()))
    for refused in (
        lambda: mrcqr.qr(parameter),
        lambda: torch.func.vmap(mrcqr.qr)(torch.ones(2, 4, 3)),
        lambda: torch.func.jvp(mrcqr.qr, (parameter.detach(),), (parameter.detach(),)),
        lambda: mrcqr.qr(torch.ones(4, 3, device="meta")),
    ):
        with pytest.raises(mrcqr.InputError, match=r"mrcqr\.torch\.qr"):
            refused()


def test_the_plain_functions_break_a_compiled_graph_cleanly():
    def length(x):
        return mrcqr.qr(2 * x, mode="r")

    assert np.allclose(torch.compile(length, backend="eager")(torch.tensor([[3.0], [4.0]])), 10)
    torch.compiler.reset()
    with pytest.raises(Exception, match=r"mrcqr\.torch\.qr"):
        torch.compile(length, backend="eager", fullgraph=True)(torch.ones(3, 1))


def test_a_bfloat16_tensor_is_not_copied():
    a = torch.rand(2**19, 20).bfloat16()
    r = mrcqr.qr(a, mode="r")
    assert r.dtype == np.float32 and peak_bytes(lambda: mrcqr.qr(a, mode="r")) < a.nbytes / 2
    assert mrcqr.inputs.inspection.host_array(a, "a").ctypes.data == a.data_ptr()
    assert np.allclose(r, abs(np.linalg.qr(a.double().numpy(), "r")), rtol=1e-4)


def test_autograd_notices_a_tensor_that_was_factored_in_place(tensor):
    weights, a = tensor(gaussian(50, 3), grad=True), tensor(gaussian(50, 3, seed=1))
    total = (weights * a).sum()
    mrcqr.qr(a, overwrite_a=True)
    assert torch.allclose(a.T @ a, tensor(np.eye(3)))
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()
    with torch.inference_mode():
        mrcqr.qr(tensor(gaussian(50, 3)), overwrite_a=True)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_tangent_is_never_dropped(tensor, tracked):
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(tensor(gaussian(50, 3), tracked), tensor(gaussian(50, 3)))
        with torch.no_grad(), pytest.raises(mrcqr.InputError, match="tangent"):
            mrcqr.qr(dual)


def transformed(name, function, v):
    """Each takes a function from a matrix to a number to another such."""

    def dual(x):
        with torch.autograd.forward_ad.dual_level():
            return torch.autograd.forward_ad.unpack_dual(function(torch.autograd.forward_ad.make_dual(x, v))).tangent

    return {
        "grad": lambda x: (torch.func.grad(function)(x) * v).sum(),
        "jvp": lambda x: torch.func.jvp(function, (x,), (v,))[1],
        "jacfwd": lambda x: (torch.func.jacfwd(function)(x) * v).sum(),
        "vmap": lambda x: torch.func.vmap(function)(torch.stack([x, x * x + v])).sum(),
        "dual": dual,
    }.get(name) or torch.compile(function, backend="aot_eager")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "names",
    [
        *itertools.product(["grad", "jvp", "vmap", "compile"], repeat=2),
        *[("jacfwd", "jacfwd"), ("compile", "dual"), ("jvp", "grad", "jvp"), ("jvp", "vmap", "jvp")],
    ],
    ids="-".join,
)
def test_nested_transforms_give_what_pytorchs_qr_gives(tensor, names):
    a, v, found = tensor(gaussian(6, 3)), tensor(gaussian(6, 3, seed=1)), []
    for factor in (torch.linalg.qr, qr):
        torch.compiler.reset()

        def function(x, factor=factor):
            q, r = factor(x)
            return (q**4).sum() + (r**4).sum()

        for name in reversed(names):
            function = transformed(name, function, v)
        try:
            found.append(float(function(a)))
        except RuntimeError as error:  # PyTorch has no such pair
            found.append(type(error))
    assert found[1] == (found[0] if isinstance(found[0], type) else pytest.approx(found[0], rel=1e-9))


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize(
    "shape", [(1, 1), (500, 4), (2, 900), (300, 200), (70_000, 2), (9000, 40), (5, 700, 3), (9, 4, 6)]
)
def test_a_call_that_nothing_watches_goes_past_the_operator(tensor, shape, dtype, monkeypatch):
    monkeypatch.setattr(mrcqr.torch, "_apply", None)
    a = gaussian(*shape, dtype=np.dtype(dtype))
    a[..., -1] = a[..., 0]
    with torch.no_grad():
        for given in (tensor(a), tensor(a, True), torch.nn.Parameter(tensor(a)), tensor(a.conj()).conj()):
            q, r = qr(given)
            assert q.is_contiguous() and r.is_contiguous() and not r.requires_grad
    for index in np.ndindex(shape[:-2]):
        assert_guarantee(a[index], q[index].cpu().numpy(), r[index].cpu().numpy())


@pytest.mark.filterwarnings("ignore:.*jit.trace.*deprecated")
def test_tracers_still_see_the_operator(tensor):
    from torch.fx.experimental.proxy_tensor import make_fx

    a, other = tensor(gaussian(9, 3)), tensor(gaussian(9, 3, seed=1))
    for traced in (
        make_fx(lambda x: qr(x).Q)(a),
        make_fx(lambda x: qr(x).Q, pre_dispatch=True)(a),
        torch.jit.trace(lambda x: qr(x).Q, a),
    ):
        torch.testing.assert_close(traced(other), qr(other).Q)


def test_a_small_call_keeps_subnormal_numbers_in_a_thread_that_flushes_them():
    a = gaussian(50, 3, dtype=np.dtype("f")) * np.float32(1e-39)
    given, wanted = torch.tensor(a), mrcqr.qr(a).Q
    try:
        torch.set_flush_denormal(True)
        q = qr(given).Q
    finally:
        torch.set_flush_denormal(False)
    assert np.array_equal(q.numpy(), wanted)


def test_in_the_place_of_the_whole_module_and_patched_over_the_original(tensor, monkeypatch):
    assert mrcqr.torch.solve is torch.linalg.solve and "norm" in dir(mrcqr.torch)
    monkeypatch.setattr(torch.linalg, "qr", qr)
    a = tensor(gaussian(300, 200))
    assert torch.linalg.qr(a, "complete").Q.shape == (300, 300) and torch.linalg.qr(a).R.diagonal().min() > 0
    with pytest.raises(RuntimeError, match="at least 2 dimensions"):
        torch.linalg.qr(a[0])


@pytest.mark.parametrize("left", [0, 64])
def test_a_storage_that_was_freed_or_shrunk_is_not_read(tensor, left):
    a = tensor(gaussian(300, 4))[5:]
    a.untyped_storage().resize_(left)
    for call in (qr, mrcqr.qr, mrcqr.svd, lambda x: qr(x.requires_grad_())):
        with pytest.raises(mrcqr.InputError, match="freed or shrunk"):
            call(a)


def test_a_broadcast_view_has_storage_enough(tensor):
    a = gaussian(1, 3)
    for call in (qr, mrcqr.qr):
        assert_guarantee(a.repeat(50, 0), *(torch.as_tensor(x).cpu().numpy() for x in call(tensor(a).expand(50, 3))))


def test_a_dtensor_is_taken_by_the_drop_in_alone():
    from torch.distributed.tensor import DTensor, Replicate, init_device_mesh
    from torch.testing._internal.distributed.fake_pg import FakeStore

    a = gaussian(30, 4)
    torch.distributed.init_process_group("fake", rank=0, world_size=1, store=FakeStore())
    try:
        spread = DTensor.from_local(torch.tensor(a), init_device_mesh("cpu", (1,)), [Replicate()])
        assert_guarantee(a, *(x.to_local().numpy() for x in qr(spread)))
        with pytest.raises(mrcqr.InputTypeError, match="full_tensor"):
            mrcqr.qr(spread)
    finally:
        torch.distributed.destroy_process_group()


def test_the_benchs_arithmetic_in_pytorch(tensor):
    from mrcqr.cli.bench import entrants, measure
    from mrcqr.cli.libraries import WithTorch

    library = WithTorch(str(tensor(0).device), torch)
    a = measure.matrix(library, 3000, 20)
    assert a.stride() == (1, 3000) and 80 < np.linalg.cond(library.get(a)) < 125
    for name in (library.qr_name, entrants.BY_HAND):
        with entrants.of_table_one(library)[name].prepared(a) as call:
            assert 0 < max(measure.errors(library, a, *call())) < 64
