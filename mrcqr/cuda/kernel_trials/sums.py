"""Trials of sums.cu. Large terms cancel in them, so a sum that is rounded fails.

An array of the kernels' `Pair` has the high and the low part on its first axis. One of `Sum` has the real and the
imaginary pair on its second.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from ...backend import Array, Gram
from ...base.dense import wide
from ...base.host_steps import HostSteps
from ...methods.limits import epsilon
from ..kernels.module import THREADS
from ..steps import sums
from ..steps.sums import Shares
from .findings import Finding, Findings
from .rig import Rig

_LARGE = 2.0**16


def _with_cancelling(rig: Rig, terms: Array) -> Array:
    """Along the last axis: large numbers, the terms, and the large ones negated."""
    large = _LARGE * (rig.random(*terms.shape) if terms.dtype == rig.dtype else rig.rng.random(terms.shape))
    return np.concatenate([large, terms, -large], axis=-1)


def totals_of(pairs: Array) -> Array:
    """The numbers that an array of `Sum` stands for."""
    parts = pairs.sum(axis=0)
    return np.asarray(parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0])


def add_partials(rig: Rig) -> Findings:
    terms = rig.random(150, 2)
    partials, pairs = rig.input(_with_cancelling(rig, terms)), rig.output((2, rig.parts, 150, 2), float)
    for count in (1, 2):
        rig.run(sums.add_partials(rig.kernels, rig.at(partials), 6, Shares(rig.at(pairs), 15, 10, 2), count == 1))
        yield Finding("the sums", totals_of(pairs), count * terms)


def add_exact_inner(rig: Rig) -> Findings:
    """Two lanes, each with three rows."""
    left_terms, right_terms, large = rig.random(2, 5), rig.random(2, 3), rig.random(2, 5)
    left, right = rig.tall(np.vstack([large, left_terms, large])), rig.tall(_with_cancelling(rig, right_terms.T).T)
    pairs = rig.output((2, rig.parts, 5, 3, 2), float)
    operands = rig.matrix(left), rig.matrix(right)
    for count in (1, 2):
        to = Shares(rig.at(pairs), 5, 3, 2)
        rig.run(sums.add_exact_inner(rig.kernels, *operands, upper_only=False, to=to, first=count == 1))
        yield Finding("the products", totals_of(pairs), count * np.einsum("ki,kj->ijk", left_terms.conj(), right_terms))


def band_shares(rig: Rig) -> Findings:
    x, pairs = rig.tall(rig.random(7, 11)), rig.output((2, 2, 2, 11), float)
    rig.run(rig.kernels.launch("band_shares", 22, x=rig.matrix(x), maxima=0, shares=rig.at(pairs), lanes=2))
    exactly: Any = np.frompyfunc(Fraction, 1, 1)
    parts = exactly(np.vstack([x.real, x.imag]).astype(float))
    wanted = np.array([parts * parts, parts * parts[:, [*range(1, 11), 10]]]).sum(axis=1)
    errors = (exactly(pairs).sum(axis=(0, 1)) - wanted).astype(float) if np.isfinite(pairs).all() else np.nan
    yield Finding("the band", errors, 0, epsilon(rig.dtype) / 1024)


def add_band(rig: Rig) -> Findings:
    terms = rig.rng.random((2, 4, 100))
    shares = _with_cancelling(rig, terms[0])
    shares, band = rig.input([shares.T, np.pad(terms[1], ((0, 0), (0, 200))).T], float), rig.output((2, 4), float)
    for count in (1, 2):
        arguments = {"shares": rig.at(shares), "lanes": 300, "band": rig.at(band), "first": count == 1}
        rig.run(rig.kernels.launch("add_band", 4 * THREADS, **arguments))
        yield Finding("the band", band.sum(axis=0), count * terms.sum(axis=(0, 2)))


def _pairs_summing_to(rig: Rig, totals: Array) -> Array:
    """With a last axis of three shares."""
    high = _with_cancelling(rig, np.asarray(totals, float)[..., None] * 0.75)
    return np.array([high, np.broadcast_to(totals[..., None] / 12, high.shape)])


def _gram_findings(gram: Array, band: Array, out: Array, sum_error: Array) -> Findings:
    """`band` has the exact diagonal in its first row, and what lies beside that in its second."""
    yield Finding("the Gram matrix", out, np.triu(gram, 1) + np.diag(band[0]))
    errors = [band[0] - gram.diagonal().real, np.append(band[1, :-1] - gram.diagonal(1).real, 0)]
    yield Finding("the errors of the sums", sum_error, errors)


def finish_sums(rig: Rig) -> Findings:
    n = 17
    wanted, band = rig.random(n, n).astype(complex), rig.rng.random((2, n))
    parts = np.array([wanted.real, wanted.imag][: rig.parts])
    pairs = rig.input(_pairs_summing_to(rig, parts.swapaxes(1, 2) if rig.row_major else parts), float)
    shares, exact = Shares(rig.at(pairs), n, n, 3), rig.input([band / 2, band / 2], float)
    out, sum_error = rig.output((n, n)), rig.output((2, n))
    rig.run(sums.finish_sums(rig.kernels, shares, rig.row_major, gram=False, band=0, sum_error=0, out=rig.at(out)))
    yield Finding("the sums", out, wanted)
    places = {"band": rig.at(exact), "sum_error": rig.at(sum_error), "out": rig.at(out)}
    rig.run(sums.finish_sums(rig.kernels, shares, rig.row_major, gram=True, **places))
    yield from _gram_findings(wanted, band, out, sum_error)


def finish_gram(rig: Rig) -> Findings:
    n = 5
    x = rig.random(7, n).astype(wide(rig.dtype)) / 4
    reals = np.ascontiguousarray(x).view(float)  # a complex column is two
    band = rig.rng.random((2, n, rig.parts))
    entries = np.concatenate([(reals.T @ reals)[np.tril_indices(n * rig.parts)], band.reshape(2, -1).ravel("F")])
    pairs = rig.input(_pairs_summing_to(rig, entries).swapaxes(1, 2), float)
    out, sum_error = rig.output((n, n)), rig.output((2, n))
    rig.run(sums.finish_gram(rig.kernels, rig.at(pairs), 3, rig.at(sum_error), rig.matrix(out)))
    yield from _gram_findings(x.conj().T @ x, band.sum(axis=2), out, sum_error)


def charge_repeats(rig: Rig) -> Findings:
    values = rig.random(41, 4)
    values[5:25, 1] = values[:2, 2] = 1
    sample, gram = rig.tall(values), rig.input(values.conj().T @ values)
    sum_error = rig.updated(epsilon(rig.dtype) * rig.random(2, 4).real)
    wanted = sum_error.copy()
    HostSteps(rig.dtype).charge_repeats(Gram(gram, wanted), sample)
    rig.run(sums.charge_repeats(rig.kernels, rig.matrix(sample), rig.matrix(gram), rig.matrix(sum_error)))
    yield Finding("the charge for repeated entries", sum_error, wanted)


TRIALS = (add_partials, add_exact_inner, band_shares, add_band, finish_sums, finish_gram, charge_repeats)
