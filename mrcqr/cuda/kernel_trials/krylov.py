"""Trials of project.cu, tensor_project.cu and pythagoras.cu."""

from __future__ import annotations

import numpy as np

from ...backend import Array
from ...methods.limits import probe_count
from ..kernels.launch import NOTHING
from ..steps import projection as launches
from ..steps.projection import ProjectionJob, Updates, grid_for
from .findings import Finding, Findings
from .rig import Rig
from .sums import totals_of

_ROWS, _BLOCKS = 141, 2  # so that a block goes round its loop over tiles, and the last is ragged


def project(rig: Rig) -> Findings:
    """It has one body for up to two columns, and another for up to eight."""
    for n in (2, 7):
        if room := [k for k in (37, 5, 0) if grid_for(rig.kernels, k, n)]:
            yield from _of_the_sweeps(rig, room[0], n)


def tensor_project(rig: Rig) -> Findings:
    """With the tallest tiles, whose rows the warps split; with its widest block; and with two groups to a warp."""
    widest = rig.kernels.variant("tensor_project").width - 1
    for k, n, rows in ((2, 1, 4 * _ROWS), (37, widest, 2 * _ROWS), (130, 3, _ROWS // 2)):
        yield from _of_the_sweeps(rig, k, n, rows)


def _of_the_sweeps(rig: Rig, k: int, n: int, rows: int = _ROWS) -> Findings:
    basis, x = rig.tall(rig.random(rows, k)), rig.updated(rig.random(rows, n), row_major=rig.row_major)
    update = rig.input(np.vstack([rig.random(k, n), np.triu(rig.random(n, n), 1) + 4 * np.eye(n)]))
    probes, y = rig.input(rig.random(k + n, probe_count(n))), rig.output(x.shape, row_major=rig.row_major)
    wanted = (x - basis.astype(complex) @ update[:k]) @ np.linalg.inv(update[k:].astype(complex))
    products = np.hstack([basis, wanted]).conj().T @ wanted

    def sums(target: Array | None, audits: bool) -> Array:
        shares = rig.output((2, rig.parts, *((n, probes.shape[1]) if audits else (k + n, n)), _BLOCKS), float)
        step = (NOTHING, 0) if target is None else (rig.matrix(target), rig.at(update))
        job = ProjectionJob(rig.matrix(basis), rig.matrix(x), *step, rig.at(probes) * audits, rig.at(shares))
        rig.run(launches.project(rig.kernels, job, _BLOCKS))
        return np.asarray(totals_of(shares).sum(axis=-1))

    yield Finding("the first products", sums(None, audits=False), np.hstack([basis, x]).conj().T @ x.astype(complex))
    yield Finding("the products", sums(y, audits=False), products)
    yield Finding("the update", y, wanted)
    yield Finding("the audit", sums(x, audits=True), products.conj().T @ probes)
    yield Finding("the update in place", x, wanted)


def pythagoras(rig: Rig) -> Findings:
    k, n = 35, 3
    r = np.triu(rig.random(n, n), 1) + 4 * np.eye(n)
    both = np.vstack([rig.random(k, n) / 4, r])
    c, gram = rig.tall(both[:k]), rig.tall(both.conj().T @ both)
    excess = np.linalg.norm(np.linalg.norm(both, axis=0)[:, None] * np.linalg.inv(r)) ** 2 - n
    earlier, scratch = rig.input(np.vstack([rig.random(k, n), np.triu(rig.random(n, n))])), rig.output((2 * n * n,))
    for before, is_trusted in ((None, True), (earlier, True), (earlier, False)):
        update, after, record = rig.output(both.shape), rig.output(both.shape), rig.output((3,), float)
        factors = Updates(0 if before is None else rig.at(before), rig.at(update), rig.at(after))
        limits, places = (excess * (2 if is_trusted else 0.5), 1e9), (rig.at(scratch), rig.at(record))
        rig.run(launches.pythagoras(rig.kernels, rig.matrix(c), rig.matrix(gram), limits, factors, *places))
        wanted = both if is_trusted else np.eye(k + n, n, -k)
        yield Finding("the update", update, wanted)
        so_far = wanted if before is None else wanted @ before[k:] + np.vstack([before[:k], np.zeros((n, n))])
        yield Finding("the factors so far", after, so_far)
        words = [excess if is_trusted else np.nan, np.nan, excess if before is None else np.nan]
        yield Finding("the excess", record + n, np.add(words, n))


def audit_loss(rig: Rig) -> Findings:
    found, last_rows, record = rig.tall(rig.random(11, 8)), rig.input(rig.random(11, 8)), rig.output((2,), float)
    rig.run(launches.audit_loss(rig.kernels, rig.matrix(found), rig.matrix(last_rows), rig.at(record)))
    yield Finding("the loss", record, [np.nan, np.linalg.norm(found - last_rows) / np.sqrt(8)])


TRIALS = (project, tensor_project, pythagoras, audit_loss)
