"""Our own kernels: what they move, their bits, and ragged shapes on every kind of GPU."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular

import mrcqr
from mrcqr.backend import Perturbation, Tall

from ...support.guarantee import assert_guarantee, assert_same_gram, orthogonality, residual
from ...support.matrices import conditioned, gaussian, of_rank
from ..launches import as_model, names, noting

FUSED = {"method": "mrcqr", "sketch": "rows", "kernels": "fused"}


def test_a_call_is_two_reads_and_a_write_and_r_alone_one_read(machine, gpu):
    a = conditioned(9000, 30, 1e12)
    steps = [
        "sample_rows",
        "sketch_gram",
        "sketch_cholesky",
        "solve_gram",
        "finish_gram",
        "cholesky",
        "inverses",
        "judge",
        "decide",
        "solve_multiply",
        "copy_triangle",
    ]
    for mode in ("reduced", "r"):
        with gpu.plan(a.shape, mode=mode, kernels="fused") as plan, noting(plan) as calls:
            on_device, waits = gpu.put(a), machine.waits()
            result = plan.factor(on_device)
            assert machine.waits() - waits == 1 and "arena" not in plan._engine.backend.work.at
        assert names(calls) == [name for name in steps if mode == "reduced" or name not in ("decide", "solve_multiply")]
        assert_same_gram(a, gpu.get(result.R))


@pytest.mark.parametrize("n", [8, 64, 96])
def test_the_workspace_does_not_grow_with_the_rows(gpu, n):
    sizes = []
    for m in (2**20, 2**24):
        with mrcqr.Plan((m, n), device="cuda", kernels="fused", mode="r") as plan:
            sizes.append(plan.workspace_bytes)
    assert sizes[0] == sizes[1] < 24 * 2**20


def test_a_repair_that_stores_x_allocates_once(machine, gpu, monkeypatch):
    a = conditioned(4000, 9, 1e6)
    monkeypatch.setattr("mrcqr.methods.limits.CONDITION_LIMIT", 0.5)
    with gpu.plan(a.shape, **FUSED) as plan:
        sizes = [plan.workspace_bytes]
        for _ in range(2):
            assert gpu.check(a, plan.factor(gpu.put(a))).kernels == "vendor"
            sizes.append(plan.workspace_bytes)
    assert sizes[0] < sizes[1] == sizes[2]


def x_and_gram(a, triangles, device="cuda", order="C", tall=Tall, kernels="fused"):
    """X as `substitute` writes it, as `solve_multiply` has it, and `solve_gram`'s matrix."""
    with mrcqr.Plan(a.shape, a.dtype, device=device, **FUSED | {"kernels": kernels}) as plan:
        backend = plan._engine.backend
        with backend.session(a, None) as arrays:
            q = arrays.empty(a.shape, order == "C")
            with backend.bind([arrays.read(np.asarray(a, order=order), "a")], q):
                x, found = tall(solves=tuple(map(backend.steps.send, triangles))), []
                gram = backend.steps.fetch(backend.gram(x).matrix)
                for factor in (None, backend.steps.send(np.eye(a.shape[1]))):
                    backend.multiply(x, factor)
                    found.append(arrays.download(q))
    return *found, gram


def kahan(n):
    return np.sin(1.2) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(1.2) * np.triu(np.ones((n, n)), 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [7, 33, 64, 97])
def test_x_has_the_same_bits_in_every_kernel_and_layout(gpu, family, n, dtype):
    triangles = [kahan(n).astype(dtype), np.linalg.qr(gaussian(4 * n, n), "r").astype(dtype)]
    a = (gaussian(300, n) @ triangles[0]).astype(dtype)
    x, again, gram = x_and_gram(a, triangles)
    assert np.array_equal(x, again) and all(map(np.array_equal, (x, x, gram), x_and_gram(a, triangles, order="F")))
    # With one row, each entry of the Gram matrix is a single product, and shows the bits that it was made of.
    lone = np.where(np.arange(300)[:, None] == 171, a, 0)
    found, wanted = x_and_gram(lone, triangles)[2], np.triu(np.outer(x[171], x[171]))
    if family == "tensor cores" and dtype == np.float32:  # X is in double precision until it is stored
        assert (abs(found - wanted) <= 2 * np.finfo(dtype).eps * abs(wanted)).all()
    else:
        assert np.array_equal(found, wanted)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("n", [20, 64, 131])
def test_it_is_true_substitution_with_scales_and_perturbation(gpu, family, n, dtype):
    """An inverse of any block of a Kahan matrix would lose this residual."""
    r, scales = kahan(n).astype(dtype), 2.0 ** (np.arange(n) % 9 - 4)
    perturbation = Perturbation(
        np.array([0, 31, 32, 128, 260]), np.array([0, n - 1, n // 2, 17, n - 1]), np.arange(1.0, 6) / 64
    )
    a = (gaussian(261, n, dtype=dtype) @ r / scales).astype(dtype)
    if dtype in "fF":
        r[np.diag_indices(n)] += 0.3  # or X would overflow
    x = x_and_gram(a, [r], tall=lambda solves: Tall(scales, perturbation, solves))[0].astype(complex)
    wanted = a * scales
    wanted[perturbation.rows, perturbation.columns] += perturbation.values
    assert (abs(x @ r - wanted) <= 12 * np.finfo(dtype).eps * (abs(x) @ abs(r))).all()


RAGGED = pytest.mark.parametrize("n", [1, 8, 9, 17, 33, 47, 64, 65, 97, 129, 153, 201])


@RAGGED
def test_ragged_shapes(gpu, n):
    for index, m in enumerate((2 * n + 1, 384 + n)):
        a = np.asarray(conditioned(m, n, 1e10), order="CF"[index])
        out = gpu.junk((m + 2, n + 3), order="FC"[n % 2])
        result = mrcqr.qr(gpu.put(a), out=(out[1:-1, 2:-1], None), **FUSED)
        assert gpu.check(a, result).kernels == "fused"
        assert np.isnan(gpu.get(out)).sum() == (m + 2) * (n + 3) - a.size


@pytest.mark.parametrize("model", ["H100 PCIe", "RTX 4090"])
@RAGGED
@pytest.mark.thorough
def test_ragged_shapes_on_other_gpus(machine, gpu, model, n):
    with as_model(machine, model):
        test_ragged_shapes(gpu, n)


@pytest.mark.parametrize("dtype", "fFD")
@pytest.mark.parametrize("n", [3, 31, 33, 64])
def test_ragged_shapes_in_place_unchecked_and_strided(gpu, family, n, dtype):
    a = conditioned(16 * n + 3, n, 1e3, np.dtype(dtype))
    for order in "CF":
        on_device = gpu.put(np.asarray(a, order=order))
        gpu.check(a, mrcqr.qr(on_device, overwrite_a=True, check=False, **FUSED | {"sketch_size": 16 * n}).verify())
    gpu.check(a[::-2, ::-1], mrcqr.qr(gpu.put(a)[::-2, ::-1], **FUSED))


@pytest.mark.parametrize(("n", "sides"), [(7, 1), (15, 3), (16, 1), (60, 9), (64, 2), (150, 3)])
def test_ragged_right_hand_sides_in_another_layout_and_type(gpu, family, n, sides):
    a, b = of_rank(5 * n + 131, n, n - 1), np.asfortranarray(gaussian(5 * n + 131, sides, dtype=np.float32))
    x = gpu.get(mrcqr.lstsq(gpu.put(a), gpu.put(b), **FUSED)[0])
    assert np.allclose(a @ x, a @ np.linalg.lstsq(a, b, rcond=1e-12)[0], atol=1e-10)


def test_a_sketch_too_tall_for_shared_memory_goes_up_a_tree(machine, gpu):
    a = conditioned(2500, 64, 1e13) * np.logspace(-200, 200, 64)
    with gpu.plan(a.shape, method="mrcqr", sketch="sparse", sketch_size=2499) as plan, noting(plan) as calls:
        plan._engine.policy.last_condition = np.inf  # so the host will look at Rs, which then comes from a QR
        assert gpu.check(a, plan.factor(gpu.put(a))).passes == 1
    assert names(calls).count("factor_batched") == 3


@pytest.mark.parametrize("dtype", "dDfF")
@pytest.mark.parametrize("n", [1, 2, 17, 33, 64, 97])
def test_a_sketchs_r_from_its_gram_matrix_is_as_good_as_householders(gpu, n, dtype):
    """Up to a condition number of 1 / (5 eps), and with columns whose squares and ratios are out of range."""
    info = np.finfo(dtype)
    scales = 2.0 ** (np.resize([1, -1], n) * int(0.7 * info.maxexp))
    a = (conditioned(4 * n + 9, n, 0.2 / info.eps if n > 1 else 1, np.dtype(dtype)) * scales).astype(dtype)
    with mrcqr.Plan(a.shape, dtype, device="cuda", **FUSED) as plan:
        backend = plan._engine.backend
        with backend.session(a, None) as arrays, backend.bind([arrays.read(a, "a")], None):
            sample = backend.sketch(Tall(), plan._engine.policy.sample)
            found, given = map(backend.steps.fetch, (backend.steps.quick_triangle(sample), sample))
    assert np.array_equal(found, np.triu(found)) and (found.diagonal().real > 0).all()
    assert np.linalg.cond(solve_triangular((found / scales).T, (given / scales).T, lower=True)) < 1.5


@pytest.mark.parametrize("dtype", "fF")
@pytest.mark.parametrize("mode", ["reduced", "r"])
def test_single_precision_takes_one_pass_in_double(machine, gpu, dtype, mode):
    a = conditioned(3000, 16, 1e4, np.dtype(dtype)) * np.logspace(-18, 18, 16, dtype="f")
    with gpu.plan(a.shape, dtype, mode=mode, kernels="fused") as plan, noting(plan) as calls:
        on_device, waits = gpu.put(a), machine.waits()
        result = plan.factor(on_device)
        assert machine.waits() - waits == 1 and (result.report.method, result.report.passes) == ("cholqr", 1)
    assert "sample_rows" not in names(calls) and names(calls).count("solve_multiply") == (mode == "reduced")
    assert_same_gram(a, gpu.get(result.R))
    if mode == "reduced":
        q, r = map(gpu.get, result)
        assert max(orthogonality(q), residual(a, q, r)) < 2 * np.finfo(dtype).eps


def test_a_pass_in_double_that_is_refused_writes_nothing_and_is_not_tried_again_at_once(gpu):
    a = of_rank(3000, 16, 15).astype(np.float32)
    with gpu.plan(a.shape, a.dtype, kernels="fused") as plan:
        passes = [gpu.check(a, plan.factor(gpu.put(a), overwrite_a=True)).passes for _ in range(2)]
    assert passes[0] > passes[1]


@pytest.mark.parametrize(("n", "dtype"), [(153, "d"), (77, "D")])
def test_a_stored_x_lies_in_q_unless_that_holds_something_of_the_callers(gpu, n, dtype):
    a = conditioned(13 * n, n, 1e9, np.dtype(dtype))
    with gpu.plan(a.shape, dtype, kernels="fused") as plan:
        work, out = plan._engine.backend.work, (gpu.junk(a.shape, dtype), None)
        gpu.check(a, plan.factor(gpu.put(a)))
        gpu.check(a, plan.factor(gpu.put(a), out=out, check=False).verify())
        u, s, vh = map(gpu.get, mrcqr.svd(gpu.put(a), kernels="fused")[:3])
        assert "arena" not in work.at and np.allclose(u * s @ vh, a, atol=1e-14)
        before = gpu.get(out[0])
        with pytest.raises(mrcqr.InputError, match="NaN"):
            plan.factor(gpu.put(np.where(a == a[-1, -1], np.nan, a)), out=out)
        assert np.array_equal(gpu.get(out[0]), before)
        gpu.check(a, plan.factor(gpu.put(a), overwrite_a=True))


@pytest.mark.parametrize(("model", "n"), [("H100 PCIe", 150), ("H100 PCIe", 200), ("A100 80GB", 129)])
@pytest.mark.thorough
def test_a_rotation_that_shared_memory_has_no_room_for(machine, gpu, model, n):
    a = conditioned(13 * n, n, 1e9)
    with as_model(machine, model):
        u, s, vh = map(gpu.get, mrcqr.svd(gpu.put(a), kernels="fused")[:3])
    assert orthogonality(u) < 64 * 2.0**-52 and np.allclose(u * s @ vh, a, atol=1e-14)


def test_the_accuracy_is_the_vendors(gpu):
    a = conditioned(700, 37, 1e7, complex) * np.logspace(-3, 3, 37)
    estimates = [mrcqr.qr(gpu.put(a), **FUSED | {"kernels": x}).report.condition for x in ("fused", "vendor")]
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-6) == pytest.approx(np.linalg.cond(a), rel=0.2)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 1), (70, 300), (9000, 3), (2100, 7), (65, 257)])
def test_ragged_column_maxima(gpu, shape, order):
    a = np.asarray(gaussian(*shape), order=order)
    with gpu.plan(shape) as plan:
        backend = plan._engine.backend
        with backend.session(a, None) as arrays, backend.bind([arrays.read(a, "a")], None):
            assert np.array_equal(backend.magnitudes(), abs(a).max(axis=0))


@pytest.mark.parametrize("shape", [(3, 256, 32), (10_000, 3, 2)])
def test_a_stack_costs_a_handful_of_calls_and_one_wait(meter, gpu, shape):
    data = gaussian(*shape)
    a = gpu.put(data)
    with gpu.plan(shape, kernels="fused") as plan, noting(plan) as calls:
        waits = meter.waits()
        result = plan.factor(a, overwrite_a=True)
        assert meter.waits() - waits == 1
    assert names(calls) == ["_zero", "flag_unusual", "factor_batched", "worst_condition"]
    assert calls[2].threads == (256 if shape[1] > 3 else 32) and np.allclose(gpu.get(a) @ gpu.get(result.R), data)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("shape", [(1, 1), (8, 3), (3, 8), (33, 33), (257, 5), (1500, 2), (9, 70)])
def test_ragged_stacks_and_their_condition(gpu, shape, dtype):
    a = gaussian(3, *shape, dtype=np.dtype(dtype))
    a[1] *= np.geomspace(1, 100, shape[0])[:, None] * np.finfo(dtype).tiny ** 0.8
    result = mrcqr.qr(gpu.put(a), kernels="fused")
    for member in zip(a, *map(gpu.get, result), strict=True):
        assert_guarantee(*member)
    wanted = np.linalg.cond(a.astype(complex)).max()
    assert result.report.kernels == "fused" and 0.8 * wanted <= result.report.condition <= 1.01 * wanted


@pytest.mark.parametrize("dtype", "fd")
def test_a_members_sums_do_not_line_up(gpu, dtype):
    """Each lane starts on a heavy row, and then meets only terms that a running sum would drop."""
    a = np.full((2, 9000, 2), np.sqrt(0.4 * np.finfo(dtype).eps / 8), dtype)
    a[:, 1:9] = np.resize([[1, 1], [1, -1]], (8, 2)) * [[[1]], [[0.72]]]
    q, r = map(gpu.get, mrcqr.qr(gpu.put(a), kernels="fused", method="householder"))
    assert max(max(orthogonality(q[k]), residual(a[k], q[k], r[k])) for k in range(2)) <= 16 * np.finfo(dtype).eps


def test_axes_that_do_not_merge_and_a_bad_member_among_them(gpu):
    a = gaussian(2, 9, 4, 12, 3)
    view = np.s_[:, :7, ::2]
    with gpu.plan(a[view].shape, kernels="fused") as plan, noting(plan) as calls:
        q, r = map(gpu.get, plan.factor(gpu.put(a)[view]))
        assert np.allclose(q @ r, a[view]) and names(calls).count("factor_batched") == 1
        a[1, 5, 2, 0, 1] = a[1, 6, 0, 0, 0] = np.inf
        with pytest.raises(mrcqr.InputError, match=r"member \[1, 5, 1\].*column 1"):
            plan.factor(gpu.put(a)[view])
        with pytest.raises(mrcqr.AccuracyError, match=r"member \[1, 5, 1\].*NaN"):
            plan.factor(gpu.put(a)[view], check=False).verify()


def test_a_stack_of_thousands_can_be_captured(cupy, gpu):
    data = gaussian(1500, 4, 2)
    a, r, stream = gpu.junk(data.shape), gpu.junk((1500, 2, 2)), cupy.cuda.Stream()
    with gpu.plan(data.shape, kernels="fused") as plan, stream:
        stream.begin_capture()
        result = plan.factor(a, out=(a, r), check=False)
        graph = stream.end_capture()
        a.set(data)
        graph.launch()
        assert np.allclose(gpu.get(result.verify().Q) @ gpu.get(r), data)
