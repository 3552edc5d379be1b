"""The ways in which libraries name a stream."""

from __future__ import annotations

from typing import Any

from ...errors import InputError, InputTypeError

LEGACY = 0  # also known as 1


def stream_address(stream: Any) -> int:
    if isinstance(stream, int) and not isinstance(stream, bool):
        address = stream
    elif (protocol := getattr(stream, "__cuda_stream__", None)) is not None:
        address = (protocol() if callable(protocol) else protocol)[1]
    elif hasattr(stream, "cuda_stream"):  # PyTorch before 2.10
        address = stream.cuda_stream
    elif hasattr(stream, "getPtr"):  # cuda.bindings
        address = int(stream)
    else:
        raise InputTypeError(
            f"stream is a {type(stream).__name__}; pass a CuPy, PyTorch or cuda.core stream, or a handle as an integer"
        )
    if address < 0:
        raise InputError(f"{address} is not a stream handle; 0 is the default stream")
    return LEGACY if address == 1 else int(address)
