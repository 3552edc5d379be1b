"""The GPU model must follow a kernel's loops, wherever their counters have been."""

import pytest

pytestmark = [pytest.mark.usefixtures("machine"), pytest.mark.no_cover]

_KERNEL = """extern "C" __global__ void __launch_bounds__(1024, BLOCKS) kernel(double *out, int count) {
    double x[SIZE];
    _Pragma("unroll") for (int k = 0; k < SIZE; k++) x[k] = out[k * 64 + threadIdx.x];
    const int turns = TURNS;
    _Pragma("unroll 1") for (int turn = 0; turn < turns; turn++)
        _Pragma("unroll") for (int k = 0; k < SIZE; k++) x[k] = fma(x[k], x[(k + 1) % SIZE], 1.5);
    _Pragma("unroll") for (int k = 0; k < SIZE; k++) out[k * 64 + threadIdx.x] = x[k];
}"""


def followed(turns, **macros):
    """The program, and how many FMAs each of two warps makes with count = 5."""
    from benchmarks.gpu.model.sass import compiled
    from benchmarks.gpu.model.trace import follow

    program = compiled(_KERNEL.replace("TURNS", turns), tuple(macros.items()), 90)
    traces = follow(program, 0, 1, 64, [2**40, 5], 2**17)
    return program, [sum(instruction.name == "DFMA" for instruction, _ in trace) for trace in traces]


def test_a_counter_that_comes_from_another_lane():
    turns = "__shfl_sync(~0u, threadIdx.x + count, 3)"
    assert followed(turns, BLOCKS="1", SIZE="2")[1] == [2 * 8, 2 * 40]


def test_a_kernel_that_spills():
    program, counts = followed("count + threadIdx.x / 32", BLOCKS="2", SIZE="24")
    assert any(instruction.name == "LDL" for instruction in program.code) and counts == [24 * 5, 24 * 6]
