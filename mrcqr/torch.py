"""`torch.linalg`, with a faster `qr`: an operator that autograd, `torch.compile` and `torch.func` know.

On the CPU, `svd` and `svdvals` are faster too. Every other name is PyTorch's own.
"""

from __future__ import annotations

import ctypes
import mmap
import sys
from contextlib import suppress
from functools import cache
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError('mrcqr.torch needs PyTorch; from a checkout of mrcqr run pip install ".[torch]"') from error

from .dropins.crossovers import engine_gains, householder_kernels
from .dropins.derivatives import pull_back, tangents
from .dropins.shared import by_householder, copy_by_sweep, enqueue_into, factor_into, fix_signs, passed_through
from .dropins.torch_gradient import gradient
from .dropins.torch_private import is_beyond_our_rules, is_unwatched
from .dropins.torch_svd import singular_values, thin_svd
from .errors import InputError
from .inputs.frameworks import host_tensor, require_storage, view_of, view_of_new

__all__, __getattr__, __dir__ = passed_through(torch.linalg, __name__)

_their_qr = torch.linalg.qr  # bound now, as a caller may patch ours into PyTorch
_their_svd, _their_svdvals = torch.linalg.svd, torch.linalg.svdvals
_HUGE_BYTES = 2**22
_SWEPT_ENTRIES = 2**16  # a gradient or a copy this large repays our own sweeps
_HALVES = (torch.float16, torch.bfloat16)
_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128, *_HALVES)


def _empty_factors(a: torch.Tensor, with_q: bool) -> tuple[torch.Tensor, torch.Tensor]:
    *stack, m, n = a.shape
    k = torch.sym_min(m, n)
    dtype = torch.float32 if a.dtype in _HALVES else a.dtype
    return a.new_empty((*stack, m, k) if with_q else (0,), dtype=dtype), a.new_empty((*stack, k, n), dtype=dtype)


def _prefer_huge_pages(tensor: torch.Tensor) -> None:
    """As NumPy does for its own arrays. Faulting in small pages takes as long as the factorization."""
    if sys.platform == "linux" and tensor.is_cpu and tensor.nbytes >= _HUGE_BYTES:
        start = -(-tensor.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
        length = tensor.data_ptr() + tensor.nbytes - start
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)


def _compute(a: torch.Tensor, with_q: bool) -> tuple[torch.Tensor, torch.Tensor]:
    q, r = _empty_factors(a, with_q)
    if not r.numel():
        return q, r
    a = a.detach().resolve_conj().resolve_neg()
    if a.is_cpu:
        _prefer_huge_pages(q)
        factor_into(host_tensor(a, "A"), view_of(q) if with_q else None, view_of(r))
    elif not enqueue_into(a, q if with_q else None, r):
        q, r = _by_pytorch(a, with_q)
        return q.contiguous(), r.contiguous()
    return q, r


_factor = torch.library.custom_op("mrcqr::qr", _compute, mutates_args=())
_factor.register_fake(_empty_factors)


def _batched(_: Any, axes: tuple[int, None], a: torch.Tensor, with_q: bool) -> tuple[Any, tuple[int | None, int]]:
    return _factor(a.movedim(axes[0], 0), with_q), (0 if with_q else None, 0)


def _remember(ctx: Any, inputs: tuple[torch.Tensor, bool], output: tuple[torch.Tensor, torch.Tensor]) -> None:
    a, ctx.with_q = inputs
    ctx.save_for_backward(*(output if ctx.with_q else (a,)))
    ctx.set_materialize_grads(False)


def _factors(ctx: Any) -> Any:
    """R alone was asked for without its Q, which a derivative needs."""
    return ctx.saved_tensors if ctx.with_q else _apply(ctx.saved_tensors[0], with_q=True)


def _by_our_sweeps(q: torch.Tensor, r: torch.Tensor, to_q: Any, to_r: Any) -> torch.Tensor | None:
    """None unless this is one tall matrix of plain numbers on the CPU, whose gradient is not to be differentiated."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or type(q) is not torch.Tensor or not q.is_cpu:
        return None
    with suppress(InputError):  # they are batched, or carry tangents
        if q.dim() == 2 and q.numel() >= _SWEPT_ENTRIES and r.shape[0] == r.shape[1]:
            given: Any = [None if x is None else host_tensor(x, "") for x in (q, r, to_q, to_r)]
            to_a = torch.empty_like(q)
            _prefer_huge_pages(to_a)
            pull_back(view_of(to_a), *given)
            return to_a
    return None


def _backward(ctx: Any, to_q: Any, to_r: Any) -> tuple[Any, None]:
    to_q = to_q if ctx.with_q else None
    if to_q is None and to_r is None:
        return None, None
    q, r = _factors(ctx)
    with torch.autocast(q.device.type, enabled=False):
        if (swept := _by_our_sweeps(q, r, to_q, to_r)) is not None:
            return swept, None
        return gradient(q, r, to_q, to_r), None


_factor.register_vmap(_batched)
_factor.register_autograd(_backward, setup_context=_remember)


class _Transformable(torch.autograd.Function):  # type: ignore[misc]
    """The same for `torch.func` and forward mode, which an operator's own registration does not reach."""

    generate_vmap_rule = True
    backward = staticmethod(_backward)

    @staticmethod
    def forward(a: torch.Tensor, with_q: bool) -> Any:
        return _factor(a, with_q)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[torch.Tensor, bool], output: Any) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(*(output if ctx.with_q else inputs[:1]))

    @staticmethod
    def jvp(ctx: Any, da: torch.Tensor, _: None) -> tuple[Any, Any]:
        q, r = _factors(ctx)
        with torch.autocast(q.device.type, enabled=False):
            dq, dr = tangents(q, r, da.to(q.dtype), torch.triu, _divide)
        return dq if ctx.with_q else q.new_zeros(0), dr


def _divide(x: torch.Tensor, upper: torch.Tensor) -> torch.Tensor:
    return torch.linalg.solve_triangular(upper, x, upper=True, left=False)


def _is_distributed(a: torch.Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(a, module.DTensor)


def _by_pytorch(a: torch.Tensor, with_q: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """With our signs and types. Its Q is formed in any case, as a derivative needs it."""
    q, r = torch.ops.aten.linalg_qr(a.float() if a.dtype in _HALVES else a)
    is_negative = r.diagonal(dim1=-2, dim2=-1).real < 0
    q, r = torch.where(is_negative[..., None, :], -q, q), torch.where(is_negative[..., None], -r, r)
    return q if with_q else q.new_zeros(0), r


def _apply(a: torch.Tensor, with_q: bool) -> Any:
    if _is_distributed(a):
        from .dropins.dtensors import factor_dtensor

        return factor_dtensor(a, with_q, _factor_by_the_best_way)
    if is_beyond_our_rules():
        return _by_pytorch(a, with_q)
    if torch.compiler.is_compiling():
        return _factor(a, with_q)
    return (_untraced() if "torch._dynamo" in sys.modules else _Transformable.apply)(a, with_q)


def _factor_by_the_best_way(a: torch.Tensor, with_q: bool) -> Any:
    return (_directly if is_unwatched(a) else _apply)(a, with_q)


@cache
def _untraced() -> Any:
    """A transform around a compiled function runs it eagerly, but the compiler still looks into each call below."""
    return torch.compiler.disable(_Transformable.apply)


def _directly(a: torch.Tensor, with_q: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """Past the operator, whose dispatch takes longer than a small matrix does."""
    if not a.is_cpu or a.dtype in _HALVES:
        return _compute(a, with_q)
    if a.untyped_storage().nbytes() < a.nbytes or not a.data_ptr():  # or it is only empty, or a broadcast view
        require_storage(a, "A")
    array = view_of(a)
    kernels = householder_kernels(array, array.dtype, pace=2)
    if kernels is None and not engine_gains(array, array.dtype, pace=2):
        return _by_pytorch_in_place(a, with_q)
    *stack, m, n = array.shape
    k, dtype = m if m < n else n, array.dtype
    q_shape, r_shape = (*stack, m, k) if with_q else (0,), (*stack, k, n)
    q, r = a.new_empty(*q_shape), a.new_empty(*r_shape)
    if stack or kernels is None:
        _prefer_huge_pages(q)
    factors = view_of_new(q, q_shape, dtype) if with_q else None, view_of_new(r, r_shape, dtype)
    factor_into(array, *factors) if kernels is None else by_householder(kernels, array, *factors)
    return q, r


def _by_pytorch_in_place(a: torch.Tensor, with_q: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """With our signs, and contiguous as the operator's results are."""
    q, r = _their_qr(a, "reduced" if with_q else "r")
    its_q = view_of(q) if with_q else None
    fix_signs(its_q, view_of(r))
    if its_q is not None and q.dim() == 2 and q.numel() >= _SWEPT_ENTRIES and not q.is_contiguous():
        q = a.new_empty(q.shape)
        _prefer_huge_pages(q)
        copy_by_sweep(view_of(q), its_q)
    return q.contiguous(), r.contiguous()


def qr(A: torch.Tensor, mode: str = "reduced", *, out: Any = None) -> Any:
    """As `torch.linalg.qr`, but with a non-negative diagonal in R. On a GPU it only enqueues its work.

    Parameters
    ----------
    A : Tensor
        A tensor (..., m, n). float16 and bfloat16 are factored in float32, and give float32. A DTensor gives
        DTensors, and keeps the shards of its leading axes and of its rows.
    mode
        "reduced", or "r" for an empty Q. "complete" is left to PyTorch, as are devices but the CPU and CUDA.
    out : tuple of arrays, optional
        A pair of tensors for Q and R, which are resized if need be.

    Returns
    -------
    tuple of Tensors
        PyTorch's named tuple `(Q, R)`. They have derivatives where A's first min(m, n) columns are independent.

    Raises
    ------
    RuntimeError
        As PyTorch does. NaN in A gives NaN, and no error.

    Examples
    --------
    >>> import torch, mrcqr.torch
    >>> a = torch.tensor([[3.0], [4.0]], requires_grad=True)
    >>> mrcqr.torch.qr(a).R.sum().backward()
    >>> a.grad.flatten()
    tensor([0.6000, 0.8000])
    """
    is_ours = isinstance(A, torch.Tensor) and A.ndim >= 2 and A.dtype in _TYPES and A.layout is torch.strided
    if not (is_ours and mode in ("reduced", "r") and (A.is_cpu or A.is_cuda)):
        return _their_qr(A, mode) if out is None else _their_qr(A, mode, out=out)
    if out is not None:
        _require_usable(A, out)
    factors = _factor_by_the_best_way(A, mode == "reduced")
    if out is not None:
        factors = [
            (x if x.shape == y.shape else x.resize_(y.shape)).copy_(y) for x, y in zip(out, factors, strict=True)
        ]
    return torch.return_types.linalg_qr(tuple(factors))


def svd(A: torch.Tensor, full_matrices: bool = True, *, driver: str | None = None, out: Any = None) -> Any:
    """As `torch.linalg.svd`. On the CPU it is faster for tall and wide matrices, with full_matrices=False.

    Parameters
    ----------
    A : Tensor
        A tensor (..., m, n).
    full_matrices
        True, the default, leaves the call to PyTorch.
    driver, out
        Giving either leaves the call to PyTorch.

    Returns
    -------
    tuple of Tensors
        PyTorch's named tuple `(U, S, Vh)`. They have gradients of any order where PyTorch's have.

    Raises
    ------
    LinAlgError, RuntimeError
        As PyTorch does.

    Examples
    --------
    >>> import torch, mrcqr.torch
    >>> mrcqr.torch.svd(torch.eye(50_000, 2) * torch.tensor([2, 3]), full_matrices=False).S
    tensor([3., 2.])
    """
    if full_matrices is False and driver is None and out is None and (found := thin_svd(A)) is not None:
        return torch.return_types.linalg_svd(found)
    return _their_svd(A, full_matrices, driver=driver, **({} if out is None else {"out": out}))


def svdvals(A: torch.Tensor, *, driver: str | None = None, out: Any = None) -> Any:
    """As `torch.linalg.svdvals`. On the CPU it is faster for tall and wide matrices.

    Parameters
    ----------
    A : Tensor
        A tensor (..., m, n).
    driver, out
        Giving either leaves the call to PyTorch.

    Returns
    -------
    Tensor
        The singular values, the largest first. They have a gradient whatever the rank.

    Raises
    ------
    LinAlgError, RuntimeError
        As PyTorch does.

    Examples
    --------
    >>> import torch, mrcqr.torch
    >>> a = torch.eye(50_000, 2, requires_grad=True)
    >>> mrcqr.torch.svdvals(a).sum().backward()
    >>> torch.allclose(a.grad, a)
    True
    """
    if driver is None and out is None and (values := singular_values(A)) is not None:
        return values
    return _their_svdvals(A, driver=driver, **({} if out is None else {"out": out}))


def _require_usable(a: torch.Tensor, out: Any) -> None:
    if not (isinstance(out, tuple | list) and len(out) == 2 and all(isinstance(x, torch.Tensor) for x in out)):
        raise TypeError("out must be a pair of tensors (Q, R)")
    if torch.is_grad_enabled() and any(x.requires_grad for x in (a, *out)):
        raise RuntimeError("out= does not support automatic differentiation; drop it, or use torch.no_grad()")
    dtype = torch.float32 if a.dtype in _HALVES else a.dtype
    for x in out:
        if (x.dtype, x.device) != (dtype, a.device):
            raise RuntimeError(f"out holds a {x.dtype} tensor on {x.device}; both must be {dtype} on {a.device}")
