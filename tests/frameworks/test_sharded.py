"""Process groups and DTensors, on real processes that talk by gloo over the loopback interface."""

import pytest

from ..support.processes import run_on_gloo


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.thorough)])
def test_a_process_group_does_all_that_mpi_does(ranks):
    assert "all ranks finished" in run_on_gloo(ranks, "-m", "tests.distributed.on_ranks", "cpu")


@pytest.mark.thorough
def test_with_a_gpu_for_each_rank(machine):
    assert "all ranks finished" in run_on_gloo(2, "-m", "tests.distributed.on_ranks", "cuda", "every_job")


@pytest.mark.parametrize("ranks", [2, *(pytest.param(count, marks=pytest.mark.thorough) for count in (3, 4))])
def test_dtensors(ranks):
    """Four ranks make a mesh of two by two."""
    assert "all ranks finished" in run_on_gloo(ranks, "-m", "tests.frameworks.on_a_mesh")
