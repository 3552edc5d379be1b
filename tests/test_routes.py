"""The tables in engine/routes.py: they are true, the manual has them word for word, and spelling plays no part."""

import inspect
import itertools
import re

import numpy as np
import pytest

import mrcqr
from mrcqr.cpu.runtime.compiled import vector_bits
from mrcqr.engine import routes
from mrcqr.options import Keywords

from .support.matrices import conditioned, gaussian, orthonormal
from .support.processes import ROOT
from .support.routes import functions_called, route_of

ROWS = [line for line in routes.__doc__.splitlines() if line.startswith("|")]
GPU, VENDOR = {"device": "cuda"}, {"device": "cuda", "kernels": "vendor"}


def call(name, *shape, **facts):
    return lambda: route_of(name, *shape, **facts)


def qr(*shape, **facts):
    return call("qr", *shape, **facts)


# For each row: some of its words, calls that it takes, and calls just beyond its thresholds that it does not.
EXAMPLES = [
    (
        "is empty",
        [qr(0, 3, method="cholqr"), qr(3, 4, method="mrcqr")],
        [qr(4, 4, method="mrcqr"), qr(3, 4, method="tsqr")],
    ),
    ("`method=` is not", [qr(9, 3, method="cholqr2"), qr(10**6, 3, method="householder")], [qr(9, 3)]),
    (
        "m < 2n, or",
        [qr(5, 100, all_rows=199), qr(11_999, 1000), qr(119, 10, place="chunks")],
        [qr(5, 100, all_rows=200), qr(12_000, 1000)],
    ),
    ("or in Dask's chunks", [qr(5, 100, all_rows=200), qr(120, 10, place="chunks")], [qr(120, 10)]),
    (
        "judges rank",
        [call(name, 2049, 2, dtype=complex) for name in ("lstsq", "pivoted_qr", "orthogonalize", "RunningQR")]
        + [call("lstsq", 2**14 + 1, 1, rhs=1)],
        [call("lstsq", 2048, 2, dtype=complex), qr(2049, 2, dtype=complex), call("lstsq", 2**14, 1, rhs=1)],
    ),
    ("is real, n <= 64", [qr(999, 64), qr(9374, 8)], [qr(1000, 64), qr(9375, 8)]),
    (
        "is complex or n > 64",
        [qr(15_624, 8, dtype=complex), qr(83_333, 2, dtype=complex)],
        [qr(15_625, 8, dtype=complex), qr(83_334, 2, dtype=complex), qr(780, 65)],
    ),
    ("without that code", [qr(16_713, 32), qr(2**24 - 1, 1)], [qr(16_714, 32), qr(2**24, 1)]),
    ("`workspace_limit`", [qr(41_666, 8, workspace_limit=2**30, **GPU)], [qr(41_667, 8, workspace_limit=2**30, **GPU)]),
    ("fit in shared memory", [qr(9, 1000, 8, **GPU)], [qr(1000, 8, **GPU), qr(9, 40_000, 8, **GPU)]),
    ("mn <= 2^17", [qr(2**13, 16, **VENDOR)], [qr(2**13 + 1, 16, **VENDOR)]),
    ("| mrcqr | In every other", [qr(10**6, 20)], []),
    (
        "not in one process's memory",
        [
            qr(2048, 64, **x)
            for x in (
                {"method": "mrcqr"},
                {"sketch": "rows"},
                {"place": "store"},
                {"place": "chunks"},
                {"all_rows": 4096},
            )
        ],
        [call(name, 2048, 64) for name in ("qr", "Plan", "svd", "pivoted_qr", "lstsq")] + [qr(3, 2048, 64)],
    ),
    (
        "N > 1024",
        [qr(9000, 1025), qr(9000, 513, dtype=complex), qr(511, 64), qr(1023, 512), qr(2051, 513)],
        [qr(9000, 1024), qr(9000, 512, dtype=complex), qr(512, 64), qr(1024, 512), qr(2052, 513)],
    ),
    (
        "< 300,000",
        [qr(3124, 8), qr(2, 1249, 4, dtype=complex)],
        [qr(3125, 8), qr(512, 1, dtype=complex), qr(2, 1250, 4, dtype=complex)],
    ),
    ("4 MiB", [qr(12_000, 256), qr(2**15, 16), qr(2**16, 16, dtype="f")], [qr(12_001, 256), qr(2**15 + 1, 16)]),
    ("| The method | In every other", [qr(10**6, 20)], []),
    (
        '`kernels="vendor"`',
        [qr(10**6, 8, **VENDOR), qr(10**6, 8, method="tsqr", **GPU), qr(20, 8, **GPU)],
        [qr(3, 20, 8, **GPU)],
    ),
    ("n <= 512", [qr(10**6, 512, **GPU), qr(10**6, 513, kernels="fused", **GPU)], [qr(10**6, 513, **GPU)]),
    ("| Vendor | In every other", [qr(10**6, 513, **GPU)], []),
    (
        "`Plan` | Direct",
        [qr(2**8, 128), qr(3, 4), call("Plan", 3, 4)],
        [qr(2**8 + 1, 128), qr(2, 3, 4), qr(3, 4, method="householder"), qr(3, 4, place="store"), qr(3, 4, all_rows=3)],
    ),
    (
        "| Transposed",
        [call("svd", 64, 129), call("svd", 5, 100, 200), call("lstsq", 100, 200, rhs=1)],
        [
            *(call("svd", 64, 128), call("svd", 100, 199), call("svd", 100, 200, method="tsqr"), qr(100, 200)),
            *(call("lstsq", 100, 200, rhs=1, **x) for x in ({"place": "store"}, {"has_ridge": True})),
            call("lstsq", 2, 100, 200, rhs=1),
        ],
    ),
    (
        "| `svd` | Direct",
        [call("svd", 128, 4), call("svd", 16, 128, 4)],
        [call("svd", 129, 4), call("svd", 17, 128, 4), call("svd", 9, 4, method="tsqr")],
    ),
    (
        "| `pivoted_qr` | Direct",
        [call("pivoted_qr", 199, 100), call("pivoted_qr", 128, 4)],
        [call("pivoted_qr", 200, 100), call("pivoted_qr", 129, 4), call("pivoted_qr", 5, 128, 4)],
    ),
    (
        "m(n + k) <= 8192. |",
        [call("lstsq", 2048, 3, rhs=1), call("lstsq", 9, 3, rhs=1, place="store")],
        [call("lstsq", 2049, 1, rhs=1), call("lstsq", 2048, 3, rhs=2), call("lstsq", 9, 3, rhs=1, method="tsqr")],
    ),
    (
        "| `lstsq` | Projected",
        [call("lstsq", 999, 3, rhs=33, place=x) for x in ("store", "chunks")],
        [call("lstsq", 999, 3, rhs=32, place="store"), call("lstsq", 999, 3, rhs=33)],
    ),
    ("`RunningQR`", [call("RunningQR", 999, 3, rhs=33)], [call("RunningQR", 999, 3, rhs=32)]),
    (
        "n > max(m, 32)",
        [call("lstsq", 2048, 3, rhs=33), call("lstsq", 200, 201, rhs=1)],
        [call("lstsq", 2049, 3, rhs=33), call("lstsq", 200, 200, rhs=1), call("lstsq", 999, 3, rhs=33, all_rows=999)],
    ),
    ("In groups", [call("lstsq", 5000, 3, rhs=33)], [call("lstsq", 5000, 3, rhs=32), call("lstsq", 5000, 40, rhs=40)]),
    (
        "`Plan` | Iterated",
        [qr(2, 10**6, 8, **GPU), qr(2, 250, 288, **GPU), qr(1, 2**17, 8, **GPU), call("drop-in", 2, 2**19, 8, **GPU)],
        [
            *(qr(2, 1000, 8, **GPU), qr(2, 10**4, 289, **GPU), qr(1, 2**17 + 1, 8, **GPU), qr(2, 10**6, 8, **VENDOR)),
            *(
                qr(2, 10**6, 8, **x, **GPU)
                for x in ({"sketch": "rows"}, {"method": "mrcqr"}, {"workspace_limit": 2**30})
            ),
            call("svd", 3, 10**6, 8, **GPU),
            call("drop-in", 2, 2**19 + 1, 8, **GPU),
        ],
    ),
    ("`Plan` | Batched", [qr(1, 9, 3), call("Plan", 2, 600, 600)], [qr(9, 3), qr(4, 10**6, 20)]),
    (
        "| The solvers | Batched",
        [call("svd", 3, 2**9, 64), call("pivoted_qr", 3, 9, 9), call("lstsq", 3, 2**7, 63, rhs=1)],
        [
            *(call("svd", 2, 9, 3), call("svd", 3, 2**9 + 1, 64), call("pivoted_qr", 3, 8, 9)),
            *(call("lstsq", 3, 2**7, 63, rhs=2), call("lstsq", 3, 9, 2, rhs=33)),
            call("lstsq", 3, 2, 9, rhs=1, has_ridge=True),
        ],
    ),
]
TAKES = {
    "Householder QR": lambda route: route.method == "householder",
    "The named method": lambda route: route.method == route.options.method != "auto",
    "mrcqr": lambda route: route.method == "auto",
    "Vendor": lambda route: route.fused is None,
    "Fused": lambda route: route.fused is not None,
    "Direct": lambda route: route.is_direct,
    "Transposed": lambda route: route.is_transposed,
    "The method": lambda route: not route.is_iterated,
    "Projected": lambda route: route.sides == "projected",
    "In groups": lambda route: route.sides == "groups",
    "Iterated": lambda route: route.is_iterated,
    "Batched": lambda route: route.is_batched,
}
RULES = [row for row in ROWS if not re.search(r"\| (When|---) \|$", row)]


def test_the_manual_has_the_same_tables():
    page = (ROOT / "docs/routes.md").read_text(encoding="utf-8")
    assert [line for line in page.splitlines() if line.startswith("|")] == ROWS


@pytest.mark.parametrize(
    ("row", "example"), list(itertools.zip_longest(RULES, EXAMPLES)), ids=[words for words, *_ in EXAMPLES]
)
def test_each_row_is_true_on_both_sides_of_its_thresholds(row, example, request, monkeypatch):
    words, within, beyond = example
    assert words in row
    monkeypatch.delenv("MRCQR_KERNELS", raising=False)
    if re.search("On a GPU|Vendor|Fused", row):
        request.getfixturevalue("machine")  # an H100
    if "without that code" in row:
        monkeypatch.setenv("MRCQR_SIMD", "0")
    elif re.search(r"compiled code|^\| (The method|Iterated) \|", row) and not vector_bits():
        pytest.skip("needs the compiled code")
    takes = TAKES[row.split(" | ")[-2].removeprefix("| ")]
    assert [takes(route()) for route in within + beyond] == [True] * len(within) + [False] * len(beyond)


OPTIONS = {"device": None, "method": "auto", "sketch": "auto", "precision": "auto", "sketch_size": None, "seed": 0}
OPTIONS |= {"workspace_limit": None, "kernels": "auto", "check_finite": True}
JOBS = {
    "qr": lambda a: (a,),
    "svd": lambda a: (a,),
    "pivoted_qr": lambda a: (a,),
    "lstsq": lambda a: (a, gaussian(*a.shape[:-1], dtype=a.dtype)),
    "orthogonalize": lambda a: (a, orthonormal(len(a), 2).astype(a.dtype)),
    "randomized_svd": lambda a: (a, 2),
}


@pytest.mark.backends("cpu", "cpu-blas")
@pytest.mark.parametrize("shape", [(80, 4), (3, 5), (1500, 9), (70_000, 16), (6, 30, 4)], ids=str)
@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("name", JOBS)
def test_spelling_out_the_defaults_changes_neither_the_bits_nor_the_work(device, name, dtype, shape):
    assert OPTIONS.keys() == Keywords.__annotations__.keys()
    if name in ("orthogonalize", "randomized_svd") and (len(shape) > 2 or shape == (3, 5)):
        shape = (40, 3)
    a = (gaussian(*shape) * np.logspace(0, -3, shape[-1]) @ orthonormal(shape[-1], shape[-1])).astype(dtype)
    function, arguments = getattr(mrcqr, name), JOBS[name](a)
    own = list(inspect.signature(function).parameters.values())[len(arguments) :]
    defaults = {x.name: x.default for x in own if x.default is not x.empty} | OPTIONS

    def run(**keywords):
        function(*arguments, **keywords)
        with functions_called() as called:
            result = function(*arguments, **keywords)
        return [np.asarray(x).tobytes() for x in result], called

    bits, steps = run()
    for keywords in (defaults, {"seed": 0}, {"check_finite": False}, {"device": "cpu"}):
        its_bits, its_steps = run(**keywords)
        assert its_bits == bits
        assert its_steps == steps or a.size > 2**20  # there, threads share the steps out as they come


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("condition", [3, 1e3])
def test_the_form_of_a_small_problem_does_not_change_x(dtype, condition):
    a, b = conditioned(80, 4, condition, np.dtype(dtype)), gaussian(80, dtype=np.dtype(dtype))
    wanted = mrcqr.lstsq(a, b)
    for found in (mrcqr.lstsq(a, b[:, None]), mrcqr.lstsq(a, b, 1e-9), mrcqr.lstsq(a, b, weights=np.ones(80))):
        assert all(np.array_equal(np.ravel(x), np.ravel(y)) for x, y in zip(found, wanted, strict=True))
        assert np.array_equal(found.standard_errors.ravel(), wanted.standard_errors)


@pytest.mark.parametrize("shape", [(9, 3), (9000, 30)])
@pytest.mark.parametrize("name", JOBS)
def test_a_generator_is_advanced_once(name, shape):
    given, reference = np.random.default_rng(0), np.random.default_rng(0)
    getattr(mrcqr, name)(*JOBS[name](1e300 * gaussian(*shape) / 1e3), seed=given)  # a direct route gives it up
    reference.integers(2**63)
    assert given.random() == reference.random()


def test_the_default_runs_the_papers_algorithm(device):
    a = conditioned(8000 if device.is_emulated else 24_000 * device.stretch, 24, 1e9)
    mrcqr.qr(device.put(a))  # a GPU first tries its kernels
    with functions_called() as called:
        report = device.factor(a)
    names = (name.removeprefix("quick_") for name in called)
    steps = [name for name in names if name in ("with_sketch", "triangle", "finish")]
    assert report.method == "mrcqr" and steps[:2] == ["with_sketch", "triangle"] and steps[-1] == "finish"
