"""Trials of entries.cu and triangles.cu."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from ...base.dense import column_maxima as host_maxima
from ..steps import entries
from ..vendor import driver
from .findings import Finding, Findings
from .rig import Rig


def column_maxima(rig: Rig) -> Findings:
    a, maxima = rig.tall(rig.random(150, 11) * np.arange(1, 12)), rig.updated(np.zeros(11), float)
    rig.run(entries.column_maxima(rig.kernels, rig.matrix(a), rig.at(maxima)))
    yield Finding("the largest entries", maxima, host_maxima(a), 0)


def copy(rig: Rig) -> Findings:
    a, scales = rig.tall(rig.random(37, 35)), rig.input(rig.random(35))
    weights = rig.input(rig.rng.uniform(1, 2, 37), float)
    for row_major in (False, True):
        out = rig.output(a.shape, row_major=row_major)
        rig.run(entries.copy(rig.kernels, rig.matrix(a), rig.matrix(out)))
        yield Finding("the copy", out, a, 0)
        weighted = rig.matrix(a)._replace(weights=rig.at(weights))
        rig.run(entries.copy(rig.kernels, weighted, rig.matrix(out), rig.at(scales)))
        yield Finding("the scaled copy", out, weights[:, None] * a * scales)


def add_perturbation(rig: Rig) -> Findings:
    """The matrix is rows 10 to 19 of a taller one."""
    x, values = rig.updated(rig.random(10, 3), row_major=rig.row_major), np.array([1.0, 2.0, 3.0, 4.0])
    table = rig.input([9, 10, 19, 20, 0, 2, 1, 0, *values.view(np.int64)], np.int64)
    wanted = x.copy()
    wanted[[0, 9], [2, 1]] += values[1:3]
    rig.run(entries.add_perturbation(rig.kernels, rig.at(table), 4, 10, rig.matrix(x)))
    yield Finding("the perturbed matrix", x, wanted)


def copy_triangle(rig: Rig) -> Findings:
    a, phases = rig.input(rig.random(19, 17)), rig.output((17,))
    out, upper = rig.output((17, 17), row_major=rig.row_major), np.triu(a[:17], 1)
    rig.run(entries.copy_triangle(rig.kernels, rig.matrix(a), rig.matrix(out), boost=1.5))
    yield Finding("the triangle", out, upper + 1.5 * np.diag(a.diagonal().real))
    rig.run(entries.copy_triangle(rig.kernels, rig.matrix(a), rig.matrix(out), phases=rig.at(phases)))
    yield Finding("the phases", phases, a.diagonal() / abs(a.diagonal()))
    yield Finding("the turned triangle", out, np.triu(a[:17]) * phases.conj()[:, None])
    info = rig.input([3], np.int32)
    rig.run(entries.copy_triangle(rig.kernels, rig.matrix(a), rig.matrix(out), info=rig.at(info)))
    yield Finding("the triangle after a breakdown", out, np.triu(np.full((17, 17), np.nan)))


def identities(rig: Rig) -> Findings:
    out = rig.output((13 * 13 + 3, 2))
    rig.run(entries.identities(rig.kernels, rig.at(out), 13, 2, len(out)))
    yield Finding("the identity", out, np.append(np.eye(13), [np.nan] * 3)[:, None], 0)


def of_a_graph(rig: Rig) -> Findings:
    """Of no kernel, but of a chain in which each reads what the last one wrote."""
    first, last = rig.input(np.triu(rig.random(9, 9).real)), rig.output((9, 9))
    chain = [rig.matrix(x) for x in (first, rig.output((9, 9)), rig.output((9, 9)), last)]
    launches = [entries.copy_triangle(rig.kernels, a, out, boost=2.0) for a, out in pairwise(chain)]
    graph = driver.new_graph([launch.node for launch in launches])
    try:
        rig.run(partial(driver.launch_graph, graph, rig.kernels.stream))
    finally:
        driver.destroy_graph(graph)
    yield Finding("a graph's result", last, first + 7 * np.diag(first.diagonal()))


TRIALS = (column_maxima, copy, add_perturbation, copy_triangle, identities)
