"""The Python in the README and docs/ runs; the blocks of one page share their names."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import mrcqr
import mrcqr.scipy
from mrcqr.options import Keywords

from .cuda.real.processes import run
from .support.processes import ROOT, run_on_ranks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


WITH_EXAMPLES = [page for page in PAGES if blocks(page) and page.name != "reference.md"]
FOR_A_GPU = [page for page in WITH_EXAMPLES if "import cupy" in "".join(blocks(page))]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.real] * (page in FOR_A_GPU)) for page in WITH_EXAMPLES],
)
def test_the_examples_run(page, request, tmp_path, monkeypatch):
    """Those for a GPU run under the real CuPy."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        if "mpi4py" in block:
            (tmp_path / "example.py").write_text(block)
            for ranks in (1, 4):
                run_on_ranks(ranks, tmp_path / "example.py")
            continue
        if re.search(r"import (torch|jax)|\btorch\.", block) and not request.config.getoption("--frameworks"):
            continue
        if "import cupy" in block:
            request.getfixturevalue("cupy")
        exec(compile(block, page.name, "exec"), names)
    assert any("assert " in block for block in blocks(page))
    if page.name == "README.md":
        assert names["result"].report.kernels == "fused" and type(names["result"].Q) is sys.modules["cupy"].ndarray


@pytest.mark.real
def test_the_training_step_is_captured(standins, torch):
    assert "CUDAGraph" in run(standins, "".join(blocks(ROOT / "docs" / "training.md")) + "print(type(graph))")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\(([^)#:]*)(#([^)]*))?\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings], (target, anchor)


def test_the_reference_is_what_the_docstrings_give(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/reference.py", tmp_path / "built.md"], check=True)
    built, kept = (path.read_text(encoding="utf-8") for path in (tmp_path / "built.md", ROOT / "docs/reference.md"))
    assert re.findall(r"\w+", built) == re.findall(r"\w+", kept), "run python scripts/reference.py"
    assert [name for name in [*PUBLIC, "torch.qr", "jax.qr"] if f"# `mrcqr.{name}`" not in kept] == []


PUBLIC = {name: getattr(mrcqr, name) for name in mrcqr.__all__ if name not in ("linalg", "scipy")}
PUBLIC |= {f"linalg.{name}": getattr(mrcqr.linalg, name) for name in ("qr", "lstsq", "svd")}
PUBLIC |= {f"scipy.{name}": getattr(mrcqr.scipy, name) for name in ("qr", "lstsq", "svd", "svdvals", "orth")}
PUBLIC["Plan.factor"] = mrcqr.Plan.factor


@pytest.mark.parametrize("name", PUBLIC)
def test_help_names_every_parameter_and_has_an_example_that_runs(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    if (inspect.isfunction(public) or name.endswith(("Plan", "RunningQR"))) and name != "clear_cache":
        described = re.split("Returns\n|Raises\n", text[text.index("Parameters\n") :])[0]
        parameters = set(inspect.signature(public).parameters) - {"self"}
        if name == "qr":
            parameters = parameters - {"options"} | set(Keywords.__annotations__)
        assert parameters <= set(re.findall(r"\w+", described)) and "Raises\n" in text
    assert all(inspect.getdoc(member) for key, member in vars(public).items() if key[0] != "_" and callable(member))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
