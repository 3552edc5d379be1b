"""Before a process first relies on a set of fused kernels, they must get the host's answers on small matrices.

The sweeps are held to one multiprocessor, so that a few thousand rows take each block round its loop over tiles.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, DType, Gram, Perturbation, Tall
from ..base.dense import Reflectors, condition_number, wide
from ..base.exact import exact_inner
from ..base.host_steps import HostSteps
from ..base.interrupts import Finally
from ..errors import BackendError, OutOfMemoryError
from ..methods.limits import GUARANTEE, NORM_RATIO_LIMIT, epsilon, keeps_guarantee, safe_size
from ..methods.run import Run
from ..methods.sample import sample_weight, sampled_rows
from ..methods.sketch_policy import SketchPolicy
from ..options import Options
from .choice import Fused
from .interop.device_array import DeviceArray
from .interop.library import Library
from .kernel_trials.entries import of_a_graph
from .kernel_trials.findings import ESTIMATES, Finding, Findings, of_the_accuracy, require_right
from .kernel_trials.rig import Rig
from .kernels.launch import Launcher
from .kernels.module import Module
from .kernels.variants import TILE_ROWS, TensorVariant
from .products import CudaArrays
from .runtime.cache import Device
from .runtime.session import WAITS
from .runtime.workspace import Blueprint, Workspace
from .sweeper import DeviceSweeper
from .vendor import driver

_ROWS = 33 * TILE_ROWS + 45  # more tiles than a warp has lanes to add up their blocks' sums, and a ragged one
_CHUNK_AND_MORE = 301  # rows
_FACTORS = (
    8 * GUARANTEE
)  # in eps, between two answers that each keep the accuracy guarantee, on a well-conditioned matrix

_Key = tuple[str, DType, Fused | None]
_passed: set[_Key] = set()
_runs_graphs: dict[str, bool] = {}
_given_up: dict[_Key, tuple[type[BackendError], str]] = {}


def is_settled(blueprint: Blueprint, device: Device) -> bool:
    """Whether `require_passed` has nothing to run."""
    key = (device.context.name, blueprint.dtype, blueprint.fused)
    return blueprint.fused is None or key in _passed or key in _given_up


def require_passed(blueprint: Blueprint, device: Device, library: Library, stream: int) -> None:
    """Raises `BackendError` for a kernel that does not compile, load or launch, and `WrongResult`."""
    fused, dtype = blueprint.fused, blueprint.dtype
    key = (device.context.name, dtype, fused)
    if key in _given_up:
        kind, cause = _given_up[key]
        raise kind(cause)
    if fused is None or key in _passed:
        return
    m, n = blueprint.shape
    iterated = Fused(stacks=True, iteration=fused.iteration)
    if fused.iteration and not fused.stacks:  # each half has a trial of its own, which other plans share
        for half in (fused._replace(iteration=None), iterated):
            require_passed(blueprint._replace(fused=half), device, library, stream)
        _passed.add(key)
        return

    def run(trial: Callable[[DeviceSweeper, CudaArrays], Findings], small: Blueprint) -> None:
        work = Workspace(device, small, library, stream, small.specs)
        with (
            Finally(partial(device.context.release_in, work.close)),
            CudaArrays(device.context, lambda *_: work, None, stream, WAITS, library) as arrays,
        ):
            sweeper = DeviceSweeper()
            sweeper.use(work)
            require_right(trial(sweeper, arrays), dtype)

    if fused.iteration:
        k = min(m, n)
        for shape, has_q in (
            ((max(k, _CHUNK_AND_MORE), k), True),
            ((_CHUNK_AND_MORE, min(k, 5)), False),
            ((3, 5), True),
        ):
            small = Blueprint(shape, shape, dtype, "householder", [], None, fused, 1, has_q=has_q, members=3)
            run(partial(_of_an_iterated_stack, has_q), small)
    elif fused.stacks:
        shape = (min(m, 40), min(n, 9))
        run(_of_a_stack, Blueprint(shape, shape, dtype, "householder", [], None, fused))
    else:
        shape = (_ROWS, _columns_on_trial(n, fused, dtype))
        small = Blueprint(shape, shape, dtype, "auto", [_policy(shape, dtype).sample], None, fused)
        run(_of_long_loops, small._replace(multiprocessors=1))
        run(_of_many_blocks, small)
    _passed.add(key)


def _columns_on_trial(n: int, fused: Fused, dtype: DType) -> int:
    """A wide matrix is cut by whole diagonal blocks of its solve, and so uses the same kernels."""
    assert fused.solver is not None
    width = fused.solver.columns(dtype)
    return n if fused.gram or fused.cholesky or n <= width else width + (n % width or width)


def may_use_graphs(device: Device, dtype: DType) -> bool:
    """Whether a graph of our own runs its kernels, and in their order. Otherwise they are launched one by one."""
    name = device.context.name
    if name not in _runs_graphs:
        kernels = Launcher(lambda kernel: Module(kernel, dtype), device.function, device.context.traits)
        try:
            with driver.sparing_captures():
                require_right(of_a_graph(Rig(kernels, device.scratch, dtype, row_major=False)), dtype)
        except (BackendError, OutOfMemoryError):
            _runs_graphs[name] = False
    return _runs_graphs.setdefault(name, True)


def give_up(blueprint: Blueprint, device: str, error: BackendError) -> None:
    """Warns the first time. These kernels are not tried again."""
    key = (device, blueprint.dtype, blueprint.fused)
    if key not in _given_up:
        _given_up[key] = type(error), str(error)
        warnings.warn(
            f"mrcqr's own kernels failed on {device} ({blueprint.dtype}, {blueprint.shape[1]} columns), so the slower "
            f"vendor route is used; kernels='vendor' skips them. Please report this, with the output of `mrcqr check`. "
            f"The cause: {error}",
            RuntimeWarning,
            stacklevel=2,
        )


def _policy(shape: tuple[int, int], dtype: DType) -> SketchPolicy:
    return SketchPolicy(Options(), shape, dtype, "sparse", "double")


def _noise(shape: tuple[int, ...], dtype: DType) -> Array:
    real, imaginary = np.random.default_rng(0).uniform(-1, 1, (2, *shape))
    return np.asarray(real + 1j * imaginary if dtype.kind == "c" else real, dtype)


def _host_qr(a: Array) -> tuple[Array, Array]:
    factors = Reflectors(np.array(a, wide(a.dtype), order="F"))
    return factors.q(), factors.r


def _of_many_blocks(sweeper: DeviceSweeper, arrays: CudaArrays) -> Findings:
    """A tile to a block, on a plain column-major matrix."""
    a = np.asfortranarray(_noise(sweeper.shape, sweeper.dtype))
    yield from _of_a_pass(sweeper, arrays, [arrays.upload(a)], Tall(), a, row_major_q=True)
    if sweeper.work.fused.cholesky:
        yield from _of_twice_the_precision(sweeper, arrays, a)


def _of_twice_the_precision(sweeper: DeviceSweeper, arrays: CudaArrays, a: Array) -> Findings:
    """The first two columns are so alike that a Gram matrix in the working precision could hardly tell them apart."""
    policy, eps = _policy(sweeper.shape, sweeper.dtype), epsilon(sweeper.dtype)
    a[:, 1:2] = a[:, :1] + 4 * math.sqrt(eps) * a[:, 1:2]
    q = arrays.empty(sweeper.shape, row_major=False)
    with sweeper.bind([arrays.upload(a)], q):
        sample = sweeper.sketch(Tall(), policy.sample)
        true = _host_qr(sweeper.steps.fetch(sample))[1].diagonal()
        found = sweeper.steps.fetch(sweeper.steps.quick_triangle(sample)).diagonal()
        yield Finding("the diagonal of the sample's R", found / true, np.ones(len(true)), GUARANTEE * math.sqrt(eps))
        if in_double := sweeper.pass_in_double():
            (host_q, host_r), (r, _, is_written) = _host_qr(a), in_double
            yield Finding("the decision in double precision", np.array(1 + is_written), np.array(2), 0)
            yield Finding("R in double precision", sweeper.steps.fetch(r), host_r)
            yield Finding("Q in double precision", arrays.download(q), host_q)


def _of_long_loops(sweeper: DeviceSweeper, arrays: CudaArrays) -> Findings:
    """Several tiles to a block, with all that a sweep can do to a row as it loads it."""
    m, n = sweeper.shape
    dtype = sweeper.dtype
    a, rng = _noise((m, n), dtype), np.random.default_rng(1)
    parts = [arrays.upload(a)]
    if n > 1:  # a right-hand side, in the other layout and where there is one a narrower type
        narrower = np.dtype({"d": "f", "D": "F", "f": "e"}.get(dtype.char, dtype.char))
        rhs = np.asfortranarray(a[:, n // 2 :], narrower)
        a[:, n // 2 :] = rhs
        parts = [arrays.upload(np.ascontiguousarray(a[:, : n // 2])), arrays.upload(rhs, narrower)]
    roots, scales = rng.uniform(0.5, 2, m), 2.0 ** rng.integers(-3, 0, n)
    weights = arrays.upload(roots, roots.dtype)
    rows = np.array([0, m // 3, m // 2, m - 1])
    perturbation = Perturbation(rows, rng.integers(0, n, len(rows)), rng.uniform(1, 2, len(rows)))
    x = Tall[Any](scales, perturbation)
    weighted = [arrays.weighted(part, weights) for part in parts]
    yield from _of_a_pass(sweeper, arrays, weighted, x, a * roots[:, None] * scales, row_major_q=False)
    if sweeper.work.fused.gram:
        yield from _of_the_sums(sweeper, arrays)


def _of_a_pass(
    sweeper: DeviceSweeper, arrays: CudaArrays, parts: list[DeviceArray], x: Tall[Any], loaded: Array, row_major_q: bool
) -> Findings:
    """Every step of a call. `loaded` is X without its perturbation."""
    policy, close = _policy(sweeper.shape, sweeper.dtype), _FACTORS * epsilon(sweeper.dtype)
    sample = loaded[sampled_rows(policy.sample)] * sample_weight(policy.sample)
    if x.perturbation is not None:
        loaded[x.perturbation.rows, x.perturbation.columns] += x.perturbation.values
    host_q, host_r = _host_qr(loaded)
    q = arrays.empty(sweeper.shape, row_major_q)
    with sweeper.bind(parts, q):
        for triangle in [sweeper.steps.triangle] * sweeper.work.fused.reflects + [sweeper.steps.quick_triangle]:
            rs = triangle(sweeper.sketch(Tall(x.scales), policy.sample))
            yield Finding("the sample's R", sweeper.steps.fetch(rs), _host_qr(sample)[1], close)
        last = Run(sweeper, sweeper.steps, policy).cholesky_pass(x.solved(rs))
        r2, seen = sweeper.steps.fetch(last.r2), last.accuracy()
        yield Finding("R", sweeper.steps.fetch(last.r), host_r, close)

        yield from of_the_accuracy(seen, HostSteps(sweeper.dtype).judge(r2, host_r)(), close)

        sweeper.multiply(last.x, None)
        yield Finding("the solve", arrays.download(q), host_q @ r2, close)
        is_written = False
        if row_major_q and sweeper.judges_on_device:
            before = arrays.download(q)
            for factor in (2 * NORM_RATIO_LIMIT * r2, r2):  # a pass that must be refused, and then the true one
                gram = Gram(sweeper.steps.send(factor.conj().T @ factor), None)
                found = sweeper.conclude_and_multiply(last.x, gram, exact=False)
                assert found is not None
                _, _, accuracy, is_written = found
                is_kept = keeps_guarantee(accuracy(), sweeper.dtype, preconditioned=True)
                yield Finding("the decision", np.array(1 + is_written), np.array(1 + is_kept), 0)
                if not is_written:
                    yield Finding("a refused Q", arrays.download(q), before, 0)
        if not is_written:  # a triangle may pass for a full factor
            sweeper.multiply(last.x, sweeper.steps.invert(last.r2), row_major_q)
        yield Finding("Q", arrays.download(q), host_q, close)


def _of_the_sums(sweeper: DeviceSweeper, arrays: CudaArrays) -> Findings:
    """Heavy rows, then rows so light that a running sum would drop them all."""
    n, eps = sweeper.shape[1], epsilon(sweeper.dtype)
    gram = sweeper.work.fused.gram
    first_chains = TILE_ROWS
    if isinstance(gram, TensorVariant):
        first_chains = sweeper.work.layout.gram_blocks * max(gram.teams * gram.chain, gram.tile_rows("solve_gram"))
    for heavy_rows in (first_chains, 1):
        a = np.full(sweeper.shape, math.sqrt(0.4 * eps), sweeper.dtype)
        a[:heavy_rows] = 1
        true = exact_inner(a[:, :1], a[:, :1]).rounded()
        with sweeper.bind([arrays.upload(a)], None):
            measured = sweeper.gram(Tall(), "measured")
            assert measured.sum_error is not None
            found, sum_error = sweeper.steps.fetch(measured.matrix), sweeper.steps.fetch(measured.sum_error)
        if heavy_rows == first_chains:  # only the sums across chains can lose them, and those are exact
            yield Finding("the Gram matrix", found[np.triu_indices(n)], true, eps)
        # A short sum does lose some, which the band must show.
        yield Finding(
            "the exact band", np.append(found.diagonal(), found.diagonal(1) + sum_error[1, :-1]), true, 2 * eps
        )


def _of_a_stack(sweeper: DeviceSweeper, arrays: CudaArrays) -> Findings:
    m, n = sweeper.shape
    k, close = min(m, n), _FACTORS * epsilon(sweeper.dtype)
    a = _noise((3, m, n), sweeper.dtype)
    a += 8 * np.eye(m, n)  # well conditioned, even if square
    q, r = arrays.empty((3, m, k)), arrays.empty((3, k, n))
    sweeper.factor_batched(arrays.upload(a), q, r)
    host_q, host_r = map(np.array, zip(*map(_host_qr, a), strict=True))
    yield Finding("Q", arrays.download(q), host_q, close)
    yield Finding("R", arrays.download(r), host_r, close)
    condition = sweeper.work.download(sweeper.work.at["record"], (1,), np.dtype(float))
    yield Finding("the condition number", condition, np.array(max(map(condition_number, host_r))), ESTIMATES)
    a[1, -1, -1] = np.nan
    is_found = sweeper.factor_batched(arrays.upload(a), q, r) == 1
    yield Finding("the scan for NaN", np.array(float(is_found)), np.ones(1), 0)


def _of_an_iterated_stack(has_q: bool, sweeper: DeviceSweeper, arrays: CudaArrays) -> Findings:
    """The first member takes one pass, the second is singular and has a tiny column, and the last holds NaN."""
    (m, n), dtype = sweeper.shape, sweeper.dtype
    k, scales = min(m, n), np.ones(n)
    a = _noise((3, m, n), dtype)
    a[0] += 8 * n * np.eye(m, n)
    a[1, :, n // 2], a[1, :, -1], a[2, -1, -1] = a[1, :, 0], 0, np.nan
    scales[0] = 1 / safe_size(dtype)
    q, r = arrays.empty((3, m, k)) if has_q else None, arrays.empty((3, k, n))
    read = sweeper.factor_batched(
        arrays.upload(a * np.array([np.ones(n), scales, np.ones(n)])[:, None]), q, r, check=False
    )
    assert callable(read)
    found = np.array(arrays.download(r)[:2], wide(dtype))
    found[1] /= scales
    yield Finding("R^H R", found.conj().mT @ found, np.asarray(a[:2], wide(dtype)).conj().mT @ a[:2])
    if q is not None:
        bases = np.asarray(arrays.download(q)[:2], wide(dtype))
        yield Finding("Q R", bases @ found, a[:2])
        yield Finding("Q^H Q", bases.conj().mT @ bases, np.eye(k))
    words = sweeper.work.download(sweeper.work.at["record"], (2,), np.dtype(float))
    yield Finding("the scan for NaN", words[1], np.ones(1), 0)
    sweeper.factor_batched(arrays.upload(a[[0, 0, 0]] * np.arange(1, n + 1)), q, r, check=False)
    condition = sweeper.work.download(sweeper.work.at["record"], (1,), np.dtype(float))
    yield Finding("the condition number", condition, np.linalg.cond(a[0] * np.arange(1, n + 1)), ESTIMATES)
