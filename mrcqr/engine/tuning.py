"""`Plan(..., tune=True)`: time each of a GPU's routes on a random matrix, and keep the fastest."""

from __future__ import annotations

from contextlib import closing
from typing import TYPE_CHECKING, cast

from ..backend import Route
from ..errors import InputError
from ..inputs.inspection import is_row_major, on_gpu
from ..options import Options
from .engine import Engine
from .routes import route_for
from .stacks import factor_stack

if TYPE_CHECKING:
    from ..cuda.backend import CudaBackend

_TRIALS = 4  # of which the first also warms up
_MOST_MATRICES = 256
_Choice = tuple[Options, bool | None]  # as `route_for` takes it


def fastest(route: Route, shape: tuple[int, ...], like: object) -> Route:
    """`like` is as for `Backend.prepare`. Under MPI, each rank times its own rows alone."""
    job, options = route.job, route.options
    if route.backend != "cuda" or 0 in shape or options.kernels == "vendor":
        return route
    choices: list[_Choice] = [(options._replace(kernels="fused"), twice) for twice in (True, False)]
    if options.kernels == "auto":
        choices.insert(0, (options._replace(kernels="vendor"), None))
    timed = job._replace(all_rows=None, stack=job.stack and min(job.stack, _MOST_MATRICES))
    times: dict[object, tuple[float, _Choice]] = {}
    for choice in choices:
        with closing(Engine(route_for(timed, *choice))) as engine:
            try:
                engine.prepare(like)
            except InputError:  # over the limit; if all are, the plan itself says so
                continue
            backend = cast("CudaBackend", engine.backend)
            if backend.blueprint.fused not in times:
                times[backend.blueprint.fused] = _milliseconds(engine, backend, like), choice
    return route_for(job, *min(times.values(), key=lambda found: found[0])[1]) if times else route


def _milliseconds(engine: Engine, backend: CudaBackend, like: object) -> float:
    m, n = backend.shape
    k, library = min(m, n), backend.work.library
    stack = () if engine.route.job.stack is None else (engine.route.job.stack,)
    with backend.device.context.current():
        stream = library.current_stream(backend.device.context.index)
    with backend.own_session(library, stream) as arrays:
        row_major = not (hasattr(like, "shape") and on_gpu(like)) or is_row_major(arrays.read(like, "a"))
        a = arrays.gaussian((*stack, m, n), row_major)
        r = arrays.empty((*stack, k, n))
        q = arrays.empty((*stack, m, k), row_major) if engine.route.options.mode == "reduced" else None

        def factor() -> object:
            engine.policy.last_condition = None  # or the solve would be skipped, as a Gaussian matrix allows
            return factor_stack(engine, a, q, r) if stack else engine.factor([a], q, r)

        return float(min(arrays.milliseconds(factor) for _ in range(_TRIALS)))
