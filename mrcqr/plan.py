"""`Plan`: what a caller passes is checked and turned into operands here, and the engine does the rest."""

from __future__ import annotations

import math
import sys
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self, Unpack, cast

from numpy.typing import DTypeLike

from .backend import DType, Operand, Transport
from .base.interrupts import Finally, guarded
from .distributed.agreement import together
from .engine.engine import Engine, follow_device, for_input
from .engine.stacks import factor_stack
from .engine.status import Status
from .engine.tuning import fastest
from .errors import InputError, InputTypeError
from .inputs.chunked import Chunked
from .inputs.frameworks import forbid_resizing, note_writes
from .inputs.inspection import describe, is_row_major, on_gpu, require_fit, require_matrix, working_dtype
from .inputs.outputs import take_outputs
from .inputs.streamed import Streamed
from .options import Keywords, Mode, Options, parse_options, require_count
from .result import Result

_CHECKED = (
    "a checked call waits for its accuracy check; pass check=False, and call verify() on the result after a replay"
)
_ONE_OFF = "mrcqr.qr allocates and frees a workspace; capture plan.factor(a, out=..., check=False) of a Plan instead"


class Plan:
    """Handles, FFT plans and workspace for factoring many matrices of one shape.

    It is a context manager, which closes the plan.

    Parameters
    ----------
    shape
        (m, n), or (..., m, n) for a stack. With `comm`, that of this rank's rows.
    dtype
        The type to work in.
    mode
        "reduced", or "r" to store no Q.
    comm : mpi4py communicator, optional
        The rows are spread over its ranks.
    tune
        On a GPU, time its routes now and keep the fastest.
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
        with together(comm, "Plan"):
            if not isinstance(shape, Sequence) or len(shape) < 2:
                raise InputTypeError(f"shape must be (m, n) or (..., m, n), not {shape!r}; or use Plan.like(a)")
            self._shape = tuple(require_count("each length in shape", length, 0) for length in shape)
            require_matrix(self._shape, "a shard", stacks=comm is None)
            self._dtype = working_dtype(dtype, "the plan")
            if math.prod(max(length, 1) for length in self._shape) * self._dtype.itemsize > sys.maxsize:
                raise InputError(f"no array can have shape {self._shape}; check the lengths in shape")
            parsed = _parse(self._shape, mode, options)
            if tune:
                parsed = fastest(self._shape, self._dtype, parsed, like)
            if allocator is not None:
                _require_allocator(allocator, parsed)
                parsed = parsed._replace(allocator=allocator)
        self._engine = Engine((self._shape[-2], self._shape[-1]), self._dtype, parsed, comm)
        self._finalizer = weakref.finalize(self, self._engine.abandon)
        try:
            with together(comm):
                self._engine.prepare(like)
        except BaseException:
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
        with together(comm, "Plan.like"):
            _, shape, dtype = _inspect(a, options, comm)
        hint: Any = {"_like": a} if on_gpu(a) else {}  # its library's allocator gives the workspace
        return cls(shape, dtype, mode=mode, comm=comm, tune=tune, allocator=allocator, **options, **hint)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the input which the plan takes."""
        return self._shape

    @property
    def dtype(self) -> DType:
        """The type that the plan works in, and returns."""
        return self._dtype

    @property
    def workspace_bytes(self) -> int:
        """The memory that the plan keeps between calls."""
        return 0 if self._engine.closed else self._engine.backend.workspace_bytes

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
            Of the plan's shape, and of a type that the plan's holds safely.
        out : tuple of arrays, optional
            Buffers (q, r), or just r with mode="r". With them a steady call allocates nothing.
        overwrite_a
            Allow Q to take the place of `a`.
        stream : stream or int, optional
            The CUDA stream to work on; by default the current one of the array's library.
        check
            False runs a fixed sequence with no repair, and on a GPU only enqueues it. Call `verify()` on the result.
        status : array, optional
            With check=False, one int32 where `a` lies. The call sets it to 0 if `verify()` would pass, and otherwise to
            1. On a GPU that happens in stream order, and at each replay of a graph.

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
        with self._engine.collective(), self._engine.turn():
            no_capture = _CHECKED if check else None
            return _factor(self._engine, self._shape, a, out, overwrite_a, stream, check, no_capture, a, status)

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
        options = self._engine.options
        return f"Plan({self._shape}, dtype='{self._dtype}', device={options.device!r}, method={options.method!r})"


def factor_once(
    a: Any,
    options: Keywords,
    mode: Mode = "reduced",
    out: Any = None,
    overwrite_a: bool = False,
    stream: Any = None,
    check: bool = True,
    comm: Any = None,
) -> Result:
    """A plan that is used once."""
    with together(comm, "qr"):
        given = a
        a, shape, dtype = _inspect(a, options, comm)
        parsed = _parse(shape, mode, options)
        if out is None and stream is None:
            parsed = for_input(parsed, a, comm)
        elif isinstance(a, Chunked) and a.gives_lazy_results:
            raise InputError("out= and stream= do not apply to a Dask array, whose Q is lazy; drop them")
    engine = Engine((shape[-2], shape[-1]), dtype, parsed, comm)
    with Finally(engine.discard), engine.collective():
        return _factor(engine, shape, a, out, overwrite_a, stream, check, _ONE_OFF, given)


def _parse(shape: tuple[int, ...], mode: Mode, options: Keywords) -> Options:
    parsed = parse_options(shape[-1], mode=mode, **options)
    return parsed._replace(stacked=True) if len(shape) > 2 else parsed


def _require_allocator(allocator: Any, options: Options) -> None:
    if options.device == "cpu":
        raise InputError("allocator gives GPU memory, and this plan is on the CPU; drop it or use a GPU")
    if isinstance(allocator, type) or not (hasattr(allocator, "memalloc") or hasattr(allocator, "memalloc_async")):
        raise InputTypeError(f"allocator must be an object with memalloc(size), as nvmath-python's, not {allocator!r}")


def _inspect(a: Any, options: Keywords, comm: Any) -> tuple[Any, tuple[int, ...], DType]:
    """The array, its shape and its working dtype; its device goes into `options` unless one is named."""
    a, shape, dtype = describe(a, "a")
    require_matrix(shape, "a", stacks=comm is None)
    follow_device(options, a)
    return a, shape, dtype


def _factor(
    engine: Engine,
    shape: tuple[int, ...],
    a: Any,
    out: Any,
    overwrite_a: bool,
    stream: Any,
    check: bool,
    no_capture: str | None,
    given: object,
    status: Any = None,
) -> Result:
    """`a` is the caller's `given`, or a view of it."""
    with engine.session(a, stream, no_capture) as arrays:
        source = arrays.source(a, "a")
        require_fit(source, shape, engine.dtype, "a")
        q, r, in_place = _outputs(engine, arrays, a, source, out, overwrite_a)
        written = [*out, status] if isinstance(out, tuple | list) else [out, status]
        if in_place:
            written.append(given)
            forbid_resizing(q)
        flag = Status(engine, arrays, status, check, (source, q, r))
        try:
            if len(shape) > 2:
                report, verify = factor_stack(engine, source, q, r, check, into_callers=out is not None or overwrite_a)
            else:
                outcome = engine.factor([source], q, r, check, q_is_new=out is None)
                report, verify = outcome.report, outcome.verify
        except InputError:
            if len(shape) == 2:  # refused before anything was written
                written = []
            raise
        finally:
            note_writes(written)
        if engine.gpu is not None:
            verify = engine.gpu.releasing(verify)
        result = Result(None if q is None else arrays.export(q), arrays.export(r), report, verify)
    flag.finish(result)
    return result


def _outputs(
    engine: Engine, arrays: Transport, a: Any, source: Operand, out: Any, overwrite_a: bool
) -> tuple[Operand | None, Operand, bool]:
    """Q, R, and whether `overwrite_a` has put Q in the place of `a`."""
    dtype, k = engine.dtype, min(engine.shape)
    *stack, m, n = source.shape
    q_shape = (*stack, m, k) if engine.options.mode == "reduced" else None
    r_shape = (*stack, k, n)
    q, r = (None, None) if out is None else take_outputs(arrays, source, out, q_shape, r_shape, dtype)
    in_place = False
    if q is None and q_shape is not None:
        if overwrite_a and q_shape == source.shape and not isinstance(source, Chunked | Streamed):
            with suppress(InputError):  # a permission, not a demand: this input may be unable to hold Q
                q = take_outputs(arrays, source, (a, None), q_shape, r_shape, dtype)[0]
                in_place = True
        if q is None:
            q = arrays.empty(q_shape, is_row_major(source))
    if r is None:
        r = arrays.empty(r_shape)
    return q, r, in_place
