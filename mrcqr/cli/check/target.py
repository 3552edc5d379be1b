"""One device and one set of its kernels."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...backend import Array
from ...cpu.runtime.compiled import NAMES, usable_widths
from ..libraries import ArrayLibrary, library_for

_VECTOR_BITS = {name: bits for bits, name in NAMES.items()}


class Target(NamedTuple):
    device: str
    kernels: str

    @staticmethod
    def all_on(device: str) -> list[Target]:
        """The usual one first."""
        on_cpu = [NAMES[bits] for bits in usable_widths()]
        return [Target(device, kernels) for kernels in (on_cpu if device == "cpu" else ("fused", "vendor"))]

    @property
    def on_gpu(self) -> bool:
        return self.device != "cpu"

    @property
    def library(self) -> ArrayLibrary:
        return library_for(self.device)

    @contextmanager
    def chosen(self) -> Iterator[None]:
        """For a worker, whose environment is its own."""
        if self.on_gpu:
            os.environ["MRCQR_KERNELS"] = self.kernels
        else:
            os.environ["MRCQR_SIMD"] = str(_VECTOR_BITS[self.kernels])
        with self.library.current():
            yield

    def put(self, array: Array) -> Any:
        return self.library.put(array)

    def get(self, array: Any) -> Array:
        return self.library.get(array)
