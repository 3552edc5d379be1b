import pytest

from ..support.processes import run_on_ranks


@pytest.mark.parametrize("ranks", [2, *(pytest.param(count, marks=pytest.mark.thorough) for count in (1, 3, 4))])
def test_on_the_cpu(ranks):
    assert "all ranks finished" in run_on_ranks(ranks, "-m", "tests.distributed.on_ranks", "cpu")


@pytest.mark.thorough
def test_with_one_device_for_each_rank(machine):
    assert "all ranks finished" in run_on_ranks(2, "-m", "tests.distributed.on_ranks", "cuda")
