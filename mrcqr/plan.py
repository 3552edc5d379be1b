"""`Plan`."""

from __future__ import annotations

import math
import sys
import weakref
from collections.abc import Sequence
from typing import Any, Self, Unpack, cast

from numpy.typing import DTypeLike

from .backend import DType, Route
from .base.interrupts import guarded
from .engine.call import Call
from .engine.engine import Engine
from .engine.factoring import factor, factor_by_plan
from .engine.tuning import fastest
from .errors import InputError, InputTypeError
from .inputs.inspection import on_gpu, require_matrix, working_dtype
from .options import Keywords, Mode, require_count
from .result import Result

_CHECKED = "a checked call waits for its accuracy check; pass check=False, and call verify() after a replay"


class Plan:
    """Handles, FFT plans and workspace for factoring many matrices of one shape.

    It is a context manager, which closes the plan.

    Parameters
    ----------
    shape
        (m, n), or (..., m, n) for a stack. With `comm`, it is the shape of this rank's rows.
    dtype
        The type to work in.
    mode
        "reduced", or "r" to store no Q.
    comm : mpi4py communicator or torch.distributed process group, optional
        A communicator over whose ranks the rows are spread.
    tune
        If True, a plan on a GPU times its routes now and keeps the fastest.
    allocator : memory manager, optional
        On a GPU, where the workspace comes from: an object with nvmath-python's `memalloc(size)` or
        `memalloc_async(size, stream)`. Plans whose calls never overlap may be given the same memory.
    **options
        As for `mrcqr.qr`.

    Raises
    ------
    InputError
        For a wrong shape, type or option.
    BackendError, OutOfMemoryError
        If the GPU cannot be used, or cannot hold the workspace.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> q, r = np.empty((1000, 3)), np.empty((3, 3))
    >>> with mrcqr.Plan(q.shape) as plan:
    ...     for seed in range(5):
    ...         a = np.random.default_rng(seed).normal(size=q.shape)
    ...         result = plan.factor(a, out=(q, r))
    >>> np.allclose(q @ r, a)
    True
    """

    _engine: Engine

    @guarded
    def __init__(
        self,
        shape: Sequence[int],
        dtype: DTypeLike = "float64",
        *,
        mode: Mode = "reduced",
        comm: Any = None,
        tune: bool = False,
        allocator: Any = None,
        **options: Unpack[Keywords],
    ) -> None:
        like = cast("dict[str, Any]", options).pop("_like", options.get("device"))
        try:
            with Call("Plan", options, comm) as call:
                self._shape, self._dtype = _require_shape(shape, dtype, stacks=comm is None)
                call.may_be_unchecked = True
                route = call.find_route(None, self._shape, self._dtype, mode)
                if allocator is not None:
                    _require_allocator(allocator, route)
                self._engine = call.new_engine(fastest(route, self._shape, like) if tune else route, allocator)
                self._finalizer = weakref.finalize(self, self._engine.abandon)
                self._engine.prepare(like)
        except BaseException:
            if hasattr(self, "_finalizer"):
                self.close()
            raise

    @classmethod
    def like(
        cls,
        a: Any,
        *,
        mode: Mode = "reduced",
        comm: Any = None,
        tune: bool = False,
        allocator: Any = None,
        **options: Unpack[Keywords],
    ) -> Self:
        """A plan for the shape, dtype and device of `a`. The other parameters and the errors are those of `Plan`."""
        with Call("Plan.like", options, comm) as call:
            _, shape, dtype = call.matrix(a, "a", stacks=True)
        hint: Any = {"_like": a} if on_gpu(a) else {}  # its library's allocator gives the workspace
        return cls(shape, dtype, mode=mode, comm=comm, tune=tune, allocator=allocator, **options, **hint)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the input that the plan takes."""
        return self._shape

    @property
    def dtype(self) -> DType:
        """The type that the plan works in, and returns."""
        return self._dtype

    @property
    def workspace_bytes(self) -> int:
        """The memory that the plan keeps between calls."""
        return 0 if self._engine.closed else self._engine.workspace_bytes

    @guarded
    def factor(
        self,
        a: Any,
        *,
        out: Any = None,
        overwrite_a: bool = False,
        stream: Any = None,
        check: bool = True,
        status: Any = None,
    ) -> Result:
        """Factor one matrix, or stack, of the plan's shape.

        Parameters
        ----------
        a : array_like
            An array of the plan's shape, whose type can be cast safely to the plan's.
        out : tuple of arrays, optional
            Buffers (q, r), or just r with mode="r". If they are given, a repeated call allocates nothing.
        overwrite_a
            Allow Q to take the place of `a`.
        stream : stream or int, optional
            The CUDA stream to work on; by default the current one of the array's library.
        check
            False runs a fixed sequence, and on a GPU only enqueues it. Call `verify()` on the result. Only a GPU's
            fused route repairs such a call, and only with the default method.
        status : array, optional
            With check=False, an array of one int32 on the device of `a`. The call writes 1 there if `verify()` would
            raise, and 0 if it would not. On a GPU that happens in stream order, and at each replay of a graph.

        Returns
        -------
        Result
            Its `Q` is None with mode="r".

        Raises
        ------
        InputError, AccuracyError
            As `mrcqr.qr` does. The plan stays usable.
        PlanClosedError
            After `close()`.

        Examples
        --------
        >>> import mrcqr, numpy as np
        >>> a = np.array([[3.0], [4.0]])
        >>> with mrcqr.Plan.like(a) as plan:
        ...     plan.factor(a, out=(a, None), check=False).verify().R
        array([[5.]])
        """
        is_plain = check and not overwrite_a and stream is None and status is None
        found = factor_by_plan(self._engine, self._shape, a, out) if is_plain else True
        if isinstance(found, Result):
            return found
        with Call("Plan.factor", {}, None, stream, self._engine) as call:
            call.no_capture = _CHECKED if check else None
            call.find_route(a, self._shape, self._dtype)
            return factor(call, self._shape, a, out, overwrite_a, check, a, status, short_cuts=found)

    def close(self) -> None:
        """Wait for the plan's work and release what it owns. Results stay valid. Safe to call again."""
        self._engine.close()
        self._finalizer.detach()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise InputTypeError("a Plan owns handles and cannot be copied or pickled; make a new one where it is needed")

    def __repr__(self) -> str:
        options = self._engine.route.options
        return f"Plan({self._shape}, dtype='{self._dtype}', device={options.device!r}, method={options.method!r})"


def engine_of(plan: Plan | None) -> Engine | None:
    """For a solver's `plan=`."""
    if plan is not None and not isinstance(plan, Plan):
        raise InputTypeError(f"plan is a {type(plan).__name__}; pass Plan.like(...) of the matrix or the block")
    return None if plan is None else plan._engine


def _require_shape(shape: Sequence[int], dtype: DTypeLike, stacks: bool) -> tuple[tuple[int, ...], DType]:
    if not isinstance(shape, Sequence) or len(shape) < 2:
        raise InputTypeError(f"shape must be (m, n) or (..., m, n), not {shape!r}; or use Plan.like(a)")
    shape = tuple(require_count("each length in shape", length, 0) for length in shape)
    require_matrix(shape, "a shard", stacks)
    working = working_dtype(dtype, "the plan")
    if math.prod(max(length, 1) for length in shape) * working.itemsize > sys.maxsize:
        raise InputError(f"no array can have shape {shape}; check the lengths in shape")
    return shape, working


def _require_allocator(allocator: Any, route: Route) -> None:
    if route.backend == "cpu":
        raise InputError("allocator gives GPU memory, and this plan is on the CPU; drop it or use a GPU")
    if isinstance(allocator, type) or not (hasattr(allocator, "memalloc") or hasattr(allocator, "memalloc_async")):
        raise InputTypeError(f"allocator must be an object with memalloc(size), as nvmath-python's, not {allocator!r}")
