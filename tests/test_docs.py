"""The Python in the README and docs/ runs; the blocks of one page share their names."""

import re
import sys

import pytest

from .processes import ROOT, run_on_ranks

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
            run_on_ranks(4, tmp_path / "example.py")
            continue
        if "import cupy" in block:
            monkeypatch.setitem(sys.modules, "cupy", request.getfixturevalue("cupy"))
        exec(compile(block, page.name, "exec"), names)
    assert any("assert " in block for block in blocks(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
