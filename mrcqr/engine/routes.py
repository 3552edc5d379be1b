"""How a call runs. `route_for` decides it from the job, the options and the device, before any entry is read.

A has m rows and n columns, which make N real ones, and b has k. Read each table from the top: its first match holds.

| Method | When |
| --- | --- |
| Householder QR | The matrix is empty, or it is wide and the method is "auto", "mrcqr" or "householder". |
| The named method | `method=` is not "auto". |
| Householder QR | The rows are on MPI ranks and m < 2n, or they are anywhere else and m < 12n. |
| mrcqr | The rows are on MPI ranks or in Dask's chunks. |
| mrcqr | The call judges rank and m > 2048, unless the CPU's compiled code has a real A with n <= 64, mn <= 2^15. |
| Householder QR | The CPU has compiled code, A is real, n <= 64, and either m < 1000 or mn(n + 4) < 900,000. |
| Householder QR | The CPU has compiled code, A is complex or n > 64, and mn(n + 16) < 3 million. |
| Householder QR | The CPU runs without that code, m < 2^24, and (mn - 320,000)n^2 < 220 million. |
| Householder QR | On a GPU, there is a `workspace_limit`, and mn(n + 16) < 8 million or A is thin. |
| Householder QR | On a GPU's fused route, A is a stack whose matrices each fit in shared memory. |
| Householder QR | On a GPU's vendor route, mn <= 2^17. |
| mrcqr | In every other case. |

| First attempt on the CPU | When |
| --- | --- |
| The method | The method or sketch is not "auto", there is no compiled code, or A is not in one process's memory. |
| The method | N > 1024, or m < 512, or m < 2N, or both N > 512 and m < 4N. |
| The method | A is real and mn(n + 4) < 300,000, or A is a stack and mn(n + 4) < 40,000. |
| Iterated | m <= 12,000, or A takes at most 4 MiB. |
| The method | In every other case. |

| GPU route | When |
| --- | --- |
| Vendor | `kernels="vendor"` or `method="tsqr"` is given, or Householder QR takes anything but such a stack. |
| Fused | `kernels="fused"` is given, or the GPU has compute capability 8.0 or more and n <= 512. |
| Vendor | In every other case. |

| Function | Special route | When |
| --- | --- | --- |
| `qr`, `Plan` | Direct | A is one matrix in the CPU's memory, and is iterated or takes Householder QR at mn <= 2^15. |
| `svd`, `lstsq` | Transposed | The method and sketch are "auto", A is in the CPU's memory, n >= 2m, and mn > 8192. |
| `svd` | Direct | The method is "auto", A is in the CPU's memory, mn <= 512, and a stack has at most 8192 entries. |
| `pivoted_qr` | Direct | The method is "auto", A is in the CPU's memory, and m < 2n or one matrix has mn <= 512. |
| `lstsq` | Direct | The method is "auto", one process works on its CPU, m <= 2048, and m(n + k) <= 8192. |
| `lstsq` | Projected | The work is on the CPU, k > max(n, 32), and a or b is sparse, in a file, or Dask's. |
| `RunningQR` | Projected | k > max(n, 32). |
| `lstsq` | Direct | One process works, m <= 2048, and either k > max(n, 32), or n > max(m, 32) with method "auto". |
| `lstsq` | In groups | k > max(n, 32). |
| `qr`, `Plan` | Iterated | On a GPU, A is a stack with n <= 288 whose matrices do not fit in shared memory. |
| `qr`, `Plan` | Batched | A stack takes Householder QR, on a GPU's fused route or on the CPU, and is not iterated. |
| The solvers | Batched | 3 matrices or more take Householder QR there. On the CPU mn <= 2^15, for `lstsq` mn <= 8192. |

A is thin if n <= 2 and m < 2^24. The calls that judge rank are `lstsq`, `pivoted_qr`, `orthogonalize` and `RunningQR`.
Where a row does not mention k, its n includes the columns of b that are factored together with A.

A direct route works on the host and sets nothing up. It hands extreme input on to the method, and in `lstsq` it works
in double precision. A transposed route factors A^T, by the route of that shape. `lstsq` takes it only for one matrix
with no ridge and no weights. A projected route reads the rows once, a block at a time, and projects b on the Q of each
block. A batched route factors many matrices in one call. It is not taken for a wide stack in `pivoted_qr`, nor for a
stack in `lstsq` that has k > max(n, 32), or is wide and has a ridge.

An iterated route takes iterated Cholesky-QR, and the method is only its fallback. On a GPU it needs the default method
and sketch, no `workspace_limit`, and a GPU that could take the fused route. There, matrices with m >= 12n go one by one
if they are large: a lone one with mn > 2^20, those of a drop-in with mn > 2^22, or on a GPU with slow FP64 any with
mn^2 > 2^27. The drop-ins take a single matrix as a stack of one.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

from .. import cuda
from ..backend import DType, Job, Route
from ..cpu.householder import kernels_of
from ..cpu.iteration import CompiledIteration
from ..cpu.runtime.compiled import MOST_COLUMNS, MOST_REFLECTED_COLUMNS, MOST_SQUARE_COLUMNS, kernels_for, vector_bits
from ..errors import InputError
from ..methods.limits import CALLING_THREAD_ENTRIES, ITERATED_COLUMNS
from ..methods.sketch_policy import SketchPolicy, require_room
from ..options import Options, require_count

if TYPE_CHECKING:
    from ..cuda.vendor.driver import Traits

SHORT_ROWS = 2048  # on repeated rows LAPACK's errors grow with m, and beyond this they would pass for rank
LEAST_GROUP = 32  # right-hand sides that are factored with A at once
_JUDGING_RANK = ("lstsq", "pivoted_qr", "orthogonalize", "RunningQR")

_DIRECT_SVD_ENTRIES = 512
_DIRECT_ENTRIES = 2**13
_LEAST_BATCH = 3
_BATCHED_ENTRIES = {"lstsq": 2**13, "svd": 2**15, "pivoted_qr": 2**15}  # of a matrix, on the CPU

_LEAST_ITERATED_ROWS, _LEAST_ITERATED_WORK = 512, 300_000
LEAST_COMPLEX_WORK = 40_000  # mn (n + 4), in which LAPACK is done before the iteration has been called
_MOST_ITERATED_ROWS, _MOST_ITERATED_BYTES = 12_000, 2**22

_OLDEST_FUSED = 80  # the kernels' registers have been checked from this architecture on
_WIDEST_FUSED = 512  # beyond it, trsm is mostly large gemms itself
_VENDOR_CROSSOVER = 2**17  # entries, up to which the vendor route's twenty calls take longer than geqrf and orgqr
# Up to these, the iterated route is the faster by the model: mn of one matrix, mn of each of several, and mn^2.
_LONE_ENTRIES, _FILLING_ENTRIES, _THROTTLED_WORK = 2**20, 2**22, 2**27


def route_for(job: Job, options: Options, recomputes: bool | None = None) -> Route:
    """`recomputes` is for a tuned plan: whether its GPU solves for X twice rather than store it."""
    if options.device == "cpu":
        return _route(job, options, vector_bits(), None, None)
    options, traits = cuda.settled(options)
    return _route(job, options, 0, traits, recomputes)


@lru_cache(maxsize=256)
def _route(job: Job, options: Options, bits: int, traits: Traits | None, recomputes: bool | None) -> Route:
    """`bits` is the width of the CPU's compiled code, or 0. `traits` are the GPU's, if the work is on one."""
    m, n = job.shape
    groups = max(1, -(-job.rhs // max(n, LEAST_GROUP)))
    width = -(-job.rhs // groups)
    shape = (m, n + width)
    whole = shape if job.all_rows is None else (job.all_rows, n + width)
    options = _with_room_for_rhs(options, n, width)
    require_room(options, whole, job.dtype)

    backend = "cuda" if traits else "dask" if job.place == "chunks" else "cpu"
    route = Route(job, options, backend, shape, whole, gathers=_is_squarish(*whole))
    route = route._replace(method=_method(route, bits, traits), sides=_sides(route))
    if traits is not None:
        route = _on_a_gpu(route, traits, recomputes)
    elif _is_default_on_a_cpu(route) and iterates_on_a_cpu(*shape, job.dtype, bits, job.stack is not None):
        route = route._replace(is_iterated=True, iteration=_compiled_iteration(route, bits))
    is_small = backend == "cpu" and job.all_rows is None and 0 < m * shape[1] <= CALLING_THREAD_ENTRIES
    route = route._replace(
        is_small=is_small and route.method == "householder", compiled=kernels_of(*shape, job.dtype, bits)
    )
    is_direct, is_transposed = _is_direct(route), _is_transposed(route)
    if is_transposed and job.name == "svd":
        return _route(job._replace(shape=(n, m)), options, bits, traits, recomputes)._replace(is_transposed=True)
    route = route._replace(is_transposed=is_transposed)
    is_lone = backend == "cpu" and job.stack is None and m > n > 0 and groups == 1 and job.rhs > 0 and not job.has_ridge
    return route._replace(is_direct=is_direct, is_lone_fit=is_direct and is_lone, is_batched=_is_batched(route))


def _with_room_for_rhs(options: Options, n: int, width: int) -> Options:
    """A sketch of [A b] gets the margin that was asked for A."""
    if (size := options.sketch_size) is None:
        return options
    require_count("sketch_size", size, n)
    return options._replace(sketch_size=size * (n + width) // n if n else max(size, width))


def _method(route: Route, bits: int, traits: Traits | None) -> str:
    """Among the results, "auto" stands for mrcqr from a sample of rows, and "mrcqr" from a sketch of all."""
    (m, n), named = route.whole, route.options.method
    if m == 0 or n == 0:
        return "householder"
    if m < n and named != "tsqr":
        if "cholqr" in named:
            raise InputError(f"method={named!r} needs at least as many rows as columns, not {m} x {n}; use 'auto'")
        return "householder"
    if named != "auto":
        return "auto" if named == "mrcqr" and route.options.sketch == "rows" else named
    return "householder" if _suits_householder(route, bits, traits) else "auto"


def _suits_householder(route: Route, bits: int, traits: Traits | None) -> bool:
    (m, n), job = route.whole, route.job
    if job.all_rows is not None:  # two reductions cost less than a TSQR tree whenever the matrix is tall
        return m < 2 * n
    if _is_squarish(m, n):
        return True
    if route.backend == "dask":
        return False
    has_exact_sums = _is_compiled(n, job.dtype, bits) and m * n <= CALLING_THREAD_ENTRIES
    if job.name in _JUDGING_RANK and m > SHORT_ROWS and not has_exact_sums:
        return False
    if traits is None:
        return _is_small_on_a_cpu(m, n, job.dtype, bits)
    if route.options.workspace_limit is not None and _is_small_for_blas(m, n):  # a sketch may need more room
        return True
    if _may_fuse(route, traits):  # which takes no more calls than cuSOLVER's QR, and is ahead at any size
        return _goes_all_at_once(route, traits)
    return m * n <= _VENDOR_CROSSOVER


def takes_householder(m: int, n: int, dtype: DType) -> bool:
    """Whether `qr` does by default on the CPU. The drop-ins ask before they have made a call."""
    return _is_squarish(m, n) or _is_small_on_a_cpu(m, n, dtype, vector_bits())


def _is_squarish(m: int, n: int) -> bool:
    """No larger than the sample and the n x n matrices that Cholesky-QR holds."""
    return m < 12 * n


def _is_compiled(n: int, dtype: DType, bits: int) -> bool:
    return bits > 0 and dtype.kind == "f" and n <= MOST_REFLECTED_COLUMNS


def _is_small_on_a_cpu(m: int, n: int, dtype: DType, bits: int) -> bool:
    """Whether Householder QR beats a Cholesky-QR. These are fitted to timings."""
    if not bits:  # LAPACK is fast within the cache, and sweeps over few columns less often than NumPy's sums
        return m < 2**24 and (m * n - 320_000) * n * n < 220_000_000
    if _is_compiled(n, dtype, bits):
        return m * n * (n + 4) < 900_000 or m < 1000
    return m * n * (n + 16) < 3_000_000


def _is_small_for_blas(m: int, n: int) -> bool:
    return m * n * (n + 16) < 8_000_000 or (n <= 2 and m < 2**24)


def _is_default_on_a_cpu(route: Route) -> bool:
    is_default = route.options.method == "auto" and route.options.sketch == "auto"
    return is_default and route.backend == "cpu" and route.job.place == "memory" and route.job.all_rows is None


def iterates_on_a_cpu(m: int, n: int, dtype: DType, bits: int, is_stack: bool = False) -> bool:
    """Below these sizes Householder QR is as fast. Above them, a sample of rows costs less than a further sweep."""
    reals = 2 * n if dtype.kind == "c" else n
    least_rows = max(_LEAST_ITERATED_ROWS, (2 if reals <= MOST_COLUMNS else 4) * reals)
    if not (bits and 0 < reals <= MOST_SQUARE_COLUMNS and m >= least_rows):
        return False
    if m * n * (n + 4) < (_LEAST_ITERATED_WORK if dtype.kind == "f" else LEAST_COMPLEX_WORK if is_stack else 0):
        return False
    return m <= _MOST_ITERATED_ROWS or m * n * dtype.itemsize <= _MOST_ITERATED_BYTES


def _compiled_iteration(route: Route, bits: int) -> CompiledIteration:
    dtype = route.job.dtype
    kernels = kernels_for(dtype, 1, bits)
    assert kernels is not None
    sample = SketchPolicy(route.options, route.shape, dtype, route.sketch, route.lowest_precision).sample
    return CompiledIteration(kernels, route.shape, sample)


def _may_fuse(route: Route, traits: Traits) -> bool:
    kernels = route.options.kernels
    is_suited = traits.architecture >= _OLDEST_FUSED and route.shape[1] <= _WIDEST_FUSED
    return 0 not in route.shape and (kernels == "fused" or (kernels == "auto" and is_suited))


def _goes_all_at_once(route: Route, traits: Traits) -> bool:
    from ..cuda.choice import fits_in_shared

    return _may_batch(route) and fits_in_shared(traits, route.shape, route.job.dtype)


def _may_iterate(route: Route) -> bool:
    return route.options.method == "auto" and route.shape[1] <= ITERATED_COLUMNS


def _is_iterated(route: Route, traits: Traits) -> bool:
    """Large members go faster one by one. They do so if that adds no launch, or where only the time counts."""
    job, options, (m, n) = route.job, route.options, route.shape
    if not (job.stack and job.name not in _BATCHED_ENTRIES and _may_fuse(route, traits) and _may_iterate(route)):
        return False
    if options.sketch != "auto" or options.workspace_limit is not None or _goes_all_at_once(route, traits):
        return False
    if traits.single_over_double > 2:
        is_large = m * n * n > _THROTTLED_WORK
    else:
        is_large = m * n > _LONE_ENTRIES if job.stack == 1 else job.name == "drop-in" and m * n > _FILLING_ENTRIES
    return not is_large or _is_squarish(m, n)


def _on_a_gpu(route: Route, traits: Traits, recomputes: bool | None) -> Route:
    from ..cuda import choice
    from ..cuda.runtime.layout import lowest_precision

    job, options, method = route.job, route.options, route.method
    fused, is_iterated = None, _is_iterated(route, traits)
    if is_iterated:
        fused = choice.Fused(stacks=True, iteration=choice.for_iteration(traits, min(route.shape), job.dtype))
    elif _may_fuse(route, traits) and method == "householder":
        fused = choice.Fused(stacks=True) if _goes_all_at_once(route, traits) else None
    elif _may_fuse(route, traits) and method != "tsqr":
        limit, (m, n) = options.workspace_limit, route.shape
        is_too_large = limit is not None and limit < m * n * job.dtype.itemsize
        if recomputes is None and (options.mode == "r" or job.rhs or is_too_large):  # X could not repay being stored
            recomputes = True
        fused = choice.for_sweeps(traits, n, job.dtype, recomputes)
        if job.may_be_unchecked and job.all_rows is None and _may_iterate(route):
            fused = fused._replace(iteration=choice.for_iteration(traits, n, job.dtype))
    # An FFT needs buffers the size of A. But ranks must agree on their sketch, whatever their kernels, and a plan
    # with a limit may yet have to take the vendor route.
    is_lean = fused is not None and method == "auto" and job.all_rows is None and not options.workspace_limit
    sketch, lowest = "sparse" if is_lean else "srtt", lowest_precision(route.whole[0])
    sketches = SketchPolicy(options, route.whole, job.dtype, sketch, lowest).possible(method)
    route = route._replace(is_iterated=is_iterated)
    return route._replace(fused=fused, sketch=sketch, lowest_precision=lowest, sketches=tuple(sketches))


def has_many_rhs(n: int, count: int) -> bool:
    """Factored with A all at once, their own triangle would be most of the work."""
    return count > max(n, LEAST_GROUP)


def _sides(route: Route) -> str:
    job = route.job
    if not has_many_rhs(job.shape[1], job.rhs):
        return "together"
    is_dear_to_read = job.place in ("store", "chunks") and route.backend != "cuda" and job.shape[1] > 0
    return "projected" if is_dear_to_read or job.name == "RunningQR" else "groups"


def _is_direct(route: Route) -> bool:
    job, (m, n) = route.job, route.job.shape
    if job.all_rows is not None or route.backend == "dask":
        return False
    is_default = route.options.method == "auto"
    if job.name == "lstsq":
        is_tiny = is_default and route.backend == "cpu" and 0 < m * (n + job.rhs) <= _DIRECT_ENTRIES
        is_wide = is_default and n > max(m, LEAST_GROUP) and route.sides != "projected"
        return m <= SHORT_ROWS and (is_tiny or is_wide or route.sides == "groups")
    if not (is_default and route.backend == "cpu" and job.place == "memory" and m * n):
        return False
    if job.name == "svd":
        return m * n <= _DIRECT_SVD_ENTRIES and (job.stack or 1) * m * n <= _DIRECT_ENTRIES
    if job.name == "pivoted_qr":  # with so few rows, R would be most of the work, and pivoting it as much again
        return m < 2 * n or (job.stack is None and m * n <= _DIRECT_SVD_ENTRIES)
    return job.name in ("qr", "Plan") and job.stack is None and (route.is_small or route.is_iterated)


def _is_transposed(route: Route) -> bool:
    job, (m, n) = route.job, route.job.shape
    is_suited = job.name == "svd" or (job.name == "lstsq" and job.stack is None and job.rhs > 0 and not job.has_ridge)
    is_wide = n >= 2 * m and m * n > _DIRECT_ENTRIES
    return is_suited and is_wide and _is_default_on_a_cpu(route)


def _may_batch(route: Route) -> bool:
    """As far as the job decides it."""
    job, (m, n) = route.job, route.job.shape
    if job.stack is None or job.name not in _BATCHED_ENTRIES:
        return job.stack is not None
    is_unsuited = has_many_rhs(n, job.rhs) or (m < n and (job.name == "pivoted_qr" or job.has_ridge))
    return job.stack >= _LEAST_BATCH and m * n > 0 and not is_unsuited


def _is_batched(route: Route) -> bool:
    if route.backend == "cuda":
        return route.fused is not None and route.fused.stacks
    most = _BATCHED_ENTRIES.get(route.job.name)
    is_in_cache = most is None or route.shape[0] * route.shape[1] <= most
    is_outdone = most is None and route.is_iterated
    return route.method == "householder" and _may_batch(route) and is_in_cache and not is_outdone
