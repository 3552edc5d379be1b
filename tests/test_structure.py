"""Rules for the package's shape that the import contracts in pyproject.toml cannot state."""

import ast
import re
from collections import Counter

import pytest

from mrcqr.options import Keywords, Options

from .support.processes import ROOT

PACKAGE = ROOT / "mrcqr"
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def files_with(pattern, folder=""):
    return [name for name, text in SOURCES.items() if name.startswith(folder) and re.search(pattern, text)]


def test_the_solvers_hold_no_step_for_mpi():
    assert files_with(r"\bcomm\.\w+\(|together\(|allgather|allreduce|bcast|\bRanks\b", "solvers/") == []


def test_no_errors_text_is_edited_or_parsed():
    """But for NVIDIA's bindings, which give their status only as text."""
    text = r"str\((\w*error|message|\w*warning)[\w.]*\)"
    found = files_with(rf"{text}\.(replace|find|startswith)|\bin {text}|\bre\.\w+\(.*{text}|\bmessage\.replace")
    assert found == ["cuda/vendor/failures.py"]


def test_the_options_are_the_public_ones():
    assert set(Options._fields) == {"mode", *Keywords.__annotations__} - {"check_finite"}


def test_no_two_classes_share_a_name():
    names = (node.name for text in SOURCES.values() for node in ast.walk(ast.parse(text)) if type(node) is ast.ClassDef)
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_folder_is_crowded():
    counts = Counter(name.rpartition("/")[0] for name in SOURCES)
    assert max(counts.values()) <= 16 and counts["cuda/kernels"] <= 6


def test_a_launch_stands_in_its_step():
    launching = files_with(r"kernels\.(launch|in_blocks|over_entries)\(")
    assert {name.rpartition("/")[0] for name in launching} == {"cuda/steps", "cuda/kernel_trials"}


def test_only_the_door_asks_for_a_route_and_opens_an_engine():
    assert sorted(files_with(r"(?<!def )\broute_for\(|\bEngine\(")) == ["engine/call.py", "engine/tuning.py"]


@pytest.mark.parametrize(
    "name", [r"environ, .?_data|environ\._data", "_real_set_num_threads", "_sparsetools", r"\._meta\b"]
)
def test_a_private_name_of_another_library_is_not_used(name):
    assert files_with(name) == []
