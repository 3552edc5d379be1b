"""What a solver may ask of the processes that hold the rows. This is for one, and distributed/ranks.py for more."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..backend import Arrays, Operand, T


class Shards:
    comm: Any = None
    index = 0  # of this process

    def require_same(self, facts: Mapping[str, object]) -> None:
        """Name what every process must agree on. A difference is an error in all of them."""

    def add_up(self, compute: Callable[[], T]) -> T:
        """The sum of what each process computes from its rows."""
        return compute()

    def once(self, compute: Callable[[], T]) -> T:
        """A small computation on the host, of which every process gets the same bits."""
        return compute()

    def with_total(
        self, arrays: Arrays, compute: Callable[[], Operand], job: Callable[[Operand, Operand], T]
    ) -> tuple[T, Operand]:
        """`add_up` and `once` for a matrix that stays on its device: job(the sum, an array of its shape to write).

        Returns the job's result and that array.
        """
        total = compute()
        # Under Dask the sum is a NumPy array, and `empty` would give a lazy one with A's rows.
        out = np.empty(total.shape, total.dtype) if isinstance(total, np.ndarray) else arrays.empty(total.shape)
        return job(total, out), out


ALONE = Shards()
