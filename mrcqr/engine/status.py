"""`status=`: whether an unchecked call was accurate, in an int32 of the caller's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..backend import Operand, Transport
from ..errors import AccuracyError, InputError, InputTypeError
from ..inputs.inspection import on_gpu
from .engine import Engine


class Status:
    verify: Callable[[], None] | None = None  # the result's
    _on_host: Any = None

    def __init__(
        self, engine: Engine, arrays: Transport, status: Any, check: bool, others: Sequence[Operand | None]
    ) -> None:
        if check:
            raise InputError("status says whether an unchecked call was accurate; pass check=False, or drop it")
        if engine.ranks is not None and on_gpu(status):
            raise InputError("across ranks the accuracy check runs on the host; drop status, and call verify()")
        operand = arrays.writable(status, "status")
        if operand.dtype != np.int32 or operand.shape not in ((), (1,)):
            raise InputTypeError(f"status is {operand.dtype} of shape {operand.shape}; it must be one int32")
        if any(type(x) is type(operand) and arrays.overlap(operand, x) for x in others):
            raise InputError("status overlaps an input or a result; give it an array of its own")
        if engine.gpu is not None and on_gpu(status):
            engine.gpu.report_to(operand)
        else:
            self._on_host = status

    def finish(self) -> None:
        """After the session. A GPU has written its own array in stream order."""
        if self._on_host is not None:
            self._on_host[...] = 1
            with suppress(AccuracyError):
                if self.verify is not None:
                    self.verify()
                self._on_host[...] = 0
