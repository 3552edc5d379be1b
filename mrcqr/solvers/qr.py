"""`qr`."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

from ..base.interrupts import guarded
from ..engine.factoring import factor_once
from ..errors import InputError
from ..options import Keywords, Mode
from ..result import Result
from .pivoted_qr import PivotedResult, pivoted_qr


@overload
def qr(
    a: Any,
    mode: Literal["reduced", "economic"] = ...,
    *,
    pivoting: Literal[False] = ...,
    out: Any = ...,
    overwrite_a: bool = ...,
    stream: Any = ...,
    check: bool = ...,
    comm: Any = ...,
    **options: Unpack[Keywords],
) -> Result: ...


@overload
def qr(
    a: Any,
    mode: Literal["r"],
    *,
    pivoting: Literal[False] = ...,
    out: Any = ...,
    overwrite_a: bool = ...,
    stream: Any = ...,
    check: bool = ...,
    comm: Any = ...,
    **options: Unpack[Keywords],
) -> Any: ...


@overload
def qr(
    a: Any,
    mode: Mode = ...,
    *,
    pivoting: Literal[True],
    out: Any = ...,
    overwrite_a: bool = ...,
    stream: Any = ...,
    check: bool = ...,
    comm: Any = ...,
    **options: Unpack[Keywords],
) -> PivotedResult: ...


@guarded
def qr(
    a: Any,
    mode: Mode = "reduced",
    *,
    pivoting: bool = False,
    out: Any = None,
    overwrite_a: bool = False,
    stream: Any = None,
    check: bool = True,
    comm: Any = None,
    **options: Unpack[Keywords],
) -> Any:
    """The thin QR factorization, as `numpy.linalg.qr` gives it but with a non-negative diagonal in R.

    Parameters
    ----------
    a : array_like
        A matrix (m, n) or a stack (..., m, n). It may be on the host or a GPU, or be sparse, a file or a Dask array.
    mode
        "reduced" (SciPy's "economic"), or "r" to store no Q.
    pivoting
        If True, this is `pivoted_qr`.
    out : tuple of arrays, optional
        Buffers (q, r) for the results, either of which may be None. `out=(a, r)` works in place.
    overwrite_a
        Allow Q to take the place of `a`.
    stream : stream or int, optional
        The CUDA stream to work on; by default the current one of the array's library.
    check
        False runs a fixed sequence, and on a GPU only enqueues it. Call `verify()` on the result. Only a GPU's
        fused route repairs such a call, and only with the default method.
    comm : mpi4py communicator or torch.distributed process group, optional
        If a communicator is given, `a` and Q are this rank's rows.
    **options
        The options below, which `Plan` and the solvers take too.

    Other Parameters
    ----------------
    device : str or device, optional
        "cpu", "cuda", "cuda:N", a `torch.device` or a `cupy.cuda.Device`; by default where `a` is.
    method : str
        "auto", "mrcqr", "cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr" or "householder".
    sketch : str
        "auto", "rows", "srtt" or "sparse".
    sketch_size : int, optional
        The sketch's number of rows.
    precision : str
        "auto", "half", "single" or "double". This is the precision of the SRTT sketch.
    seed : int, Generator, RandomState or None
        An integer (0 by default), a NumPy Generator or RandomState, or None for fresh entropy.
    kernels : str
        "auto", "vendor" or "fused". This chooses between NVIDIA's libraries and our own kernels on a GPU.
    workspace_limit : int, optional
        A cap on the bytes of a GPU's workspace.
    check_finite : bool
        It is accepted for compatibility with SciPy, and has no effect. NaN and Inf are always found, at no cost.

    Returns
    -------
    Result
        It unpacks as `q, r`, of shapes (m, k) and (k, n) with k = min(m, n). With mode="r", only R is returned.

    Raises
    ------
    InputError
        For NaN or Inf, or a wrong shape, type, option or `out`. Nothing has been overwritten.
    AccuracyError
        If a method that was asked for by name cannot factor this matrix accurately.
    BackendError, OutOfMemoryError
        If the GPU cannot be used, or is full.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> a = np.vander(np.linspace(0, 1, 10_000), 20)
    >>> q, r = mrcqr.qr(a)
    >>> np.allclose(q.T @ q, np.eye(20)) and np.allclose(q @ r, a)
    True
    """
    if pivoting:
        if out is not None or not check:
            raise InputError("out= and check=False do not go with pivoting=True; drop them")
        return pivoted_qr(a, mode=mode, stream=stream, comm=comm, **options)
    if mode == "r" and not check:
        raise InputError("a bare R cannot be verified; drop check=False or use Plan(..., mode='r').factor")
    result = factor_once(a, options, mode, out, overwrite_a, stream, check, comm)
    return result.R if mode == "r" else result
