"""The one door that every public function goes through.

    with Call("svd", options, comm, stream) as call:
        a, shape, dtype = call.matrix(a, "a")     # describe the arguments
        route = call.find_route(a, shape, dtype)  # ask routes.py
        ...                                       # arithmetic, on call.arrays and call.engine

The engine and its session are opened when they are first asked for, so a direct route pays for neither. Leaving the
block closes them, tells PyTorch what was written, and under MPI makes any rank's error every rank's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Self

import numpy as np

from .. import cuda
from ..backend import Arrays, DType, Job, Operand, Route
from ..base.interrupts import Finally, Resource
from ..base.refusals import THE_MATRIX
from ..base.shards import ALONE
from ..cpu.products import HostArrays
from ..cpu.transport import file_map
from ..distributed.ranks import Ranks
from ..errors import InputError, InputTypeError
from ..inputs.chunked import Chunked
from ..inputs.frameworks import note_writes
from ..inputs.inspection import WORKING_TYPES, describe, device_of, on_gpu, require_matrix
from ..inputs.streamed import Streamed
from ..options import Keywords, Options, parse_options
from .engine import Engine
from .routes import route_for
from .status import Status

Verify = Callable[[], None] | None
_WAITS = "this call waits for the GPU; only a plan's calls with out= and check=False can be captured"
_ON_THE_PLANS_ROUTE = ("Plan.factor", "orthogonalize")  # other solvers take only its options
_SHARED_OPTIONS = ("mode", "method", "sketch", "precision", "sketch_size")


@cache
def on_the_host(dtype: DType) -> Arrays:
    """The CPU's session, which has nothing to set up and holds nothing."""
    return HostArrays(dtype)


class Call:
    route: Route
    shards = ALONE
    stack: tuple[int, ...] = ()  # the leading axes

    # A function may set these before it first uses the engine.
    names = THE_MATRIX
    may_be_unchecked = False  # this one before it asks for the route
    no_capture: str | None = _WAITS  # why a CUDA graph cannot hold this call, or None if one can
    written: tuple[object, ...] = ()  # the caller's arrays that it writes to

    _place = "memory"
    _options: Options | None = None
    _all_rows: int | None = None
    _ranks: Ranks | None = None  # if this call begins and ends their exchange
    _engine: Engine | None = None
    _arrays: Arrays | None = None
    _hold: Resource[Any] | None = None  # on the engine: a plan's lock, or the duty to close our own
    _session: AbstractContextManager[Arrays] | None = None
    _status: Status | None = None

    def __init__(
        self, name: str, keywords: Keywords, comm: Any = None, stream: object = None, plan: Engine | None = None
    ) -> None:
        """`keywords` are the function's options. A plan's engine brings its own options and communicator."""
        self._name = name
        self._keywords = keywords
        self._comm = comm
        self._stream = stream
        self._plan = plan
        if plan is not None:
            self._ranks = plan.ranks
        elif comm is not None:
            self._ranks = Ranks(comm)

    def __enter__(self) -> Self:
        if self._ranks is not None:
            self.shards = self._ranks
            # A plan's factorization is two reductions, and a third would slow a tight loop.
            self._ranks.begin(self._name, closes=self._name != "Plan.factor")
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        try:
            if self._hold is not None:
                self._leave_engine(self._hold, kind, error, trace)
        except BaseException as later:
            error = later
            raise
        finally:
            if self._ranks is not None:
                self._ranks.end(error)

    def _leave_engine(self, hold: Resource[Any], *raised: Any) -> None:
        try:
            if self.written:
                note_writes(self.written)
            if self._session is not None:
                self._session.__exit__(*raised)
            if self._status is not None and raised[1] is None:
                self._status.finish()
        finally:
            hold.give_back()

    # 1. Describing the arguments

    def describe(self, array: Any, name: str) -> tuple[Any, tuple[int, ...], DType]:
        """The array, its shape and its working type. The work goes to its device, unless one is named."""
        if type(array) is np.ndarray and (usual := WORKING_TYPES.get(array.dtype.char)) is not None:
            if array.base is not None and file_map(array) is not None:
                self._place = "store"
            return array, array.shape, usual
        array, shape, dtype = describe(array, name)
        if isinstance(array, Chunked | Streamed) or file_map(array) is not None:
            self._place = "store"
        elif not isinstance(array, np.ndarray):
            self._place = "gpu" if self._place == "memory" else self._place
            self.follow(array)
        return array, shape, dtype

    def matrix(self, array: Any, name: str, stacks: bool = False) -> tuple[Any, tuple[int, ...], DType]:
        """`describe` for a matrix, or with `stacks` also for a stack of them."""
        described = self.describe(array, name)
        if len(described[1]) != 2:
            require_matrix(described[1], name, stacks and self._ranks is None)
        return described

    def follow(self, array: object) -> None:
        if self._plan or (device := device_of(array)) == "cpu":
            return
        if str(self._keywords.get("device")) in ("None", "cuda"):
            if device == "cuda" and (interface := getattr(array, "__cuda_array_interface__", None)):
                device = cuda.device_holding(interface["data"][0]) or device  # Numba gives an address, and no GPU
            self._keywords["device"] = device

    def count_rows(self, m: int) -> int:
        """Those of all processes, for a function that needs them to choose its shape."""
        self._settle(m, "reduced")
        return m if self._all_rows is None else self._all_rows

    def _settle(self, m: int, mode: str) -> Options:
        """Once in a call, since it may draw the seed."""
        options = parse_options(self._keywords, mode)
        if (plan := self._plan) is not None:
            options = plan.route.options._replace(mode=options.mode, device=plan.place)
        self._options = options
        if (ranks := self._ranks) is None:
            return options
        ranks.require_same({name: getattr(options, name) for name in _SHARED_OPTIONS})
        ranks.require_same({"the device": options.device[:4]})
        counts, seeds, places = zip(*ranks.gather((m, options.seed, self._place)), strict=True)
        ranks.first_row, self._all_rows = sum(counts[: ranks.index]), sum(counts)
        self._options, self._place = options._replace(seed=seeds[0]), "store" if "store" in places else "memory"
        return self._options

    # 2. Asking for the route

    def find_route(
        self,
        like: object,
        shape: tuple[int, ...],
        dtype: DType,
        mode: str = "reduced",
        rhs: int = 0,
        has_ridge: bool = False,
        may_be_lazy: bool = True,
    ) -> Route:
        """For a matrix or stack of this shape. Results take the array type of `like`, and are lazy if that is Dask's.

        Under MPI the ranks compare their arguments here, or else at their next reduction.
        """
        self._like = like
        if (plan := self._plan) is not None:
            self._join_plan(plan)
            job = plan.route.job
            if (
                self._name == "orthogonalize"
                and job.stack is None
                and shape[0] == job.shape[0]
                and shape[1] < job.shape[1]
            ):
                dtype = job.dtype  # a block shrinks as its vectors converge
            elif self._name in _ON_THE_PLANS_ROUTE:
                self._engine, plan.names, self.route = plan, self.names, plan.route
                return plan.route
            else:
                dtype = _type_of_the_plan(job, shape, dtype)
            may_be_lazy = False
        if self._ranks is not None:
            facts = {"the number of columns": shape[-1], "the number of right-hand sides": rhs, "the dtype": str(dtype)}
            self._ranks.require_same(facts)
        options = self._options or self._settle(shape[-2], mode)
        count = None
        if len(shape) > 2:
            self.stack, shape, count = shape[:-2], shape[-2:], math.prod(shape[:-2])
        if may_be_lazy and type(like) is Chunked:
            self._work_in_chunks(like, options)
        place, all_rows = self._place, self._all_rows
        job = Job(self._name, shape, dtype, count, place, rhs, has_ridge, all_rows, self.may_be_unchecked)  # type: ignore[arg-type]
        self.route = route = route_for(job, options)
        if self._stream is not None:
            _require_gpu(route)
        return route

    def _work_in_chunks(self, like: Chunked, options: Options) -> None:
        """A Dask matrix is factored where its chunks are. Where that cannot be, its rows are streamed to us."""
        if self._ranks is None and options.device == "cpu":
            self._place = "chunks" if like.ndim == 2 else "store"
        elif like.gives_lazy_results:
            raise InputError("comm= and a GPU do not apply to a Dask array; drop them, or give each rank its own rows")

    def _join_plan(self, plan: Engine) -> None:
        if self._keywords or (self._comm is not None and self._comm != self.shards.comm):
            raise InputError("the plan carries the options and the communicator; give them to Plan instead")
        self._hold = plan.turn()
        self._hold.__enter__()
        if self._stream is not None:
            _require_gpu(plan.route)

    # 3. The means for the arithmetic

    @property
    def arrays(self) -> Arrays:
        """How the caller's arrays are read and the results are made."""
        if self._arrays is None:
            if self.route.backend == "cpu":
                self._arrays = on_the_host(self.route.job.dtype)
            else:
                session = self._opened().session(self._like, self._stream, self.no_capture)
                self._arrays, self._session = session.__enter__(), session
        return self._arrays

    @property
    def engine(self) -> Engine:
        """What factors a matrix of the route's shape."""
        if self._arrays is None:
            self.arrays  # noqa: B018 - a GPU's engine works only inside its session
        return self._engine or self._opened()

    def _opened(self) -> Engine:
        if self._engine is None and self._plan is not None:
            self._engine = self._plan.for_solver(
                self.route, self._like if on_gpu(self._like) else None, self.new_engine
            )
            self._engine.names = self.names
        elif self._engine is None:
            self._engine = self.new_engine(self.route)
            self._hold = Finally(self._engine.discard)
            self._hold.__enter__()
            self._engine.names = self.names
        return self._engine

    def new_engine(self, route: Route, allocator: Any = None) -> Engine:
        """One that outlives the call, and is the caller's to close."""
        return Engine(route, self.shards if isinstance(self.shards, Ranks) else None, allocator)

    def nested(self, shape: tuple[int, int] | None = None, dtype: DType | None = None, is_whole: bool = False) -> Call:
        """A call inside this one, for single matrices of another width or type. It can factor this one's operands.

        With `is_whole`, they have rows of their own, all of which are in this process's memory.
        """
        job, inner = self.route.job, Call(self._name, {}, stream=self._stream)
        job = job._replace(shape=shape or job.shape, dtype=job.dtype if dtype is None else dtype, stack=None)
        if is_whole:
            job = job._replace(place="memory", rhs=0, all_rows=None)
        else:
            inner.shards = self.shards
        inner._like, inner.names, inner._options = self._like, self.names, self._options or self.route.options
        inner.route = route_for(job, inner._options)
        return inner

    def report_to(self, status: Any, check: bool, operands: Sequence[Operand | None]) -> None:
        """Take `status=`. Do so once all other arguments have been accepted, as a GPU clears the array at once."""
        if status is not None:
            self._status = Status(self.engine, self.arrays, status, check, operands)

    def verifying(self, verify: Verify) -> Verify:
        """What the result's `verify` calls, given the method's own. On a GPU it also releases the call's arrays."""
        if self._engine is not None and self._engine.gpu is not None:
            verify = self._engine.gpu.releasing(verify)
        if self._status is not None:
            self._status.verify = verify
        return verify


def _type_of_the_plan(job: Job, shape: tuple[int, ...], dtype: DType) -> DType:
    """Once it is known that the plan takes an `a` of this shape and type."""
    if (math.prod(shape[:-2]) if len(shape) > 2 else None, shape[-2:]) != (job.stack, job.shape):
        planned = "a matrix" if job.stack is None else f"a stack of {job.stack} matrices"
        raise InputError(f"a has shape {shape}, and the plan is for {planned} of {job.shape}; use Plan.like(a)")
    if not np.can_cast(dtype, job.dtype):
        raise InputTypeError(f"the work is in {dtype}, and the plan is for {job.dtype}; make a plan for {dtype}")
    return job.dtype


def _require_gpu(route: Route) -> None:
    if route.backend != "cuda":
        raise InputError("stream= is for CUDA, and this work is on the CPU; drop it or use device='cuda'")
