"""What a factorization returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

from .base.interrupts import guarded
from .errors import AccuracyError


@dataclass
class Report:
    """What ran.

    Attributes
    ----------
    method
        The method that gave the result, or in an unchecked call the one that was tried first.
    sketch
        The kind of sketch that led to the result, or None if there was no sketch.
    precision
        The precision of that sketch, if it was an SRTT.
    passes
        The number of Cholesky-QR passes, including those that failed.
    rank
        The numerical rank, which `pivoted_qr` sets. For a stack it is an array.
    kernels
        "vendor" or "fused" on a GPU, and None on the CPU.
    condition
        An estimate of the input's condition number.

    Examples
    --------
    >>> import mrcqr
    >>> report = mrcqr.qr([[1.0, 0.0], [0.0, 4.0], [0.0, 0.0]]).report
    >>> report.method, report.condition
    ('householder', 4.0)
    """

    method: str
    sketch: str | None
    precision: str | None
    passes: int
    _estimate: Callable[[], float] = field(repr=False, compare=False)
    rank: Any = None
    kernels: str | None = None

    @cached_property
    @guarded
    def condition(self) -> float:
        """An estimate of A's 2-norm condition number. After `check=False`, reading it waits for the call."""
        return self._estimate()

    def __getstate__(self) -> dict[str, Any]:
        """Numbers alone. With `condition` in the instance, `_estimate` is never called."""
        names = ("method", "sketch", "precision", "passes", "rank", "kernels", "condition")
        return {name: getattr(self, name) for name in names}


class Result:
    """What `qr` and `Plan.factor` return. It unpacks as `q, r`, and pickles.

    Attributes
    ----------
    Q : array or None
        The orthonormal factor, as the input's kind of array. It is None with mode="r".
    R : array
        The upper triangular factor, as the same kind of array.
    report
        A `Report` of what ran.

    Examples
    --------
    >>> import mrcqr
    >>> q, r = result = mrcqr.qr([[3.0], [4.0]])
    >>> result.R
    array([[5.]])
    """

    __slots__ = ("Q", "R", "_verify", "report")

    def __init__(self, q: Any, r: Any, report: Report, verify: Callable[[], None] | None = None) -> None:
        self.Q = q
        self.R = r
        self.report = report
        self._verify = verify

    @guarded
    def verify(self) -> Self:
        """Wait for a `check=False` call, or for the latest replay of a captured call.

        Returns this result, or raises `AccuracyError` if Q is not to be trusted. On a GPU it also waits for a plan's
        checked call, and the plan then drops that call's arrays.
        """
        if self._verify is not None:
            self._verify()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Arrays and numbers alone. An unchecked call is waited for, and its accuracy check goes along."""
        refusal = None
        try:
            self.verify()
        except AccuracyError as error:
            refusal = str(error)
        names = [name for kind in type(self).__mro__ for name in vars(kind).get("__slots__", ()) if name != "_verify"]
        return {"refusal": refusal, **{name: getattr(self, name) for name in names}}

    def __setstate__(self, state: dict[str, Any] | tuple[None, dict[str, Any]]) -> None:
        fields = dict(state[1] if isinstance(state, tuple) else state)  # the first format held the bare slots
        refusal = fields.pop("refusal", None)
        self._verify = None if refusal is None else partial(_refuse, refusal)
        for name, value in fields.items():
            setattr(self, name, value)

    def _items(self) -> tuple[Any, ...]:
        return self.Q, self.R

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items())

    def __len__(self) -> int:
        return len(self._items())

    def __getitem__(self, index: int | slice) -> Any:
        return self._items()[index]

    def __repr__(self) -> str:
        shapes = [None if item is None else tuple(item.shape) for item in self]
        return f"{type(self).__name__}(shapes={shapes}, report={self.report})"


def _refuse(message: str) -> None:
    raise AccuracyError(message)
