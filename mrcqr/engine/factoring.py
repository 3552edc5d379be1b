"""The arithmetic of `qr` and `Plan.factor`, from the caller's arrays to a `Result`."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..backend import Array, Operand, Route, Transport
from ..errors import InputError
from ..inputs.chunked import Chunked
from ..inputs.frameworks import forbid_resizing
from ..inputs.inspection import is_row_major, require_fit
from ..inputs.outputs import SEQUENCES, take_outputs
from ..inputs.streamed import Streamed
from ..options import Keywords, Mode
from ..result import Result
from . import small
from .call import Call, on_the_host
from .engine import Engine
from .stacks import factor_stack

_ONE_OFF = "mrcqr.qr allocates and frees a workspace; capture plan.factor(a, out=..., check=False) of a Plan instead"


def factor_once(
    given: Any,
    options: Keywords,
    mode: Mode = "reduced",
    out: Any = None,
    overwrite_a: bool = False,
    stream: Any = None,
    check: bool = True,
    comm: Any = None,
) -> Result:
    """`qr`, which returns a `Result` in every mode."""
    with Call("qr", options, comm, stream) as call:
        a, shape, dtype = call.matrix(given, "a", stacks=True)
        if (out is not None or stream is not None) and isinstance(a, Chunked) and a.gives_lazy_results:
            raise InputError("out= and stream= do not apply to a Dask array, whose Q is lazy; drop them")
        call.may_be_unchecked = not check
        route = call.find_route(a, shape, dtype, mode, may_be_lazy=out is None)
        is_direct = route.is_direct and check and not overwrite_a and (out is None or a.dtype == dtype)
        if is_direct and (result := _directly(route, a, out)) is not None:
            return result
        call.no_capture = _ONE_OFF
        return factor(call, shape, a, out, overwrite_a, check, given, short_cuts=not is_direct)


def enqueue(a: Any, q: Any, r: Any, options: Keywords, stream: Any) -> bool:
    """For a GPU's arrays, with no wait and no refusal. After one such call, a CUDA graph can hold the next.

    False, with nothing written, if the default method could not keep the accuracy guarantee that way.
    """
    with Call("drop-in", options, None, stream) as call:
        a, shape, dtype = call.matrix(a, "a", stacks=True)
        call.may_be_unchecked, call.no_capture = True, None
        # Only a stack's routes repair a small or squarish matrix with kernels of our own.
        route = call.find_route(a, shape if len(shape) > 2 else (1, *shape), dtype, "r" if q is None else "reduced")
        is_default = route.options.method == "auto"
        if is_default and not (route.fused and (route.fused.stacks or route.fused.iteration)):
            return False
        arrays, engine = call.arrays, call.engine
        source, to_r = arrays.source(a, "a"), arrays.writable(r, "r")
        to_q = None if q is None else arrays.writable(q, "q")
        assert engine.gpu is not None
        is_prevented = route.is_batched and not engine.gpu.factors_stacks(source, axes=len(shape) - 2)
        if is_default and (is_prevented or engine.backend.kernels == "vendor"):  # our kernels have failed their trial
            return enqueue(a, q, r, {**options, "method": "householder", "kernels": "vendor"}, stream)
        if route.is_batched:
            engine.gpu.enqueue_batched(source, to_q, to_r)
        elif len(shape) > 2:
            factor_stack(engine, source, to_q, to_r, check=False)
        else:
            engine.factor([source], to_q, to_r, check=False)
        return True


def _directly(route: Route, a: Array, out: Any) -> Result | None:
    """None if the matrix needs the engine's care."""
    (m, n), dtype, q, r = route.shape, route.job.dtype, None, None
    if out is not None:
        q, r, _ = _outputs(on_the_host(dtype), route, a, a, out, overwrite_a=False)
    elif route.options.mode != "r":
        q = np.empty((m, min(m, n)), dtype, "C" if is_row_major(a) else "F")
    if (found := small.by_short_cuts(route, (a,), q)) is None:
        return None
    if r is None:
        return Result(q, found.r.astype(dtype), found.report)
    r[...] = found.r
    return Result(q, r, found.report)


def factor_by_plan(engine: Engine, shape: tuple[int, ...], a: Any, out: Any) -> Result | bool:
    """A plan's checked call by the short cuts alone, which share nothing and so need no turn at its engine.

    If there is no result, it returns whether they are still worth trying.
    """
    route, dtype = engine.route, engine.dtype
    if not (route.is_direct and type(a) is np.ndarray and a.shape == shape and a.dtype == dtype) or engine.closed:
        return True
    return _directly(route, a, out) or False


def factor(
    call: Call,
    shape: tuple[int, ...],
    a: Any,
    out: Any,
    overwrite_a: bool,
    check: bool,
    given: object,
    status: Any = None,
    short_cuts: bool = True,
) -> Result:
    """`a` is the caller's `given`, or a view of it."""
    arrays, engine = call.arrays, call.engine
    source = arrays.source(a, "a")
    require_fit(source, shape, engine.dtype, "a")
    q, r, in_place = _outputs(arrays, call.route, a, source, out, overwrite_a)
    call.report_to(status, check, (source, q, r))
    call.written = (*out, status) if isinstance(out, SEQUENCES) else (out, status)
    if in_place:
        call.written += (given,)
        forbid_resizing(q)
    if len(shape) > 2:
        report, verify = factor_stack(engine, source, q, r, check, into_callers=out is not None or overwrite_a)
    else:
        try:
            outcome = engine.factor([source], q, r, check, q_is_new=out is None, short_cuts=short_cuts)
        except InputError:  # a matrix is refused before anything is written
            call.written = ()
            raise
        report, verify = outcome.report, outcome.verify
    return Result(None if q is None else arrays.export(q), arrays.export(r), report, call.verifying(verify))


def _outputs(
    arrays: Transport, route: Route, a: Any, source: Operand, out: Any, overwrite_a: bool
) -> tuple[Operand | None, Operand, bool]:
    """Q, R, and whether `overwrite_a` has put Q in the place of `a`."""
    *stack, m, n = source.shape
    k, has_q = min(route.whole), route.options.mode == "reduced"
    shapes = {"q": (*stack, m, k), "r": (*stack, k, n)}
    q = r = None
    if out is not None:
        if not has_q and not isinstance(out, SEQUENCES):
            out = (None, out)
        elif not has_q and len(out) == 2 and out[0] is not None:
            raise InputError("mode='r' stores no Q; pass out=r")
        q, r = take_outputs(arrays, out, shapes, route.job.dtype, {"a": source})
    in_place = False
    if q is None and has_q:
        if overwrite_a and shapes["q"] == source.shape and not isinstance(source, Chunked | Streamed):
            with suppress(InputError):  # a permission, not a demand: this input may be unable to hold Q
                q = take_outputs(arrays, (a, None), shapes, route.job.dtype, {"a": source})[0]
                in_place = True
        if q is None:
            q = arrays.empty(shapes["q"], is_row_major(source))
    return q, arrays.empty(shapes["r"]) if r is None else r, in_place
