"""How a kernel finds the members of a stack."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...base.strided import Matrix
from ..interop.device_array import DeviceArray
from ..kernels.launch import NOTHING

_MOST_AXES = 4


class Axes(NamedTuple):
    """As in stack.cuh. Steps are in entries, and a length of 0 stands for whatever is left."""

    lengths: tuple[int, ...] = (0,) * (_MOST_AXES - 1)
    steps: tuple[int, ...] = (0,) * _MOST_AXES

    @staticmethod
    def even(step: int) -> Axes:
        return Axes(steps=(step, *Axes().steps[1:]))

    @staticmethod
    def of(array: DeviceArray, count: int) -> Axes:
        """The array's first `count`, merged where they can be."""
        *inner, (_, outer) = _merged(array, count) or [(1, 0)]
        lengths, steps = [length for length, _ in inner], [*(step for _, step in inner), outer]
        padding = [0] * (_MOST_AXES - len(steps))
        return Axes((*lengths, *padding), (*steps, *padding))


def _merged(array: DeviceArray, count: int) -> list[tuple[int, int]]:
    """Lengths and steps, from the last axis on."""
    axes: list[tuple[int, int]] = []
    for length, stride in reversed(list(zip(array.shape[:count], array.strides, strict=False))):
        step = stride // array.dtype.itemsize
        if axes and math.prod(axes[-1]) == step:
            axes[-1] = (axes[-1][0] * length, axes[-1][1])
        elif length > 1:
            axes.append((length, step))
    return axes


def are_regular(*arrays: DeviceArray | None, axes: int) -> bool:
    """Whether a kernel can find the members along so many leading axes. Only many scattered ones prevent it."""
    return axes <= _MOST_AXES or all(array is None or len(_merged(array, axes)) <= _MOST_AXES for array in arrays)


class Stack(NamedTuple):
    """As in stack.cuh."""

    first: Matrix = NOTHING
    axes: Axes = Axes()
    of_weights: Axes = Axes()

    @staticmethod
    def of(array: DeviceArray | None) -> Stack:
        return Stack() if array is None else Stack(array.matrix, Axes.of(array, len(array.shape) - 2))

    def columns(self, start: int, stop: int) -> Stack:
        return self._replace(first=self.first.column_block(start, stop))

    def transposed(self) -> Stack:
        x = self.first._replace(row_major=not self.first.row_major)
        return self._replace(
            first=x._replace(rows=x.columns, columns=x.rows, row_step=x.column_step, column_step=x.row_step)
        )


NO_STACK = Stack()
