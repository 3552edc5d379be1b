"""Block Gram-Schmidt, repeated until a round cancels nothing. It repairs bcgs_pip.py and bcgs_inner.py.

A round that removes V c leaves the overlap (I - V^H V) c. So it is the last only if that is rounding error, for which
the flaw |I - V^H V| is estimated from a few random combinations of V's columns. The first update makes them on its way.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, Arrays, Operand
from ...base.dense import cholesky_factor, column_maxima, equilibrate, multiply_triangles, powers_of_two, wide
from ...base.refusals import ColumnNames
from ...engine.call import Call
from ...errors import AccuracyError, InputError
from ...inputs.inspection import is_row_major
from ...methods.limits import GUARANTEE, epsilon
from ..operators import Operator

_MOST_ROUNDS = 6
_MOST_WEIGHTED_ROUNDS = 60  # a shifted round gains half the digits, and weights may span the whole range
_SETTLED = 0.25  # a round that removes less than this share of what it leaves cannot amplify the basis's errors
_LEFT_OVER = 16  # in eps: the overlap that a flawed basis may be estimated to leave
_MOST_ROUNDING = 0.01  # in a product of unit vectors; beyond it, M is singular to working precision
_PROBES = 4
_FILL = 4  # in eps: the weight of the random directions that replace those lost in the span
_NOT_DEFINITE = "inner is not Hermitian positive definite to working precision; pass one that is"
_NOT_ORTHOGONAL = "the block cannot be made orthogonal to the basis; check that the basis is orthonormal"


class Orthogonalized(NamedTuple):
    q: Operand
    r: Array
    c: Array
    inner_q: Operand | None = None  # M q, in the inner product of M


class _Rounds:
    count = 0  # of the rounds so far
    _metric: Operator | None = None

    def __init__(self, call: Call, arrays: Arrays) -> None:
        self._call, self._engine, self._arrays = call, call.engine, arrays
        self._once, self._seed = call.shards.once, call.route.options.seed
        self._eps = epsilon(call.engine.dtype)

    def run(self, block: Operand, basis: Operand) -> Orthogonalized:
        k, n = basis.shape[1], block.shape[1]
        c = np.zeros((k, n), wide(self._engine.dtype))
        if n:
            return self._rounds(block, basis, c)
        return Orthogonalized(self._arrays.copy(block), np.eye(0), c, self._metric and self._arrays.copy(block))

    def complete(self, block: Operand, basis: Operand) -> Orthogonalized:
        """The same for a block with more columns than there is room for: q spans all that is left, and r is wide."""
        shape = (block.shape[0], self._engine.shape[0] - basis.shape[1])
        with self._call.nested(shape) as narrower:
            rounds = rounds_for(narrower, self._metric, self._arrays)
            q, _, _, inner_q = rounds.run(self._random(shape, _MOST_WEIGHTED_ROUNDS), basis)
        self.count = rounds.count
        r, c = (self._inner(left, block, self._metric) for left in (q, basis))
        self._call.names.refuse_nonfinite(column_maxima(np.vstack([r, c])))
        return Orthogonalized(q, r, c, inner_q)

    def _rounds(self, block: Operand, basis: Operand, c: Array) -> Orthogonalized:
        raise NotImplementedError

    def _inner(self, left: Operand, right: Operand, metric: Operator | None = None) -> Array:
        def local() -> Array:
            product = self._arrays.inner(left, right if metric is None else metric.apply(right))
            return product.astype(wide(product.dtype), copy=False)

        return self._call.shards.add_up(local)

    def _with_room(self, block: Operand, basis: Operand) -> Operand:
        """A copy of the block, followed by the columns that `_first_update` fills."""
        return self._arrays.copy(block, min(basis.shape[1], _PROBES))

    def _first_update(self, both: Operand, basis: Operand, overlap: Array, metric: Operator | None = None) -> float:
        """Subtract basis overlap from the block. Returns what a last round may remove, as a share of what it leaves."""
        k, n = overlap.shape
        rng = np.random.default_rng([self._seed, k])
        probes = np.eye(k) if k <= _PROBES else rng.choice([-1.0, 1.0], (k, _PROBES)) / math.sqrt(_PROBES)
        self._arrays.accumulate(both, basis, np.hstack([-overlap, probes]))
        images = both[:, n:] if metric is None else self._arrays.copy(both[:, n:])
        with np.errstate(all="ignore"):
            flaw = float(np.linalg.norm(self._inner(images, images, metric) - probes.T @ probes))
        if not math.isfinite(flaw):
            raise AccuracyError(_NOT_ORTHOGONAL)
        return _LEFT_OVER * self._eps / max(flaw, _LEFT_OVER * self._eps / _SETTLED)

    def _random(self, shape: tuple[int, ...], round_: int) -> Operand:
        rng = np.random.default_rng([self._seed, self._call.shards.index, round_])
        return self._arrays.upload(rng.standard_normal(shape))

    def _refuse_nonfinite(self, basis: Operand, overlap: Array) -> None:
        """A bad column of the basis spoils a row of the overlap, and through it every column of the block."""
        if not np.isfinite(overlap).all():
            ColumnNames("basis").refuse_nonfinite(self._inner(basis, basis).diagonal())


class Euclidean(_Rounds):
    def _normalize(self, source: Operand, q: Operand) -> Array:
        r, _ = self._engine.triangle([source], q)
        return r

    def _rounds(self, block: Operand, basis: Operand, c: Array) -> Orthogonalized:
        arrays, n = self._arrays, block.shape[1]
        q = arrays.empty(block.shape, is_row_major(block))
        if not len(c):
            return Orthogonalized(q, self._normalize(block, q), c)
        both, r = self._with_room(block, basis), np.eye(n)
        rest = both[:, :n]
        for round_ in range(_MOST_ROUNDS):
            self.count += 1
            overlap = self._inner(basis, rest)
            self._refuse_nonfinite(basis, overlap)
            if round_:
                arrays.accumulate(rest, basis, -overlap)
            else:
                settled = self._first_update(both, basis, overlap)
            step = self._normalize(rest, q)
            removed, left = self._once(partial(_shares, overlap, step))
            if round_ and left < GUARANTEE * self._eps:
                # Even the rounding errors lay in the span. `rest` had unit columns, so this moves it by a few eps.
                self._normalize(self._random(block.shape, round_), q)
                arrays.accumulate(rest, q, _FILL * self._eps * np.eye(n))
                step = self._normalize(rest, q)
            c, r = self._once(partial(_combine, c, r, overlap, step))
            if removed <= settled * left and left >= GUARANTEE * self._eps:
                return Orthogonalized(q, r, c)
            # The first `rest` is a view of `both`, which cannot be handed over as q.
            spare = rest if round_ else arrays.empty(block.shape, is_row_major(block))
            rest, q = q, spare
        raise AccuracyError(_NOT_ORTHOGONAL)


class Weighted(_Rounds):
    """In the inner product x^H M y throughout, by shifted Cholesky factors and substitution.

    These treat each row by itself. A Euclidean QR would spread the light rows' rounding errors over the heavy ones.
    """

    def __init__(self, call: Call, arrays: Arrays, metric: Operator) -> None:
        super().__init__(call, arrays)
        self._metric: Operator = metric

    def _product(self, left: Operand, right: Operand) -> Array:
        return self._inner(left, right, self._metric)

    def _rounds(self, block: Operand, basis: Operand, c: Array) -> Orthogonalized:
        arrays = self._arrays
        q = arrays.copy(block)
        scales, r = self._rescale(q), np.eye(block.shape[1])
        share, last_removed = _SETTLED, math.inf
        for round_ in range(_MOST_WEIGHTED_ROUNDS):
            self.count += 1
            overlap = self._product(basis, q) if len(c) else c
            self._refuse_nonfinite(basis, overlap)
            if round_ or not len(c):
                arrays.accumulate(q, basis, -overlap)
            else:
                both = self._with_room(q, basis)
                share = self._first_update(both, basis, overlap, self._metric)
                q = arrays.copy(both[:, : block.shape[1]])
            inner_q = self._metric.apply(q)
            gram = self._inner(q, inner_q)
            step, weak, removed = self._once(partial(_weighted_step, gram, overlap, self._eps))
            # A nearly orthonormal basis shrinks the overlap at each round, until it is down to the rounding of M x.
            is_rounding = (
                last_removed / 2 < removed < _MOST_ROUNDING and share > _LEFT_OVER * self._eps / _MOST_ROUNDING
            )
            settled, last_removed = self._once(partial(bool, removed <= share or is_rounding)), removed
            if settled:
                inner_q = arrays.copy(inner_q)  # which may be the caller's, or q itself
                self._refuse_asymmetry(q, gram)
                arrays.substitute(inner_q, step)
            arrays.substitute(q, step)
            vanished = gram.diagonal().real == 0
            c, r = self._once(partial(_combine, c, r, overlap, np.where(vanished[:, None], 0, step)))
            if settled:
                return Orthogonalized(q, *self._scaled_back(r, c, scales), inner_q)
            # Columns that stay weak hold nothing but rounding errors that lie in the span, and r gives them no weight.
            if vanished.any() or (round_ and weak.any()):
                weights = np.select([vanished, weak], [1, _FILL * self._eps])
                self._fill(q, weights, round_)
        raise AccuracyError(
            _NOT_ORTHOGONAL if len(c) else "inner is singular to working precision; pass a definite one"
        )

    def _rescale(self, q: Operand) -> Array:
        """Bring the columns near 1, so that their squares are in range. Returns what each was divided by."""
        sizes = self._engine.examine(q, lambda run: run.sweeps.magnitudes()).astype(float)
        self._call.names.refuse_nonfinite(sizes)
        scales: Array = 1 / powers_of_two(sizes, np.finfo(self._engine.dtype).maxexp - 4)
        self._arrays.substitute(q, np.diag(scales))
        return scales

    def _scaled_back(self, r: Array, c: Array, scales: Array) -> tuple[Array, Array]:
        """A light M may take a column of ordinary size below the type's range."""
        sizes, dtype = column_maxima(np.vstack([c, r])), self._engine.dtype
        is_lost = (sizes > 0) & (GUARANTEE * sizes < np.minimum(1, np.finfo(dtype).tiny / scales))
        if is_lost.any():
            raise InputError(f"column {is_lost.argmax()} of R underflows {dtype}; scale the block or inner up")
        return r * scales, c * scales

    def _refuse_asymmetry(self, q: Operand, gram: Array) -> None:
        """An ill-conditioned M shows some by rounding alone. That comes out differently for a third of q."""
        if self._once(lambda: asymmetry(gram) > math.sqrt(self._eps)):
            third = self._arrays.copy(q)
            self._arrays.substitute(third, 3 * np.eye(len(gram)))
            rounding = _largest_share(9 * self._product(third, third) - gram, gram)
            if self._once(lambda: asymmetry(gram) > GUARANTEE * rounding):
                raise InputError(_NOT_DEFINITE)

    def _fill(self, q: Operand, weights: Array, round_: int) -> None:
        fill = self._random(q.shape, round_)
        norms = np.sqrt(np.abs(self._product(fill, fill).diagonal()))
        if not norms.all():
            raise InputError(_NOT_DEFINITE)
        self._arrays.accumulate(q, fill, np.diag(weights / norms))


def rounds_for(call: Call, metric: Operator | None, arrays: Arrays) -> _Rounds:
    """`arrays` makes the operands. A nested call's own would not outlast it."""
    return Euclidean(call, arrays) if metric is None else Weighted(call, arrays, metric)


def _shares(overlap: Array, step: Array) -> tuple[float, float]:
    """For columns of unit norm: the norm of what a round removed, and the least singular value of what it left."""
    unit = equilibrate(np.vstack([overlap, step]))[0]
    removed = np.linalg.norm(unit[: len(overlap)], 2) if len(overlap) else 0
    return float(removed), float(np.linalg.norm(unit[len(overlap) :], -2))


def _combine(c: Array, r: Array, overlap: Array, step: Array) -> tuple[Array, Array]:
    return c + overlap @ r, multiply_triangles(step, r)


def _largest_share(errors: Array, gram: Array) -> float:
    """As they would be for unit columns."""
    squares = gram.diagonal().real
    norms = np.sqrt(np.where(squares > 0, squares, 1))
    return float(np.abs(errors / norms / norms[:, None]).max())


def asymmetry(gram: Array) -> float:
    return _largest_share(gram - gram.conj().T, gram)


def _weighted_step(gram: Array, overlap: Array, eps: float) -> tuple[Array, Array, float]:
    """The factor to divide by, the columns of which next to nothing was left, and what was removed over what was left.

    The last is infinite where the factor is too ill conditioned to be the final one.
    """
    squares = gram.diagonal().real
    if not np.isfinite(gram).all():
        raise InputError("inner gives NaN, Inf or products that overflow; check it, or scale it down")
    norms = np.sqrt(np.where(squares > 0, squares, 1))
    unit = gram / norms / norms[:, None]
    np.fill_diagonal(unit, np.where(squares == 0, 1, unit.diagonal()))
    least = np.linalg.eigvalsh(unit, "U")[0]
    if (squares < 0).any() or least < -_MOST_ROUNDING or asymmetry(gram) > _MOST_ROUNDING:
        raise InputError(_NOT_DEFINITE)
    # A shift that covers the Gram matrix's errors: those that show, and those of the working type.
    noise = max(-2 * least, 0) + GUARANTEE * math.sqrt(len(gram)) * eps
    shift = noise if least < noise else 0.0
    factor = cholesky_factor(unit, shift)
    weak = factor.diagonal().real ** 2 < 4 * len(gram) * shift
    weak |= np.sqrt(squares) < GUARANTEE * eps * np.abs(overlap).max(axis=0, initial=0)
    removed, left = _shares(overlap, factor * norms)
    return factor * norms, weak, removed / left if squares.all() and least >= 0.25 else math.inf
