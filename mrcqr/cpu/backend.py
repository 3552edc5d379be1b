"""`Backend` on the CPU."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from ..backend import Array, Audit, Draw, DType, Gram, Summation, Tall
from ..dense import HostSteps, wide
from ..errors import InputError
from .arrays import HostArrays, file_map
from .blas_threads import THREADED_WORK, UNTHREADED_ENTRIES, SingleThreadedBlas
from .householder import Blocks, Whole
from .multisketch import Multisketch
from .panels import Panels
from .sparse_sign import SparseSign
from .srtt import Srtt
from .sweeps import Sweeps

_SKETCHES: dict[str, type[SparseSign | Srtt | Multisketch]] = {
    "sparse": SparseSign,
    "srtt": Srtt,
    "multisketch": Multisketch,
}


class CpuBackend(HostSteps):
    default_sketch = "sparse"
    lowest_precision = "single"  # "half" is no faster here

    def __init__(self, shape: tuple[int, int], dtype: DType, threaded: bool = True) -> None:
        self.shape, self.dtype = shape, dtype
        self._threaded = threaded
        self._sketches: dict[Draw, SparseSign | Srtt | Multisketch] = {}
        self._release()

    def _release(self) -> None:
        self._parts: Sequence[Array] = ()
        self._q: Array | None = None
        self._sweeps: Sweeps | None = None
        self._reflected: Whole | Blocks | None = None
        self._exits: ExitStack | None = None
        self._workers = 0

    @cached_property
    def _geometry(self) -> Panels:
        return Panels(self.shape, self.dtype)

    @property
    def workspace_bytes(self) -> int:
        return self._geometry.scratch_bytes + sum(sketch.nbytes for sketch in self._sketches.values())

    @property
    def needs_blocks(self) -> bool:
        """A file may not fit in memory, and LAPACK counts rows in 32 bits."""
        streamed = file_map(self._parts[0]) is not None or self.shape[0] >= 2**31
        return streamed and Blocks.count(*self.shape) > 1

    def session(self, like: object, stream: object) -> HostArrays:
        if stream is not None:
            raise InputError("stream= is for CUDA, and this work is on the CPU; drop it or use device='cuda'")
        return HostArrays(self.dtype)

    def bind(self, parts: Sequence[Array], q: Array | None, check: bool) -> CpuBackend:
        if self._parts:  # the last call was cut off, by an interrupt or a fork
            self._release()
        self._parts, self._q = parts, q
        return self

    def __enter__(self) -> None:
        if self.dtype.kind == "c":  # multiplying a complex Inf by a sign gives NaN, and a warning
            self._cleanup().enter_context(np.errstate(all="ignore"))

    def __exit__(self, *_: object) -> None:
        if self._exits is not None:
            self._exits.close()
        self._release()

    def _cleanup(self) -> ExitStack:
        self._exits = self._exits or ExitStack()
        return self._exits

    def close(self) -> None:
        self._sketches.clear()
        self.__dict__.pop("_geometry", None)

    def _take_threads(self) -> None:
        """From here to the end of the call, BLAS runs on one thread and the sweeps on the others."""
        if not self._workers:
            self._workers = self._cleanup().enter_context(SingleThreadedBlas())

    def _panels(self) -> Panels:
        self._take_threads()
        self._geometry.workers = self._workers if self._threaded else 1
        return self._geometry

    def _q_is_scratch(self) -> bool:
        """Computing twice is cheaper than writing a file twice."""
        q = self._q
        return (
            q is not None
            and q.dtype == self.dtype
            and not np.may_share_memory(q, self._parts[0])
            and file_map(q) is None
        )

    def _sweeper(self) -> Sweeps:
        if self._sweeps is None:
            self._sweeps = Sweeps(self._panels(), self._parts, self._q, self._q_is_scratch())
        return self._sweeps

    def prepare(self, draw: Draw) -> None:
        if self.shape[0] and draw not in self._sketches:
            self._sketches[draw] = _SKETCHES[draw.kind](draw, self._geometry)

    def sketch(self, x: Tall[Array], draw: Draw) -> Array:
        if not self.shape[0]:
            return np.zeros((draw.rows, self.shape[1]), wide(self.dtype))
        self._panels()
        self.prepare(draw)
        return self._sketches[draw](self._parts, x)

    def gram(self, x: Tall[Array], summation: Summation = "plain") -> Gram[Array]:
        if not self.shape[0]:
            return Gram(np.zeros((self.shape[1], self.shape[1]), wide(self.dtype)), None)
        return self._sweeper().gram(x, summation)

    def multiply(self, x: Tall[Array], factor: Array | None, triangular: bool) -> None:
        self._sweeper().multiply(x, factor, triangular)

    def reflect(self, x: Tall[Array], blocked: bool) -> Array:
        if blocked and Blocks.count(*self.shape) > 1:
            self._reflected = Blocks(self._parts, x, self._panels())
        else:
            m, n = self.shape
            if n > 1 and m * n > UNTHREADED_ENTRIES and (m * n * min(m, n) < THREADED_WORK or not self._threaded):
                self._take_threads()
            self._reflected = Whole(self._parts, x, self.shape, self.dtype)
        return self._reflected.r

    def audit(self, r: Array, rotation: Array | None) -> Audit[Array] | None:
        assert self._reflected is not None
        if rotation is None and isinstance(self._reflected, Whole):
            return None
        self._sweeper().forget()
        return self._reflected.audit(r, rotation, self._q if self._q_is_scratch() else None).finish()

    def expand(self, rotation: Array | None) -> None:
        assert self._reflected is not None and self._q is not None
        self._reflected.expand(rotation, self._q)

    def magnitudes(self) -> Array:
        return self._sweeper().magnitudes()

    def sample(self, rows: int) -> Array | None:
        self._take_threads()
        step = max(self.shape[0] // rows, 1) | 1  # odd, to stay out of step with the commonest periods
        return np.concatenate([part[::step] for part in self._parts], axis=1)
