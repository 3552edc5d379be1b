"""What the solvers share on their way in."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..backend import Arrays, DType
from ..distributed.agreement import together
from ..engine import Engine
from ..errors import InputError
from ..interrupts import Finally
from ..operands import describe, require_matrix
from ..options import Keywords, follow_device, parse_options


class Described(NamedTuple):
    array: Any
    shape: tuple[int, int]
    dtype: DType


def matrix_argument(array: Any, name: str, options: Keywords) -> Described:
    """Also points `options` at the array's device."""
    array, shape, dtype, device = describe(array, name)
    require_matrix(shape, name, stacks=False)
    follow_device(options, device)
    return Described(array, (shape[0], shape[1]), dtype)


def require_tolerance(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number or None, not {value!r}")


@contextmanager
def planned(
    shape: tuple[int, int], dtype: DType, options: Keywords, comm: Any = None, judges_rank: bool = False
) -> Iterator[Engine]:
    with together(comm):
        if "mode" in options:
            raise InputError("mode is an option of qr and Plan alone; drop it")
        parsed = parse_options(shape[1], **options)._replace(judges_rank=judges_rank)
    engine = Engine(shape, dtype, parsed, comm)
    with Finally(engine.close):
        yield engine


@contextmanager
def session(engine: Engine, like: object) -> Iterator[Arrays]:
    with engine.collective(), engine.turn(), engine.backend.session(like, None) as arrays:
        yield arrays


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which arguments the factored matrix came from."""
    try:
        yield
    except InputError as error:
        if "the matrix holds" not in str(error):
            raise
        raise InputError(str(error).replace("the matrix holds", f"{name} holds")) from None
