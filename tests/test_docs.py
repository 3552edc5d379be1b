"""The Python in the README and docs/ runs; the blocks of one page share their names."""

import doctest
import inspect
import re
import sys

import pytest

import mrcqr
from mrcqr.options import Keywords

from .support.processes import ROOT, run_on_ranks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        if "mpi4py" in block:
            (tmp_path / "example.py").write_text(block)
            for ranks in (1, 4):
                run_on_ranks(ranks, tmp_path / "example.py")
            continue
        if re.search("import (torch|jax)", block) and not request.config.getoption("--frameworks"):
            continue
        if "import cupy" in block:
            monkeypatch.setitem(sys.modules, "cupy", request.getfixturevalue("cupy"))
        exec(compile(block, page.name, "exec"), names)
    assert any("assert " in block for block in blocks(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


PUBLIC = {name: getattr(mrcqr, name) for name in mrcqr.__all__ if name != "linalg"}
PUBLIC |= {f"linalg.{name}": getattr(mrcqr.linalg, name) for name in ("qr", "lstsq", "svd")}
PUBLIC["Plan.factor"] = mrcqr.Plan.factor


@pytest.mark.parametrize("name", PUBLIC)
def test_help_names_every_parameter_and_has_an_example_that_runs(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    if (inspect.isfunction(public) or name.endswith(("Plan", "RunningQR"))) and name != "clear_cache":
        described = text[text.index("Parameters\n") : text.index("Returns\n")]
        parameters = set(inspect.signature(public).parameters) - {"self"}
        if name == "qr":
            parameters = parameters - {"options"} | set(Keywords.__annotations__)
        assert parameters <= set(re.findall(r"\w+", described)) and "Raises\n" in text
    assert all(inspect.getdoc(member) for key, member in vars(public).items() if key[0] != "_" and callable(member))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
