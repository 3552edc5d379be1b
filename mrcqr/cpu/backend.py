"""`Backend` on the CPU."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..backend import Array, Audit, Backend, DType, Gram, SketchSpec, Summation, Tall
from ..base.dense import wide
from ..inputs.streamed import Streamed
from .householder import Blocks, Whole, fits_the_cache
from .products import HostArrays
from .runtime.blas_threads import SingleThreadedBlas, allowed_threads, is_slowed_by_threads, qr_starts_threads
from .runtime.compiled import CompiledKernels, kernels_for
from .sketches.multisketch import Multisketch
from .sketches.row_sample import RowSample
from .sketches.sparse_sign import SparseSign
from .sketches.srtt import Srtt
from .small_steps import CompiledSteps, CpuSteps
from .sweeps.panels import Panels
from .sweeps.scan import magnitudes
from .sweeps.sweeper import Sweeper, repays_keeping
from .transport import file_map

Sketch = RowSample | SparseSign | Srtt | Multisketch
_SKETCHES: dict[str, type[Sketch]] = {"rows": RowSample, "sparse": SparseSign, "srtt": Srtt, "multisketch": Multisketch}
_LOADED_ENTRIES = 2**19  # no more than a block of a streamed matrix holds anyway
_KEPT_ENTRIES = 2**23  # of a copy of A, in a plan


class CpuBackend(Backend[Array]):
    """It is its own `bind` bracket, which saves an object in each call."""

    steps: CpuSteps
    _parts: Sequence[Array] = ()
    _q: Array | None = None
    _sweeps: Sweeper | None = None
    _reflected: Whole | Blocks | None = None
    _kept: Array | None = None
    _threads: SingleThreadedBlas | None = None
    _allowed = 0  # threads, once this call has asked

    def __init__(self, shape: tuple[int, int], dtype: DType, threaded: bool = True, is_shard: bool = False) -> None:
        self.shape, self.dtype = shape, dtype
        self._threaded, self._is_shard = threaded, is_shard
        self._sketches: dict[SketchSpec, Sketch] = {}
        kernels = kernels_for(dtype, shape[1])
        self._real_kernels = kernels if dtype.kind == "f" else None
        self.steps = CpuSteps(dtype) if kernels is None or not shape[1] else CompiledSteps(dtype, kernels)

    @cached_property
    def _geometry(self) -> Panels:
        return Panels(self.shape, self.dtype, self._threaded)

    @property
    def workspace_bytes(self) -> int:
        copy = 0 if self._kept is None else self._kept.nbytes
        return copy + self._geometry.scratch_bytes + sum(sketch.nbytes for sketch in self._sketches.values())

    @property
    def needs_blocks(self) -> bool:
        """A file may not fit in memory, and LAPACK counts rows in 32 bits."""
        m, n = self.shape
        a = self._parts[0]
        is_large = m >= 2**31 or file_map(a) is not None or (isinstance(a, Streamed) and m * n > _LOADED_ENTRIES)
        return m >= 2048 and is_large and Blocks.count(m, n) > 1

    def session(self, like: object, stream: object) -> HostArrays:
        return HostArrays(self.dtype)

    def bind(self, parts: Sequence[Array], q: Array | None, check: bool = True, q_is_new: bool = False) -> CpuBackend:
        self._parts, self._q, self._check, self._q_is_new = parts, q, check, q_is_new
        self._may_write = q_is_new or not check  # otherwise only once A is known to be finite
        self._sweeps = self._reflected = self._threads = None  # the last call may have been cut off
        self._allowed = 0
        self._sampled = self.steps.is_between_sweeps = False
        return self

    def __enter__(self) -> None:
        self._quiet = np.errstate(all="ignore")  # NaN and overflow are for the accuracy check to find
        self._quiet.__enter__()

    def __exit__(self, *_: object) -> None:
        if self._threads is not None:
            self._threads.give_back()
        self._quiet.__exit__(None, None, None)
        self._parts = ()
        self._q = self._sweeps = self._reflected = None
        self.steps.is_between_sweeps = False

    def close(self) -> None:
        self._sketches.clear()
        self._kept = None
        self.__dict__.pop("_geometry", None)

    def _take_threads(self) -> int:
        """From here to the end of the call, BLAS runs on one thread and the sweeps on the others."""
        if self._threads is None:
            self._threads = SingleThreadedBlas()
            self._workers = self._threads.__enter__()
        return self._workers

    def _panels(self, calls_blas: bool = False) -> Panels:
        panels = self._geometry
        if calls_blas or panels.kernels is None:
            workers = self._take_threads()
        else:
            workers = self._allowed or self._wake_threads(panels, panels.kernels)
        panels.workers = workers if self._threaded else 1
        return panels

    def _wake_threads(self, panels: Panels, kernels: CompiledKernels) -> int:
        """Before a call's first compiled sweep. Returns how many there are."""
        self._allowed = allowed_threads() if panels.compiled_stripes > 1 else 1
        self.steps.is_between_sweeps = True
        if self._allowed > 1 and self._threaded:
            kernels.wake_team(min(self._allowed, panels.compiled_stripes))
        return self._allowed

    def _q_is_scratch(self) -> bool:
        """Computing twice is cheaper than writing a file twice."""
        q = self._q
        if q is None or q.dtype != self.dtype:
            return False
        if isinstance(self._parts[0], Streamed):  # which may be reading from the caller's own Q
            return self._q_is_new
        return not np.may_share_memory(q, self._parts[0]) and file_map(q) is None

    def _sweeper(self) -> Sweeper:
        if self._sweeps is None:
            panels = self._panels()
            self._sweeps = Sweeper(panels, self._parts, self._q, repays_keeping(panels) and self._q_is_scratch())
            if self._is_shard:  # a scan would not see the other ranks' rows, for which the call may yet be refused
                self._sweeps.may_write = False
        self._sweeps.may_write = self._may_write or self._sweeps.may_write
        return self._sweeps

    def prepare(self, specs: Sequence[SketchSpec], like: object) -> None:
        if specs and self.shape[0] and specs[0] not in self._sketches:
            self._sketches[specs[0]] = _SKETCHES[specs[0].kind](specs[0], self._geometry)

    def sketch(self, x: Tall[Array], spec: SketchSpec) -> Array:
        if not self.shape[0]:
            return np.zeros((spec.rows, self.shape[1]), wide(self.dtype))
        self._panels(calls_blas=spec.kind not in ("rows", "sparse"))
        self.prepare((spec,), None)
        self._may_write = self._may_write or spec.kind != "rows"  # a sketch of all rows shows what must be refused
        self._sampled = spec.kind == "rows" and self._check
        return self._sketches[spec](self._parts, x)

    def gram(self, x: Tall[Array], summation: Summation = "plain") -> Gram[Array]:
        if not self.shape[0]:
            return Gram(np.zeros((self.shape[1], self.shape[1]), wide(self.dtype)), None)
        gram = self._sweeper().gram(x, summation, self._sampled and bool(x.solves))
        self._sampled = False
        if summation == "plain":  # for a preconditioner, which is not finite unless A is
            self._may_write = True
        return gram

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool = True) -> None:
        self._sweeper().multiply(x, factor, triangular)

    def reflect(self, x: Tall[Array], blocked: bool = False) -> Array:
        m, n = self.shape
        if blocked and Blocks.count(m, n) > 1:
            self._reflected = Blocks(self._parts, x, self._panels(calls_blas=True))
        elif self._real_kernels is not None and fits_the_cache(m, n):
            self._reflected = Whole(self._parts, x, self.shape, self.dtype, self._real_kernels)
        else:
            if self._is_slowed_by_blas_threads():
                self._take_threads()
            self._reflected = Whole(self._parts, x, self.shape, self.dtype, work=self._room_for_lapack())
        return self._reflected.r

    def _room_for_lapack(self) -> Array | None:
        """Q itself if it can serve, or else a kept array: a new one's page faults cost as much as factoring it."""
        q = self._q
        fits = q is not None and q.shape == self.shape and q.flags.f_contiguous
        if fits and (self._q_is_new or not self._check) and self._q_is_scratch():
            if self._sweeps is not None:
                self._sweeps.forget()
            return np.asarray(q)
        if self._kept is None and math.prod(self.shape) <= _KEPT_ENTRIES:
            self._kept = np.empty(self.shape, self.dtype, order="F")
        return self._kept

    def _is_slowed_by_blas_threads(self) -> bool:
        """For LAPACK's QR of the whole matrix."""
        m, n = self.shape
        if not qr_starts_threads(m, n, self.dtype):
            return False
        return is_slowed_by_threads(m, n, self.dtype) or not self._threaded or allowed_threads() == 1

    def audit(self, r: Array, rotation: Array | None) -> Audit[Array] | None:
        assert self._reflected is not None
        if rotation is None and not isinstance(self._reflected, Blocks):
            return None
        self._sweeper().forget()
        return self._reflected.audit(r, rotation, self._q if self._q_is_scratch() else None).finish()

    def expand(self, rotation: Array | None) -> None:
        assert self._reflected is not None and self._q is not None
        self._reflected.expand(rotation, self._q)

    def magnitudes(self) -> Array:
        return magnitudes(self._panels(), self._parts)
