"""The checks on `out`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..backend import Array, DType, Operand, Transport
from ..errors import InputError, InputTypeError

SEQUENCES = (tuple, list)  # what `out` may be; a union would be built anew in every call
_NAMES = {"q": "out[0] (Q)", "r": "out[1] (R)", "c": "out[2] (C)"}


def overlaps_itself(operand: Operand) -> bool:
    reach = operand.dtype.itemsize
    for stride, length in sorted((abs(s), n) for s, n in zip(operand.strides, operand.shape, strict=True) if n > 1):
        if stride < reach:
            return 0 not in operand.shape
        reach += stride * (length - 1)
    return False


def take_outputs(
    arrays: Transport, out: object, shapes: Mapping[str, tuple[int, ...]], dtype: DType, inputs: Mapping[str, Operand]
) -> list[Operand | None]:
    """The caller's buffers for the results with these names and shapes. None stands for one that is to be allocated.

    Nothing may overlap, except that the first result may be the first input.
    """
    if not isinstance(out, SEQUENCES) or len(out) != len(shapes):
        form = f"{'pair' if len(shapes) == 2 else 'triple'} ({', '.join(shapes)})"
        raise InputTypeError(f"out must be a {form}, with None for any result that is to be allocated")
    taken: list[Operand | None] = []
    others = {**inputs}
    for position, result in enumerate(shapes):
        if (array := out[position]) is not None:
            array = _output(arrays, array, _NAMES[result], shapes[result], dtype)
            for other in others:
                if arrays.overlap(array, others[other]):
                    may_be = position == 0 and other == next(iter(inputs))
                    _require_in_place(arrays, _NAMES[result], array, other, others[other], may_be)
            others[result] = array
        taken.append(array)
    return taken


def _require_in_place(
    arrays: Transport, name: str, result: Operand, other_name: str, other: Operand, may_be: bool
) -> None:
    if not (may_be and arrays.same(result, other)):
        fix = f" without being {other_name}; pass that to work in place, or" if may_be else "; pass"
        raise InputError(f"{name} overlaps {other_name}{fix} an array of its own")


def _output(arrays: Transport, array: object, name: str, shape: tuple[int, ...], dtype: DType) -> Operand:
    operand = arrays.writable(array, name)
    if operand.shape != shape:
        raise InputError(f"{name} has shape {operand.shape}; it must have shape {shape}")
    if operand.dtype != dtype:
        raise InputTypeError(f"{name} has dtype {operand.dtype}; it must have dtype {dtype}")
    return operand


def host_output(array: object, name: str) -> Array:
    if not isinstance(array, np.ndarray) or isinstance(array, np.ma.MaskedArray):
        raise InputTypeError(f"{name} is a {type(array).__name__}; with input on the host it must be a NumPy array")
    require_writable(array, array.flags.writeable, name)
    return array


def require_writable(operand: Operand, writable: bool, name: str) -> None:
    if not writable:
        raise InputError(f"{name} is read-only; pass a writable array or leave it out")
    if not (isinstance(operand, np.ndarray) and operand.flags.forc) and overlaps_itself(operand):
        raise InputError(f"{name} has entries that overlap in memory, as a broadcast view does; pass a plain array")
