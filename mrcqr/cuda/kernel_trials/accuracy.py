"""Trials of accuracy.cu and audit.cu."""

from __future__ import annotations

import numpy as np

from ...base.host_steps import HostSteps
from ...methods.limits import keeps_guarantee, limits_for
from ..runtime.layout import JUDGE_BLOCKS
from ..steps import accuracy, householder
from ..steps.accuracy import LARGEST, REFUSAL, accuracy_of
from .findings import ESTIMATES, Finding, Findings, of_the_accuracy
from .rig import Rig


def judge(rig: Rig) -> Findings:
    """It has one body for up to 32 columns, one for up to 64 real ones, and one for more."""
    for n in (9, 35, 67):
        yield from _of_the_triangles(rig, n)


def _of_the_triangles(rig: Rig, n: int) -> Findings:
    r2, r = (rig.input(np.triu(rig.random(n, n), 1) / n**0.5 + np.diag(np.linspace(1, last, n))) for last in (2, 30))
    inverses = {rig.matrix(x): rig.at(rig.input(np.linalg.inv(x))) for x in (r2, r)}
    sum_error, record = rig.input(rig.random(2, n).real), rig.output((REFUSAL,), float)
    places = rig.at(sum_error), rig.at(rig.output((JUDGE_BLOCKS, 4, n), complex)), rig.at(record)
    rig.run(accuracy.judge(rig.kernels, rig.matrix(r2), rig.matrix(r), inverses, *places))
    yield from of_the_accuracy(accuracy_of(record.tolist()), HostSteps(rig.dtype).judge(r2, r, sum_error)())


def decide(rig: Rig) -> Findings:
    """A record that passes, and then one for each limit that it may break."""
    good = [1.2, 1.2, 10, 10, 10, 10, 1.1, 1, 1, 0, np.nan]
    for word, value in ((0, 1.2), (0, 9), (1, np.nan), (6, 7), (7, 0), (LARGEST, np.inf), (9, 1e-3)):
        words = [*good[:word], value, *good[word + 1 :]]
        record, status = rig.updated(words, float), rig.updated([0], np.int32)
        rig.run(
            accuracy.decide(rig.kernels, rig.at(record), limits_for(rig.dtype, preconditioned=True), rig.at(status))
        )
        is_refused = not keeps_guarantee(accuracy_of(words), rig.dtype, preconditioned=True)
        yield Finding("the decision", [record[REFUSAL], *status], is_refused, 0)


def bound_words(rig: Rig) -> Findings:
    for last in (2, 3, np.nan):
        words, status = rig.input([1, last, 9], float), rig.updated([0], np.int32)
        rig.run(accuracy.bound_words(rig.kernels, rig.at(words), 2, 2.0, rig.at(status)))
        yield Finding("the status", status, last != 2, 0)


def relative_residuals(rig: Rig) -> Findings:
    r, band, out = rig.input(rig.random(4, 6)), rig.input(rig.rng.random((4, 6)), float), rig.output((6,))
    maxima = rig.input(1.5 * 2.0 ** np.arange(6), float)
    rig.run(householder.relative_residuals(rig.kernels, rig.at(band), rig.matrix(r), rig.at(maxima), rig.at(out)))
    yield Finding("the residuals", out, band[0] / np.linalg.norm(r / 2.0 ** np.arange(1, 7), axis=0) ** 2)


def worst_error(rig: Rig) -> Findings:
    k, loss = 7, rig.random(7, 7) / 100
    loss += loss.conj().T
    gram, residuals = rig.input(np.triu(np.eye(k) + loss)), rig.input(rig.rng.random((1, 9)))
    scratch, record = rig.output((2 * k,), complex), rig.output((2,), float)
    rig.run(accuracy.worst_error(rig.kernels, rig.matrix(gram), rig.matrix(residuals), rig.at(scratch), rig.at(record)))
    yield Finding("the loss of orthogonality", record[0], np.linalg.norm(loss, 2), ESTIMATES)
    yield Finding("the worst residual", record[1], np.sqrt(residuals.real.max()))


TRIALS = (judge, decide, bound_words, relative_residuals, worst_error)
