import copy
import gc
import weakref

import numpy as np
import pytest

import mrcqr

from ..support.matrices import conditioned, gaussian, hard, of_rank

METHODS = ["auto", "mrcqr", "cholqr", "cholqr2", "shifted_cholqr3", "rand_cholqr", "tsqr", "householder"]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("orders", ["CCC", "CFF", "FCF", "FFC"])
@pytest.mark.parametrize("method", ["auto", "mrcqr", "householder", "tsqr"])
def test_out_in_any_layout(device, method, orders, dtype):
    a = np.asarray(conditioned(2001, 67, 2, dtype), order=orders[0])
    q, r = device.junk(a.shape, dtype, orders[1]), device.junk((67, 67), dtype, orders[2])
    result = mrcqr.qr(device.put(a), out=(q, r), method=method)
    assert result.Q is q and result.R is r
    device.check(a, result)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("options", [{}, {"precision": "half"}, {"method": "tsqr"}, {"method": "householder"}], ids=str)
@pytest.mark.parametrize("name", ["condition 1e0", "condition 1e16", "zero columns", "entries near 1e-300"])
def test_in_place(device, name, options, order):
    a = device.put(np.asarray(hard(name), order=order))
    result = mrcqr.qr(a, out=(a, None), **options)
    assert result.Q is a
    device.check(hard(name), result)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", METHODS)
def test_in_place_unchecked(device, method, order):
    a = np.asarray(gaussian(3000, 11, dtype=complex), order=order)
    device.check(a, mrcqr.qr(device.put(a), overwrite_a=True, method=method, check=False).verify())


def test_overwrite_a_is_a_permission(device):
    for a in (gaussian(5, 9), np.arange(40).reshape(10, 4) ** 2):
        device.factor(a, overwrite_a=True)


def test_strided_views(device):
    whole = conditioned(9000, 60, 1e6)
    for method in ("mrcqr", "householder", "cholqr2"):
        for index in (np.s_[::-2, ::3], np.s_[100:, 5:25], np.s_[:, 7:8], np.s_[::-1, ::-1]):
            device.check(whole[index], mrcqr.qr(device.put(whole)[index], method=method))


def test_columns_of_one_array_as_input_and_output(device):
    whole = conditioned(3000, 24, 1e6)
    on_device = device.put(whole)
    device.check(whole[:, :9], mrcqr.qr(on_device[:, :9], out=(on_device[:, 9:18], None), method="mrcqr"))
    untouched = np.r_[:9, 18:24]
    assert np.array_equal(device.get(on_device)[:, untouched], whole[:, untouched])


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint32, np.int64])
def test_integers_and_booleans_become_float64(device, dtype):
    a = np.random.default_rng(0).integers(0, 2, (2000, 6)).astype(dtype)
    result = mrcqr.qr(device.put(a), method="mrcqr")
    assert device.get(result.Q).dtype == np.float64
    device.check(a, result)


def test_mode_r_through_a_plan(device):
    a, r = gaussian(500, 4), device.junk((4, 4))
    with device.plan(a.shape, mode="r") as plan:
        result = plan.factor(device.put(a), out=r)
    assert result.Q is None and result.R is r
    assert np.allclose(device.get(r), np.linalg.cholesky(a.T @ a).T, rtol=1e-12)


def test_results_of_a_plan_do_not_share_memory(device):
    blocks = [conditioned(3000, 8, 1e6, seed=seed) for seed in range(3)]
    with mrcqr.Plan.like(device.put(blocks[0]), method="mrcqr") as plan:
        assert plan.workspace_bytes > 0 and plan.shape == (3000, 8) and plan.dtype == float
        results = [plan.factor(device.put(a)) for a in blocks]
    assert plan.workspace_bytes == 0
    for a, result in zip(blocks, results, strict=True):
        device.check(a, result)


def test_a_plan_keeps_no_operand(device):
    a = device.put(gaussian(3000, 8))
    with mrcqr.Plan.like(a, method="mrcqr") as plan:
        result = plan.factor(a)
        watched = [weakref.ref(x) for x in (a, *result)]
        del a, result
        if device.name != "cpu":  # a device holds them until a later call sees their work finished
            for _ in range(2):
                plan.factor(device.put(gaussian(3000, 8)))
        assert not any(reference() is not None for reference in watched)


@pytest.mark.parametrize("options", [{}, {"precision": "single"}, {"sketch": "sparse"}], ids=str)
def test_the_seed_decides_the_bits(device, no_iteration, options):
    a = device.put(conditioned(8000 if device.name == "cuda" else 20_000 * device.stretch, 20, 1e5))
    state = np.random.get_state()[1].copy()

    def bits(seed):
        return device.get(mrcqr.qr(a, seed=seed, **options).Q).tobytes()

    assert bits(1) == bits(1) != bits(2)
    assert bits(np.random.default_rng(5)) == bits(np.random.default_rng(5))
    assert np.array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize("method", ["auto", "mrcqr"])
def test_rank_deficient_results_repeat_over_junk_and_after_an_error(device, method):
    a = of_rank(2000, 50, 40)
    seen = set()
    with device.plan(a.shape, method=method) as plan:
        for junk in (np.nan, 1e300, -1.0):
            out = (device.put(np.full(a.shape, junk)), device.put(np.full((50, 50), junk)))
            result = plan.factor(device.put(a), out=out)
            device.check(a, result)
            seen.add(b"".join(device.get(x).tobytes() for x in result))
            with pytest.raises(mrcqr.InputError):
                plan.factor(device.put(a * np.nan), out=out)
    assert len(seen) == 1


@pytest.mark.parametrize(("poison", "in_place"), [(np.nan, False), (np.nan, True), (np.inf, True), (-np.inf, False)])
@pytest.mark.parametrize("options", [{"method": method} for method in METHODS] + [{"precision": "half"}], ids=str)
def test_nan_and_inf_are_refused_before_anything_is_written(device, options, in_place, poison):
    good = gaussian(2100, 66)
    bad = good.copy()
    bad[-1, 4] = poison
    a, q, r = device.put(bad), device.put(good), device.put(good[:66])
    with device.plan(good.shape, **options) as plan:
        with pytest.raises(mrcqr.InputError, match=r"NaN or Inf.*column 4"):
            plan.factor(a, out=(a if in_place else q, r))
        assert np.array_equal(device.get(a), bad, equal_nan=True)
        assert np.array_equal(device.get(q), good) and np.array_equal(device.get(r), good[:66])
        device.check(good, plan.factor(device.put(good)))


@pytest.mark.parametrize("shape", [(3, 3), (2, 9), (1, 1), (40, 2)])
@pytest.mark.parametrize("poison", [np.nan, np.inf, complex(0, np.inf)])
def test_nan_and_inf_anywhere_in_a_small_matrix(device, shape, poison):
    for position in (0, -1, shape[1] - 1, -shape[1]):
        for a in (np.zeros(shape, type(poison)), gaussian(*shape, dtype=type(poison))):
            a.flat[position] = poison
            with pytest.raises(mrcqr.InputError, match="NaN or Inf"):
                mrcqr.qr(device.put(a))


@pytest.mark.parametrize("method", ["mrcqr", "householder", "tsqr"])
def test_a_column_too_long_for_r(device, method):
    a = device.put(np.full((3000, 2), 1e308))
    with pytest.raises(mrcqr.InputError, match=r"overflows.*scale"):
        mrcqr.qr(a, method=method, overwrite_a=True)
    assert (device.get(a) == 1e308).all()


@pytest.mark.parametrize("method", ["mrcqr", "cholqr2"])
def test_an_overflow_in_a_squarish_matrix_leaves_out_alone(device, method):
    a, q = gaussian(150, 100), device.put(np.zeros((150, 100)))
    a[5:9, 3] = 1.7e308
    with pytest.raises(mrcqr.InputError, match="column 3 of R overflows"):
        mrcqr.qr(device.put(a), method=method, out=(q, None))
    assert not device.get(q).any()


@pytest.mark.parametrize("shape", [(12, 8), (8, 12), (150, 100)], ids=str)
def test_an_overflow_in_a_stack_leaves_every_member_alone(device, shape):
    a, q = gaussian(3, *shape), device.put(np.zeros((3, shape[0], min(shape))))
    a[0] *= 1e290
    a[1, 2:7, 3] = 1.7e308
    with pytest.raises(mrcqr.InputError, match=r"member \[1\].*column 3 of R overflows"):
        mrcqr.qr(device.put(a), out=(q, None))
    assert not device.get(q).any()


def test_calling_mistakes_name_the_cause_and_leave_the_plan_usable(device):
    matrix = gaussian(60, 4)
    whole = device.put(np.vstack([matrix, matrix]))
    a, q, r = whole[:60], device.junk((60, 4)), device.junk((4, 4))
    mistakes = [
        ("plan is for", {"a": whole}),
        ("would truncate", {"a": device.put(matrix * 1j)}),
        ("must be a pair", {"out": q}),
        (r"must have shape \(60, 4\)", {"out": (whole, r)}),
        (r"must have shape \(4, 4\)", {"out": (q, device.junk((4, 5)))}),
        ("must have dtype float64", {"out": (device.junk((60, 4), np.float32), r)}),
        ("is a list", {"out": (matrix.tolist(), r)}),
        ("overlaps a without being a", {"out": (whole[1:61], r)}),
        ("array of its own", {"out": (q, whole[:4])}),
        ("array of its own", {"out": (q, q[:4])}),
    ]
    if np.longdouble().itemsize > 8:  # it is a double on Windows and on Apple silicon
        mistakes.append(("convert it", {"a": matrix.astype(np.longdouble)}))
    with device.plan((60, 4)) as plan:
        for message, arguments in mistakes:
            with pytest.raises(mrcqr.InputError, match=message):
                plan.factor(**{"a": a, **arguments})
        assert np.isnan(device.get(q)).all()
        device.check(matrix, plan.factor(a, out=(q, r)))
    with pytest.raises(mrcqr.InputError, match="stores no Q"):
        mrcqr.qr(a, mode="r", out=(q, r))


def test_a_closed_plan(device):
    plan = device.plan((10, 2))
    with pytest.raises(TypeError, match="make a new one"):
        copy.copy(plan)
    plan.close()
    plan.close()
    with pytest.raises(mrcqr.PlanClosedError, match="new Plan"):
        plan.factor(device.put(gaussian(10, 2)))


def test_a_forgotten_plan_is_closed(device):
    plan = device.plan((10, 2))
    engine = plan._engine
    del plan
    gc.collect()
    assert engine.closed


def test_close_from_the_plans_own_callback_is_refused_and_can_be_repeated(device):
    plan = device.plan((40, 3))
    with pytest.raises(mrcqr.InputError, match="once that call has returned"):
        mrcqr.orthogonalize(device.put(gaussian(40, 3)), inner=lambda x: plan.close(), plan=plan)
    device.check(gaussian(40, 3), plan.factor(device.put(gaussian(40, 3))))
    plan.close()
    assert plan._engine.closed and plan.workspace_bytes == 0
