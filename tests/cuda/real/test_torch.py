"""The CUDA build of PyTorch."""

import importlib

import numpy as np
import pytest

import mrcqr

from ...support.guarantee import assert_guarantee
from ...support.matrices import conditioned, deficient, gaussian
from .processes import run

pytestmark = pytest.mark.real
A = conditioned(3000, 8, 100)


@pytest.fixture
def put(torch):
    return lambda values: torch.from_numpy(np.array(values, order="C")).cuda()


@pytest.fixture
def drop_in(torch):
    return importlib.import_module("mrcqr.torch").qr


def check(a, result):
    assert_guarantee(a, *(x.detach().cpu().numpy() for x in result))


WITHOUT_CUPY = {
    "a plan before CUDA has started": "import mrcqr, torch; assert not torch.cuda.is_initialized()\n"
    "mrcqr.Plan((3000, 8), device='cuda').close()",
    "NumPy's arrays before PyTorch is imported": "import mrcqr, numpy; assert 'torch' not in sys.modules\n"
    "assert numpy.allclose(mrcqr.qr(numpy.eye(99, 2), device='cuda').R, numpy.eye(2))",
    "info": "from mrcqr.cli import info; assert info.default_device(info.environment()) == 'cuda'",
    "check": "from mrcqr.cli.check.cases import cases_for\n"
    "rows = ('default', 'in place', 'a stack', 'three streams', 'a graph')\n"
    "cases = [x for x in cases_for('cuda:0', True) if x.row in rows and x.column == 'float64']\n"
    "assert len(cases) == 10 and all(x.run() < 64 for x in cases)",
}


@pytest.mark.parametrize("program", WITHOUT_CUPY)
def test_with_no_cupy(standins, torch, program):
    run(standins, WITHOUT_CUPY[program], without=("cupy",))


def test_the_drop_in_with_gradients_and_in_inference(torch, put, drop_in):
    check(A, drop_in(put(A).requires_grad_()))
    with torch.inference_mode():
        check(A, drop_in(put(A.T).t()))


def test_bfloat16(torch, drop_in):
    a = torch.from_numpy(A).bfloat16()
    check(a.float().numpy(), drop_in(a.cuda()))


def test_a_conjugated_view_is_not_refused(put, drop_in):
    assert drop_in(put(gaussian(8, 300, dtype=complex)).mH).R.shape == (8, 8)


@pytest.mark.needs_kernels("PyTorch")
def test_a_conjugated_view_gets_its_own_factors(put, drop_in):
    a = gaussian(300, 8, dtype=complex)
    check(a, drop_in(put(a.conj().T).mH))


def test_its_own_capture_with_a_status(torch, put):
    a, q, r, status = put(A), put(A), put(A[:8]), put(np.full(2, 7, np.int32))
    with mrcqr.Plan.like(a) as plan:
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            result = plan.factor(a, out=(q, r), check=False, status=status[1])
        graph.replay()
        check(A, result.verify())
        assert status.tolist() == [7, 0]
        a.copy_(torch.from_numpy(A * np.nan))
        graph.replay()
        assert status.tolist() == [7, 1]


@pytest.mark.parametrize("shape", [(60, 5), (3000, 16), (3, 3000, 16), (70_000, 16)], ids=str)
def test_the_drop_in_never_waits_and_can_be_captured(meter, torch, put, drop_in, shape):
    members = deficient(*shape[-2:], "f")
    a, graph = put(members["zero matrix"] * np.ones(shape, "f")), torch.cuda.CUDAGraph()
    drop_in(a)
    before = meter.waits()
    drop_in(a)
    assert meter.waits() == before
    with torch.cuda.graph(graph):
        results = [drop_in(a), torch.ops.mrcqr.qr(a, with_q=True)]
    mrcqr.clear_cache()
    for name in ("zero columns", "any scale"):
        a.copy_(torch.from_numpy(members[name] * np.ones(shape, "f")))
        graph.replay()
        for result in results:
            check(members[name], [x[(-1,) * (len(shape) - 2)] for x in result])


@pytest.mark.needs_kernels("PyTorch")
def test_a_matrix_too_wide_to_repair_gets_pytorchs_qr_with_our_signs(put, drop_in):
    a = gaussian(400, 289)
    check(a, drop_in(put(a)))


@pytest.mark.parametrize("left", [0, 64])
@pytest.mark.parametrize("rows", [slice(None), slice(5, None)])
def test_a_storage_that_was_freed_or_shrunk(put, drop_in, rows, left):
    a = put(A)[rows]
    a.untyped_storage().resize_(left)
    for call in (
        mrcqr.qr,
        drop_in,
        lambda x: mrcqr.qr(put(A[rows]), out=(x, None)),
        lambda x: mrcqr.lstsq(put(A[rows]), x),
    ):
        with pytest.raises(mrcqr.InputError, match="freed or shrunk"):
            call(a)


def test_a_sparse_tensor(torch, put):
    parts = put(np.arange(4)), put(np.arange(3)), put(np.ones(3))
    with pytest.raises(mrcqr.InputTypeError, match="to_dense"):
        mrcqr.qr(torch.sparse_csr_tensor(*parts, (3, 3), check_invariants=False))


def test_a_dtensor(torch, put):
    from torch.distributed.tensor import DTensor, Shard, init_device_mesh
    from torch.testing._internal.distributed.fake_pg import FakeStore

    torch.distributed.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    try:
        with pytest.raises(mrcqr.InputTypeError, match="full_tensor"):
            mrcqr.qr(DTensor.from_local(put(A), init_device_mesh("cuda", (2,)), [Shard(0)]))
    finally:
        torch.distributed.destroy_process_group()


ON_TWO_RANKS = """
import numpy as np, torch, mrcqr, mrcqr.torch
from torch.distributed.tensor import DTensor, Shard, init_device_mesh
from tests.distributed.world import RANK, allgather, finish, world
from tests.support.guarantee import assert_guarantee
from tests.support.matrices import of_rank
a = of_rank(3000, 8, 5)
mine = torch.from_numpy(a[1500 * RANK :][:1500].copy()).cuda()
spread = DTensor.from_local(mine, init_device_mesh("cuda", (2,)), [Shard(0)])
for q, r in (mrcqr.qr(mine, comm=world), [x.to_local() for x in mrcqr.torch.qr(spread)]):
    assert q.is_cuda and r.is_cuda
    assert_guarantee(a, np.vstack(allgather(q.cpu().numpy())), r.cpu().numpy())
finish()
"""


def test_tensors_and_a_dtensor_on_the_ranks_of_a_process_group(standins, torch):
    assert "all ranks finished" in run(standins, ON_TWO_RANKS, ranks=2)


def test_the_imitation_has_its_types_and_streams(torch):
    from ...standins import fake_torch

    for name in ("float32", "complex128"):
        real, imitated = getattr(torch, name), getattr(fake_torch, name)
        assert (str(real), real.itemsize, type(real).__module__) == (str(imitated), imitated.itemsize, "torch")
    stream = torch.cuda.Stream()
    assert stream.__cuda_stream__() == fake_torch.ExternalStream(stream.cuda_stream, 0).__cuda_stream__()


def test_the_training_steps_never_wait(standins, torch):
    if standins is None:
        pytest.skip("it starts the stand-ins")
    program = "import sys, runpy; sys.argv[1:] = '--standins', '--quick'; runpy.run_module('benchmarks.gpu.training')"
    rows = [line.split(" | ") for line in run(standins, program).splitlines() if line.startswith(("| Power", "| Dion"))]
    assert [row[3] for row in rows] == ["0", "0"]
