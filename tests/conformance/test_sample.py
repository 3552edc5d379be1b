"""A preconditioner from a sample of rows."""

from functools import partial

import numpy as np
import pytest

import mrcqr
from mrcqr.backend import Tall
from mrcqr.methods.sample import sampled_rows

from ..support.guarantee import assert_same_gram
from ..support.matrices import HARD, conditioned, gaussian, hard
from ..support.routes import sums_in_double

pytestmark = pytest.mark.usefixtures("no_iteration")

M, N = 20_000, 24


def steps_of(plan, monkeypatch):
    """The sweeps over A that the plan makes from now on."""
    backend, log = plan._engine.backend, []

    def logged(name, step, *arguments, **keywords):
        log.append(arguments[1].kind if name == "sketch" else name)
        return step(*arguments, **keywords)

    for name in ("sketch", "gram", "multiply", "magnitudes", "reflect"):
        monkeypatch.setattr(backend, name, partial(logged, name, getattr(backend, name)))

    def write_ahead(*arguments, step=backend.conclude_and_multiply):
        found = step(*arguments)
        log.extend(["multiply"] * bool(found and found[-1]))
        return found

    monkeypatch.setattr(backend, "conclude_and_multiply", write_ahead)
    return log


def a_few_heavy_rows(m):
    a = conditioned(m, N, 1e4)
    a[[5, 7001, 13_003]] = 1e12 * gaussian(3, N)
    return a


@pytest.mark.parametrize("mode", ["reduced", "r"])
@pytest.mark.parametrize(
    "make",
    [
        lambda m: conditioned(m, N, 1e12),
        lambda m: np.vander(np.linspace(0, 1, 4 * m), 14),
        lambda m: np.random.default_rng(0).lognormal(size=(m, N)),
        lambda m: conditioned(m, N, 1e4, np.complex64),
    ],
)
def test_most_matrices_are_read_twice_and_for_r_once(device, make, mode, monkeypatch):
    a = make(M * device.stretch)
    with device.plan(a.shape, a.dtype, mode=mode) as plan:
        log = steps_of(plan, monkeypatch)
        result = plan.factor(device.put(a))
    report = result.report
    if report.kernels == "fused" and sums_in_double(a.dtype):  # that pass is a step of its own
        assert (log, report.method, report.passes) == ([], "cholqr", 1)
    else:
        assert log == ["rows", "gram", "multiply"][: 3 if mode == "reduced" else 2]
        assert (report.method, report.sketch, report.precision) == ("mrcqr", "rows", None)
    assert_same_gram(a, device.get(result.R)) if mode == "r" else device.check(a, result)


@pytest.mark.parametrize("name", HARD)
def test_hard_matrices(device, name):
    device.factor(hard(name), method="mrcqr", sketch="rows")
    if device.name == "cpu":  # where the default's first attempts are otherwise seen only on taller matrices
        device.factor(hard(name, 8192 * device.stretch))


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("name", ["top rows", "repeated columns", "zero columns"])
def test_a_singular_sample_costs_no_pass(device, name, monkeypatch):
    a = hard(name, 8192 * device.stretch)
    with device.plan(a.shape) as plan:
        log = steps_of(plan, monkeypatch)
        assert device.check(a, plan.factor(a)).sketch == "sparse"
    assert log[:2] == ["rows", "sparse"] and log.count("gram") == 1


def test_a_plan_remembers_a_miss_for_a_while(device, monkeypatch):
    if device.name == "cuda":  # where each call is slow to emulate
        monkeypatch.setattr("mrcqr.methods.sketch_policy._CALLS_AFTER_MISS", 3)
    m = M * device.stretch
    heavy, easy = a_few_heavy_rows(m), device.put(conditioned(m, N, 1e6))
    with device.plan((m, N)) as plan:
        log = steps_of(plan, monkeypatch)
        with pytest.raises(mrcqr.InputError):
            plan.factor(device.put(np.where(np.arange(m)[:, None] == 5, np.nan, heavy)))
        assert plan.factor(easy).report.sketch == "rows", "a refused call is no miss"
        first = device.check(heavy, plan.factor(device.put(heavy)))
        log.clear()
        assert device.check(heavy, plan.factor(device.put(heavy))).passes < first.passes and "rows" not in log
        assert "rows" in (plan.factor(easy).report.sketch for _ in range(40))


def test_only_auto_samples_unless_it_is_named(device):
    a = conditioned(M * device.stretch, N, 1e3)
    for options in ({"method": "mrcqr"}, {"check": False}, {"sketch": "sparse"}, {"precision": "double"}):
        assert device.check(a, mrcqr.qr(device.put(a), **options).verify()).sketch != "rows"
    for options in ({"method": "mrcqr"}, {"check": False}, {"sketch_size": 500}):
        assert device.check(a, mrcqr.qr(device.put(a), sketch="rows", **options).verify()).sketch == "rows"
    with pytest.raises(mrcqr.AccuracyError):
        mrcqr.qr(device.put(a_few_heavy_rows(len(a))), method="mrcqr", sketch="rows", check=False).verify()
    with pytest.raises(mrcqr.InputError, match="cannot go with sketch='rows'"):
        mrcqr.qr(device.put(a), sketch="rows", precision="half")


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e308])
@pytest.mark.parametrize("n", [N, 110])
def test_what_the_sample_did_not_see_is_refused_before_out_is_written(device, n, poison):
    a = conditioned(5000, n, 1e6)
    q, r = device.put(np.ones_like(a)), device.put(np.ones((n, n)))
    with device.plan(a.shape) as plan:
        a[np.setdiff1d(np.arange(5000), sampled_rows(plan._engine.policy.sample))[-9:], 3] = poison
        with pytest.raises(mrcqr.InputError, match="column 3"):
            plan.factor(device.put(a), out=(q, r))
    assert (device.get(q) == 1).all() and (device.get(r) == 1).all()


@pytest.mark.parametrize("m", [30, 5003])
def test_every_backend_takes_the_same_rows(device, m):
    a = gaussian(m, 5)
    on_device = device.put(a)
    with device.plan(a.shape, method="mrcqr", sketch="rows", seed=9) as plan:
        backend, spec = plan._engine.backend, plan._engine.policy.sample
        with backend.session(on_device, None) as arrays, backend.bind([arrays.read(on_device, "a")], None):
            sample = backend.steps.fetch(backend.sketch(Tall(), spec))
    rows, edges = sampled_rows(spec), np.arange(spec.rows + 1) * m // spec.rows
    assert ((edges[:-1] <= rows) & (rows < edges[1:])).all()
    assert np.array_equal(sample, a[rows] * np.sqrt(m / spec.rows))


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("noise", [0, 1])
def test_lstsq_reads_a_once(device, noise, monkeypatch):
    sweeps, sweep = [], mrcqr.cpu.sweeps.panels.Panels.sum
    monkeypatch.setattr(mrcqr.cpu.sweeps.panels.Panels, "sum", lambda *args: sweeps.append(args[1]) or sweep(*args))
    a = conditioned(M, N, 30)
    b = a.sum(axis=1) + noise * gaussian(M, seed=3)
    assert np.allclose(mrcqr.lstsq(a, b)[0], np.linalg.lstsq(a, b)[0], rtol=1e-11)
    assert sweeps == ["solve and Gram"]


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("row", [3, -3])
def test_a_hopeless_pass_is_given_up(device, row):
    a, reached = conditioned(2**16, 60, 1e4), []
    a[row] = 1e12
    token = mrcqr.base.progress.listener.set(lambda name, done, _: reached.append((name, done)))
    try:
        report = device.factor(a, out=(np.empty_like(a), None))
    finally:
        mrcqr.base.progress.listener.reset(token)
    assert (report.sketch, report.passes) == ("sparse", 2)
    assert reached.count(("solve and Gram", len(a))) == 1
