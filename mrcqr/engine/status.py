"""`status=`: the accuracy check of an unchecked call, in an int32 of the caller's."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..backend import Operand, Transport
from ..errors import AccuracyError, InputError, InputTypeError
from ..inputs.inspection import on_gpu
from ..result import Result
from .engine import Engine


class Status:
    """Make it once all other arguments have been accepted, as a GPU clears the array at once."""

    _on_host: Any = None

    def __init__(
        self, engine: Engine, arrays: Transport, status: Any, check: bool, others: tuple[Operand | None, ...]
    ) -> None:
        if status is None:
            return
        if check:
            raise InputError("status holds the accuracy check of an unchecked call; pass check=False, or drop it")
        if engine.comm is not None and on_gpu(status):
            raise InputError("across MPI ranks the accuracy check is on the host; drop status, and call verify()")
        operand = arrays.writable(status, "status")
        if operand.dtype != np.int32 or operand.shape not in ((), (1,)):
            raise InputTypeError(f"status is {operand.dtype} of shape {operand.shape}; it must be one int32")
        if any(type(x) is type(operand) and arrays.overlap(operand, x) for x in others):
            raise InputError("status overlaps an input or a result; give it an array of its own")
        if engine.gpu is not None and on_gpu(status):
            engine.gpu.report_to(operand)
        else:
            self._on_host = status

    def finish(self, result: Result) -> None:
        if self._on_host is not None:
            self._on_host[...] = 1
            with suppress(AccuracyError):
                result.verify()
                self._on_host[...] = 0
