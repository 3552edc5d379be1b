"""`RunningQR`.

Rows wait in a buffer until there are enough to factor. Their triangles merge up a tree of sixteen to a node, in double
precision: a row then meets a handful of factorizations, where adding each block to one R would make it meet them all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from ..backend import Array
from ..base.dense import equilibrate, largest_entry, wide
from ..base.interrupts import guarded
from ..base.refusals import ColumnNames
from ..engine.call import Call, on_the_host
from ..errors import InputError, InputTypeError
from ..inputs.inspection import host_array, on_gpu, working_dtype
from ..methods.limits import safe_size
from ..options import Method, require_count, require_memory
from .arguments import as_columns
from .lstsq.many_rhs import block_rows, of_a_block, of_rows
from .lstsq.result import LstsqResult, require_rule, results, rule_for
from .lstsq.ridge import roots_of, solve_with_ridge
from .lstsq.solve import solve

_FAN_IN = 16
_NAMES = ("rows", "b")
_Levels = tuple[tuple[Array, ...], ...]


class _State(NamedTuple):
    """Replaced in one assignment, so that an update happens whole or not at all."""

    rows: int = 0
    rhs_shape: tuple[int, ...] | None = None  # b's shape after its rows, if there is a b
    buffer: Array | None = None  # once the first block has come
    waiting: int = 0  # rows of the buffer
    levels: _Levels = ()
    noise: float = 0.0


class RunningQR:
    """R, and least squares, for rows that arrive in blocks and are seen once. Its memory does not grow with them.

    It starts with no rows, and pickles.

    Parameters
    ----------
    n
        The number of columns.
    dtype
        The type of the results. The work is in double precision.

    Raises
    ------
    InputError
        For a wrong `n` or `dtype`.

    Examples
    --------
    >>> import mrcqr, numpy as np
    >>> running = mrcqr.RunningQR(2)
    >>> for t in np.split(np.linspace(0, 1, 1000), 10):
    ...     _ = running.update(np.vander(t, 2), 3 * t + 1)
    >>> running.R.shape, running.lstsq()[0].round(6)
    ((2, 2), array([3., 1.]))
    """

    def __init__(self, n: int, dtype: DTypeLike = "float64") -> None:
        self._n, self._dtype = require_count("n", n, 1), working_dtype(dtype, "RunningQR")
        require_memory(5 * self._n**2 * wide(self._dtype).itemsize, f"n={n}", "n is the number of columns, not of rows")
        self._state = _State()

    @property
    def count(self) -> int:
        """The number of rows seen so far."""
        return self._state.rows

    @guarded
    def update(self, rows: Any, b: Any = None) -> Self:
        """Take in a block (m, n) of any kind that `qr` takes, or one row (n,), and its right-hand sides.

        `b` has shape (m,) or (m, k), and must come with every block or with none. A block that raises `InputError`
        changes nothing. Returns this object.
        """
        with Call("RunningQR", {}) as call:
            parts, m, rhs_shape = self._parts(call, rows, b)
            state = self._started(rhs_shape)
            assert state.buffer is not None
            is_small = 2 * m <= len(state.buffer) and all(isinstance(part, np.ndarray) for part in parts)
            if is_small and self._keep_waiting(state, parts):
                return self
            triangle, noise = self._triangle(call, parts, (m, state.buffer.shape[1]))
        state = state._replace(rows=state.rows + m, noise=max(state.noise, noise))
        self._state = self._checked(state._replace(levels=self._with_triangles(state.levels, [[triangle]])))
        return self

    @guarded
    def merge(self, other: RunningQR) -> Self:
        """Take in all the rows that `other` has seen, and leave it as it is. Returns this object."""
        if not isinstance(other, RunningQR):
            raise InputTypeError(f"other is a {type(other).__name__}; pass a RunningQR, or give rows to update()")
        if (other._n, other._dtype) != (self._n, self._dtype):
            raise InputError(f"{other!r} cannot be merged into {self!r}; make both with the same n and dtype")
        theirs = other._state
        if theirs.buffer is not None:
            state = self._started(theirs.rhs_shape)
            levels = self._with_triangles(state.levels, theirs.levels)
            state = state._replace(rows=state.rows + theirs.rows, levels=levels, noise=max(state.noise, theirs.noise))
            self._state = self._checked(self._with_rows(state, theirs.buffer[: theirs.waiting].copy()))
        return self

    @property
    @guarded
    def R(self) -> Array:
        """R for all rows so far, as `qr(rows, mode="r")` gives it, in a new NumPy array of min(count, n) rows."""
        return self._whole(self._state)[0][: self._n, : self._n].astype(self._dtype)

    @guarded
    def lstsq(self, rcond: float | None = None, *, ridge: Any = None, scale: bool | None = None) -> LstsqResult:
        """The fit of all rows so far, with the arguments and the result of `mrcqr.lstsq`. More rows may follow."""
        require_rule(rcond, scale)
        state, n, dtype = self._state, self._n, self._dtype
        if state.rhs_shape is None:
            raise InputError("no right-hand side has been given; pass one with every block: update(rows, b)")
        r, noise = self._whole(state)
        roots, rest = roots_of(ridge, n), (rule_for(rcond, scale, dtype, state.rows, n), dtype, wide(dtype), noise)
        fit = solve(r, n, *rest) if roots is None else solve_with_ridge(r, roots, *rest)
        assert fit is not None
        return results(on_the_host(dtype), [fit], dtype, (state.rows, n), state.rhs_shape, scale, roots is not None)

    def __repr__(self) -> str:
        return f"RunningQR({self._n}, dtype='{self._dtype}')"

    def __getstate__(self) -> dict[str, Any]:
        """Arrays and numbers alone."""
        rows, rhs_shape, buffer, waiting, levels, noise = self._state
        pending = None if buffer is None else buffer[:waiting].copy()
        fields = {"count": rows, "sides": rhs_shape, "waiting": pending, "levels": levels, "noise": noise}
        return {"n": self._n, "dtype": self._dtype.name, **fields}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._n = fields["n"]
        self._dtype = np.dtype(fields["dtype"])
        self._state = _State()
        if fields["waiting"] is not None:
            state = self._started(fields["sides"])
            state = state._replace(rows=fields["count"], levels=fields["levels"], noise=fields["noise"])
            self._state = self._with_rows(state, fields["waiting"])

    def _parts(self, call: Call, rows: Any, b: Any) -> tuple[list[Any], int, tuple[int, ...] | None]:
        """The arrays, how many rows they have, and b's shape after its rows."""
        parts, shapes = [], []
        for name, given in zip(_NAMES, [rows] if b is None else [rows, b], strict=False):
            array, shape, dtype = call.describe(given, name)
            if dtype.kind == "c" and self._dtype.kind != "c":
                raise InputTypeError(f"{name} is complex; make the RunningQR with dtype='complex128'")
            parts.append(array)
            shapes.append(shape)
        if shapes[0] == (self._n,):
            parts = [_as_one_row(part) for part in parts]
            shapes = [(1, *shape) for shape in shapes]
        shape, b_shape = shapes[0], shapes[-1]
        if shape[1:] != (self._n,):
            raise InputError(f"rows has shape {shape}; it must have shape (m, {self._n}), or ({self._n},) for one row")
        if b_shape[:1] != shape[:1] or len(b_shape) > 2:
            raise InputError(f"b has shape {b_shape}; it must have shape ({shape[0]},) or ({shape[0]}, k)")
        return parts, shape[0], None if b is None else b_shape[1:]

    def _started(self, rhs_shape: tuple[int, ...] | None) -> _State:
        """The first block decides whether there are right-hand sides, and how many."""
        state = self._state
        if state.buffer is None:
            count = 0 if rhs_shape is None else math.prod(rhs_shape)
            return _State(0, rhs_shape, np.empty((block_rows(self._n, count), self._n + count), wide(self._dtype)))
        if rhs_shape != state.rhs_shape:
            now, before = _in_words(rhs_shape), _in_words(state.rhs_shape)
            raise InputError(f"these rows come with {now} and the earlier ones with {before}; make them agree")
        return state

    def _keep_waiting(self, state: _State, parts: Sequence[Array]) -> bool:
        """False, with nothing changed, if the rows are too large to wait unchecked, or not finite."""
        rows, rhs_shape, buffer, start, levels, noise = state
        assert buffer is not None
        m = len(parts[0])
        fits = start + m <= len(buffer)
        block = buffer[start : start + m] if fits else np.empty_like(buffer[:m])
        block[:, : self._n] = parts[0]
        if rhs_shape is not None:
            block[:, self._n :] = as_columns(parts[1])
        if not largest_entry(block) < safe_size(self._dtype):
            return False
        if not fits:  # the waiting rows leave the state before they are overwritten
            self._state = state = self._with_triangle(state, buffer[:start])
            _, _, _, start, levels, noise = state
            buffer[:m] = block
        self._state = _State(rows + m, rhs_shape, buffer, start + m, levels, noise)
        return True

    def _with_rows(self, state: _State, block: Array) -> _State:
        """Only the buffer's unused rows are written, so the old state stays valid."""
        buffer, start = state.buffer, state.waiting
        assert buffer is not None
        if start + len(block) <= len(buffer):
            buffer[start : start + len(block)] = block
            return state._replace(waiting=start + len(block))
        return self._with_triangle(state, np.vstack([buffer[:start], block]))

    def _with_triangle(self, state: _State, rows: Array) -> _State:
        """Of rows that include all the waiting ones."""
        triangle, noise = self._triangle_in_memory(rows)
        levels = self._with_triangles(state.levels, [[triangle]])
        return state._replace(waiting=0, levels=levels, noise=max(state.noise, noise))

    def _with_triangles(self, levels: _Levels, more: Sequence[Sequence[Array]]) -> _Levels:
        """Level by level, as in adding two numbers: a full one is merged, and carried to the next."""
        merged: list[tuple[Array, ...]] = []
        carried: tuple[Array, ...] = ()
        for ours, theirs in zip_longest(levels, more, fillvalue=()):
            level = (*ours, *theirs, *carried)
            is_full = len(level) >= _FAN_IN
            carried = (self._merged(level),) if is_full else ()
            merged.append(() if is_full else level)
        return (*merged, carried) if carried else tuple(merged)

    def _triangle(self, call: Call, parts: Sequence[Any], shape: tuple[int, int]) -> tuple[Array, float]:
        """The R of these blocks of columns, or with many right-hand sides its `Projection`; and its noise."""
        n, dtype = self._n, wide(self._dtype)
        call.names = names = ColumnNames("rows", n)
        route = call.find_route(parts[0], (shape[0], n), dtype, "r", rhs=shape[1] - n)
        if route.sides == "together":
            operands = [as_columns(call.arrays.read(part, name)) for part, name in zip(parts, _NAMES, strict=False)]
            r, noise = call.engine.triangle(operands)
            return np.array(r, dtype), noise
        a, b = (parts[0][:, :n], parts[0][:, n:]) if len(parts) == 1 else parts
        options: Any = {"device": route.options.device, "method": route.options.method}
        if route.backend == "cuda":
            projection = of_a_block(a, b, dtype, names, options)
        else:
            projection = of_rows([host_array(a, "rows"), host_array(b, "b")], dtype, names, options)
        return projection.r, projection.noise

    def _triangle_in_memory(self, rows: Array, method: Method = "auto") -> tuple[Array, float]:
        with Call("RunningQR", {"method": method}) as call:
            return self._triangle(call, [rows], rows.shape)

    def _merged(self, triangles: Sequence[Array]) -> Array:
        """Their sums are short, so Householder QR serves; and it needs no perturbation."""
        return self._triangle_in_memory(np.vstack(triangles), "householder")[0]

    def _whole(self, state: _State) -> tuple[Array, float]:
        if state.buffer is None:
            return np.zeros((0, self._n)), 0.0
        last, noise = self._triangle_in_memory(state.buffer[: state.waiting])
        others = [triangle for level in state.levels for triangle in level]
        r = self._merged([*others, last]) if others else last
        return r, max(state.noise, noise)

    def _checked(self, state: _State) -> _State:
        """Rows that passed one by one may together have a norm that overflows. Waiting ones are too small to matter."""
        triangles = [triangle for level in state.levels for triangle in level]
        if max(map(largest_entry, triangles), default=0) >= safe_size(self._dtype):
            _, norms = equilibrate(np.vstack(triangles))
            too_long = np.flatnonzero(~(norms < np.finfo(self._dtype).max / 2))
            if too_long.size:
                raise InputError(f"with these rows, column {too_long[0]} of R overflows {self._dtype}; scale it down")
        return state


def _as_one_row(part: Any) -> Any:
    """A lazy vector is read first, as it has rows but no axis to add."""
    return part[None] if isinstance(part, np.ndarray) or on_gpu(part) else part[:][None]


def _in_words(rhs_shape: tuple[int, ...] | None) -> str:
    if rhs_shape is None:
        return "no b"
    return f"b of shape (m, {rhs_shape[0]})" if rhs_shape else "b of shape (m,)"
