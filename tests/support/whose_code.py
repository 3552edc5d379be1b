"""Asserting, at each call of a drop-in, whether our code or the library's gave the answer.

A drop-in hands small matrices back to its library. A test on one would compare that library with itself.
"""

import inspect
from functools import wraps

import numpy as np
import scipy.sparse
from numpy.linalg import svd  # bound now, as the tests patch it

from mrcqr.dropins import shared, spectra

SIZES = ["as shipped", "at every size"]


def watch(monkeypatch, module, name, sizes):
    """The module's function, which now asserts whose code runs. As shipped, it is meant for small matrices."""
    if sizes == "at every size":
        monkeypatch.setattr(shared, "engine_gains", lambda a, _: a.size and a.shape[-2] >= a.shape[-1])
        monkeypatch.setattr(spectra, "gains_on_svd", lambda a, *_: a.ndim >= 2 and a.size > 0)
        for rule in (rule for rule in vars(module) if rule.startswith("gains_on_")):
            monkeypatch.setattr(module, rule, lambda *_: True)
    function, theirs, handed_back = getattr(module, name), getattr(module, f"_their_{name}"), []
    monkeypatch.setattr(module, f"_their_{name}", lambda *x, **y: handed_back.append(1) or theirs(*x, **y))

    @wraps(function)
    def watched(*arguments, **keywords):
        try:
            call = inspect.signature(function).bind(*arguments, **keywords)
        except TypeError:  # SciPy 1.13's pinv takes more than its signature says
            return function(*arguments, **keywords)
        call.apply_defaults()
        is_ours = _is_ours(module, name, call.arguments, sizes)
        handed_back.clear()
        try:
            return function(*arguments, **keywords)
        finally:
            if is_ours is not None and is_ours == bool(handed_back):
                raise WrongCode(f"{'the library' if handed_back else 'our code'} ran {name}")

    return watched


class WrongCode(BaseException):
    """No test that expects an error may take it for one."""


def _numbers(given, module):
    """As an array, if it is of a kind and type that the module takes."""
    if scipy.sparse.issparse(given) or (np.ma.isMaskedArray(given) and module.__name__ == "mrcqr.scipy"):
        return None
    try:
        array = np.asarray(given)
    except ValueError:  # it is ragged, and either may say so
        return np.zeros((0, 0))
    return array if array.dtype.char in "fdFD" or array.dtype.kind in getattr(module, "_WHOLE_KINDS", "biu") else None


def _is_ours(module, name, call, sizes):
    """By the rules of docs/switching.md. None where either may run."""
    a = _numbers(next(iter(call.values())), module)
    takes_stacks = name not in ("lstsq", "orth") and (name == "norm" or getattr(module, "_TAKES_STACKS", True))
    if a is None or a.ndim < 2 or (a.ndim > 2 and not takes_stacks) or not np.isfinite(a).all():
        return False
    if not a.size:
        return None
    if name == "qr":
        thin = ("economic", "r") if "lwork" in call else ("reduced", "r")
        if call["mode"] not in thin or call.get("lwork") is not getattr(module, "_NO_LWORK", None):
            return False
        return (sizes == "at every size" and a.shape[-2] >= a.shape[-1]) or None  # otherwise the compiled code decides
    if name == "rq":
        is_thin = call["mode"] in ("economic", "r") and call["lwork"] is None
        return is_thin and ((sizes == "at every size" and a.shape[-2] <= a.shape[-1]) or None)
    if sizes == "as shipped":
        return False if a.size < 2**14 else None
    if name == "lstsq":
        return _is_our_fit(module, a, call)
    if "norm" in name:
        return _is_our_norm(module, a, call)
    if name in ("cond", "matrix_rank", "pinv", "orth"):
        return _is_our_rank(a, call)
    if name == "polar":
        return call["side"] in ("left", "right")
    is_thin = not (call.get("full_matrices") and call["compute_uv"])
    return is_thin and not call.get("hermitian") and call.get("lapack_driver", "gesdd") in ("gesdd", "gesvd")


def _is_our_fit(module, a, call):
    b, is_scipys = _numbers(call["b"], module), "cond" in call
    if b is None or b.ndim not in (1, 2) or len(b) != len(a) or (is_scipys and not (b.size and np.isfinite(b).all())):
        return False
    if is_scipys:
        return call["lapack_driver"] in (None, "gelsd", "gelss", "gelsy") and (
            call["cond"] is None or 0 < call["cond"] < 1
        )
    if isinstance(call["rcond"], str):
        return False
    may_hang_on_rounding = call["rcond"] is not None and np.linalg.cond(a) > 1e13
    return None if may_hang_on_rounding else True


def _is_our_rank(a, call):
    """Which cut-offs are close calls is tested apart."""
    if call.get("hermitian") or call.get("p") not in (None, 2, -2):
        return False
    given = [call.get(name) for name in ("rcond", "rtol", "tol", "atol")]
    if any(x is not None and x is not np._NoValue for x in given) or ("rcond" in call and call.get("rtol", 0) is None):
        return None
    values = svd(a.astype(complex), compute_uv=False)
    eps = np.finfo(a.dtype if a.dtype.kind in "fc" else np.float32).eps
    return bool((values[..., -1] > (max(a.shape) + 200) * eps * values[..., 0]).all()) or None


def _is_our_norm(module, a, call):
    axis = call.get("axis", (-2, -1))
    if call["ord"] not in (2, -2, "nuc") or (axis is None and a.ndim > 2):
        return False
    if module.__name__ == "mrcqr.scipy" and (type(call["a"]) is not np.ndarray or a.dtype.kind not in "fc"):
        return False
    try:
        matrices = np.moveaxis(a, (0, 1) if axis is None else axis, (-2, -1))
    except (TypeError, ValueError):
        return False
    return isinstance(axis, tuple | None) and (call["ord"] != -2 or _is_our_rank(matrices, {}))
