"""Run by test_sharded.py on every rank of gloo: process groups with tensors, and DTensors."""

import itertools
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor, init_device_mesh
from torch.distributed.tensor.debug import CommDebugMode

import mrcqr
from mrcqr.torch import qr

from ..distributed.world import RANK, SIZE, allgather, finish, world
from ..support.guarantee import assert_guarantee, assert_same_gram
from ..support.matrices import conditioned, gaussian, of_rank

MESH = init_device_mesh("cpu", (2, 2) if SIZE == 4 else (SIZE,))


def spread(a, *placements):
    return distribute_tensor(torch.tensor(a), MESH, (placements * 2)[: MESH.ndim])


def whole(x):
    """The gloo of older releases cannot gather complex numbers."""
    if not x.is_complex():
        return x.full_tensor()
    mine, layout = x.to_local(), {"shape": x.shape, "stride": x.stride()}
    parts = (DTensor.from_local(part.contiguous(), MESH, x.placements, **layout) for part in (mine.real, mine.imag))
    return torch.complex(*(part.full_tensor() for part in parts))


def check(a, result):
    q, r = (whole(x).numpy() for x in result)
    for index in np.ndindex(a.shape[:-2]):
        assert_guarantee(a[index], q[index], r[index])


def rows_stay_where_they_are():
    matrices = [conditioned(1001, 7, 1e12), of_rank(400, 9, 3, np.float32), gaussian(5, 9, dtype=complex)]
    for a in [*matrices, gaussian(SIZE - 1, 1), gaussian(2, 301, 4), np.zeros((0, 3))]:  # one leaves a rank no rows
        given = spread(a, Shard(a.ndim - 2))
        with mock.patch.object(DTensor, "full_tensor", None):
            q, r = result = qr(given)
        assert q.placements == given.placements and r.placements == (Replicate(),) * MESH.ndim
        assert len({str(x) for x in allgather(r.to_local().numpy().tobytes())}) == 1
        check(a, result)
    nothing, r = qr(spread(matrices[0], Shard(0)), "r")
    assert isinstance(nothing, DTensor) and nothing.shape == (0,)
    assert_same_gram(matrices[0], r.to_local().numpy())
    a = torch.tensor(gaussian(300, 4)).bfloat16()
    check(a.float().numpy(), qr(distribute_tensor(a, MESH, [Shard(0)] * MESH.ndim)))


def sent_by(call):
    """The bytes that this rank gives to each collective."""
    sizes = []

    def noting(name):
        function = getattr(dist, name)
        return lambda value, *rest, **named: sizes.append(len(pickle.dumps(value))) or function(value, *rest, **named)

    with mock.patch.multiple(dist, **{name: noting(name) for name in ("gather_object", "broadcast_object_list")}):
        call()
    return sizes


def no_message_grows_with_the_rows():
    def largest(m):
        a = torch.tensor(conditioned(m, 6, 1e6, seed=RANK))
        b, basis = a.sum(dim=1), mrcqr.qr(torch.tensor(gaussian(m, 3, seed=9 + RANK)), comm=world).Q
        calls = [
            lambda: qr(DTensor.from_local(a, MESH, [Shard(0)] * MESH.ndim)),
            lambda: mrcqr.qr(a, comm=world, method="tsqr"),
            lambda: mrcqr.lstsq(a, b, comm=world),
            lambda: mrcqr.svd(a, comm=world),
            lambda: mrcqr.pivoted_qr(a, comm=world),
            lambda: mrcqr.randomized_svd(a, 2, comm=world),
            lambda: mrcqr.orthogonalize(a, basis, comm=world),
        ]
        return np.array([max(sent_by(call)) for call in calls])

    assert (largest(60_000) <= largest(15_000) + 16).all()


def members_are_factored_where_they_lie():
    a = gaussian(5, 4, 30, 3)
    for placements in ([Replicate()], [Shard(0)], [Shard(1), Shard(0)]):
        given, results = spread(a, *placements), []
        with CommDebugMode() as exchanges:
            assert not sent_by(lambda: results.extend(qr(given)))  # noqa: B023 - called at once
        assert not exchanges.get_total_counts() and {x.placements for x in results} == {given.placements}
        check(a, results)


def other_placements_are_redistributed():
    a = gaussian(60, 6)
    check(a, qr(spread(a, Shard(1), Shard(0))))
    check(a * SIZE, qr(DTensor.from_local(torch.tensor(a), MESH, [Partial()] * MESH.ndim)))


def gradients_are_those_of_the_whole_matrix():
    def derivatives(a, weights, mode):
        q, r = qr(a.requires_grad_(), mode)
        loss = (r * r * r).sum() + (0 if mode == "r" else (q * q * weights).sum())
        (first,) = torch.autograd.grad(loss, a, torch.ones_like(loss), create_graph=True)
        if torch.__version__ < "2.13":  # whose DTensors may not be differentiated twice
            return (first,)
        return first, *torch.autograd.grad(first, a, a.detach())

    # Older DTensors hand complex numbers to gloo as they are, and it refuses them.
    widest = float if torch.__version__ < "2.13" else complex
    cases = [((31, 4), float), ((9, 3), widest), ((4, 6), float), ((4, 11, 2), float)]
    for ((shape, dtype), axis), mode in itertools.product(
        [*((x, -2) for x in cases), (cases[3], -3)], ["reduced", "r"]
    ):
        a, weights = gaussian(*shape, dtype=dtype), gaussian(*shape[:-1], min(shape[-2:]), dtype=dtype, seed=1)
        placements = Shard(len(shape) + axis), Shard(0)
        found = derivatives(spread(a, *placements), spread(weights, *placements), mode)
        for ours, wanted in zip(found, derivatives(torch.tensor(a), torch.tensor(weights), mode), strict=True):
            assert torch.allclose(whole(ours), wanted), (shape, mode)


def nan_gives_nan_on_every_rank():
    a = gaussian(2, 300, 4)
    a[0, -1, 2] = np.nan
    q, r = (whole(x).numpy() for x in qr(spread(a, Shard(1))))
    assert np.isnan(r[0]).all() and np.isnan(q[0]).all()
    assert_guarantee(a[1], q[1], r[1])


def a_subgroup_and_the_applications_own_messages():
    group, a = dist.new_group([SIZE - 2, SIZE - 1]), gaussian(40, 30)
    if RANK < SIZE - 2:
        with pytest.raises(mrcqr.InputTypeError, match="belongs to"):
            mrcqr.qr(a, comm=group)
        return
    theirs = torch.zeros(1)
    pending = dist.irecv(theirs, SIZE - 1, group) if RANK == SIZE - 2 else None
    assert_same_gram(np.vstack([a, a]), mrcqr.qr(a, "r", comm=group, method="tsqr"))
    dist.send(theirs + 7, SIZE - 2, group) if pending is None else pending.wait()
    assert pending is None or theirs == 7


def under_the_compiler():
    a = gaussian(301, 4)
    for placement in (Replicate(), Shard(0)):
        result = torch.compile(qr, backend="aot_eager", fullgraph=True)(given := spread(a, placement))
        assert result[0].placements == given.placements
        check(a, result)


if __name__ == "__main__":
    rows_stay_where_they_are()
    no_message_grows_with_the_rows()
    members_are_factored_where_they_lie()
    other_placements_are_redistributed()
    gradients_are_those_of_the_whole_matrix()
    nan_gives_nan_on_every_rank()
    a_subgroup_and_the_applications_own_messages()
    if SIZE == 2:
        under_the_compiler()
    finish()
