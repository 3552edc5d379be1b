"""All that `mrcqr.torch` asks of PyTorch's private names, as there is no public way to ask who is watching a call.

They are tried once, at import. If one has gone or changed, every call is left to PyTorch's own QR.
"""

from __future__ import annotations

import warnings

import torch


def _is_transformed() -> bool:
    return bool(_are_transforms_active() or _forward_mode._current_level >= 0)


def _forward_transforms() -> int:
    return sum(_kind_of(level) == _JVP for level in _transforms() or ())


def _is_traced() -> bool:
    return bool(_dispatch_modes() or _function_modes() or _is_jit_tracing())


try:
    _forward_mode, _are_transforms_active = torch.autograd.forward_ad, torch._C._are_functorch_transforms_active
    _transforms, _kind_of = torch._C._functorch.get_interpreter_stack, torch._C._functorch.CInterpreter.key
    _JVP = torch._C._functorch.TransformType.Jvp
    _dispatch_modes, _function_modes = torch._C._len_torch_dispatch_stack, torch._C._len_torch_function_stack
    _is_jit_tracing = torch._C._is_tracing
    for question in (_is_transformed, _forward_transforms, _is_traced):
        question()
    _CAN_ASK = True
except Exception as error:
    _CAN_ASK = False
    _CHANGED = f"PyTorch {torch.__version__} has changed what mrcqr.torch relies on ({error})"
    warnings.warn(f"{_CHANGED}, so its qr is PyTorch's own, and no faster; update mrcqr", RuntimeWarning, stacklevel=1)


def is_beyond_our_rules() -> bool:
    """Whether PyTorch might drop a derivative of ours, or fail.

    A compiled graph knows only an operator's plain backward rule, and a Function's `jvp` is hidden from an outer one.
    """
    return not _CAN_ASK or (_is_transformed() if torch.compiler.is_compiling() else _forward_transforms() > 1)


def is_unwatched(a: torch.Tensor) -> bool:
    """Whether it is certain that nothing traces, transforms or differentiates this call."""
    return _CAN_ASK and not (
        torch.compiler.is_compiling()
        or type(a) not in (torch.Tensor, torch.nn.Parameter)
        or (a.requires_grad and torch.is_grad_enabled())
        or _is_transformed()
        or _is_traced()
    )


def is_plain_autograd() -> bool:
    """Whether it is certain that no compiler or transform takes part in this call."""
    return _CAN_ASK and not (torch.compiler.is_compiling() or _is_transformed() or _is_traced())
