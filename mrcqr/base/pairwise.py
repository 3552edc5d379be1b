"""Adding many terms so that each takes part in few additions."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

Term = TypeVar("Term", bound=Any)


class PairwiseSum(Generic[Term]):
    """Adds terms in a fixed tree, so that the error grows with the logarithm of their number."""

    def __init__(self) -> None:
        self._levels: list[Term] = []
        self._count = 0

    def add(self, term: Term) -> None:
        """Takes ownership of `term`."""
        self._count += 1
        with np.errstate(all="ignore"):
            carries = (self._count & -self._count).bit_length() - 1  # the count's trailing zeros
            for _ in range(carries):
                term += self._levels.pop()
        self._levels.append(term)

    def total(self) -> Term:
        with np.errstate(all="ignore"):
            total: Term = reduce(add, reversed(self._levels))
        return total
