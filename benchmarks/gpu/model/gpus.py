"""The GPUs that are modelled.

Latencies and bandwidths are from Dominik Ernst's gpu-benches: its pointer chase, and its read and scale kernels at full
occupancy. The counts of units are NVIDIA's.
"""

from __future__ import annotations

from typing import NamedTuple

from mrcqr.cuda.vendor.driver import Traits

BLOCK_START = 400  # cycles from a block's end to its successor's start: gpu-benches' kernel that only stores
# For these no measurement was at hand.
BARRIER = 30  # cycles
MMA_LATENCY = 32  # cycles: twice the interval that the compiler leaves between two
SLOW_LATENCY = 20  # of the special functions, conversions, special registers and indexed constants
L2_BYTES_PER_CYCLE = 32  # for one multiprocessor
BYTES_IN_FLIGHT = 32 << 10  # at most, for one multiprocessor


class Gpu(NamedTuple):
    name: str
    architecture: int
    multiprocessors: int
    hertz: float
    read_rate: float  # bytes a second
    copy_rate: float  # bytes read and written
    l1_latency: int  # cycles; taken for shared memory and shuffles too
    l2_latency: int
    memory_latency: int
    double_lanes: int  # on a multiprocessor, as the rest
    single_lanes: int
    most_warps: int
    shared_bytes: int
    l1_and_shared_bytes: int

    @property
    def write_rate(self) -> float:
        """What is left of a copy's time after its reads."""
        return 1 / (2 / self.copy_rate - 1 / self.read_rate)

    def resident_blocks(self, threads: int, registers: int, shared: int) -> int:
        """Each of four schedulers has 16,384 registers, given out 256 at a time; a block reserves 1 KB."""
        warps = min(4 * (64 // -(-registers // 8)), self.most_warps)
        return min(warps // (threads // 32), self.shared_bytes // (shared + 1024), 32)


H100 = Gpu("H100 PCIe", 90, 114, 1.755e9, 1942e9, 1704e9, 34, 265, 658, 64, 128, 64, 228 << 10, 256 << 10)
# It has the same chip. The latencies of the PCIe card are taken, and its shares of the nominal bandwidth.
H100_SXM = H100._replace(
    name="H100 SXM", multiprocessors=132, hertz=1.98e9, read_rate=3352e9 * 1942 / 2039, copy_rate=3352e9 * 1704 / 2039
)
A100 = Gpu("A100 80GB", 80, 108, 1.41e9, 1769e9, 1732e9, 36, 211, 572, 32, 64, 64, 164 << 10, 192 << 10)
# The L40 has the same chip. Its latencies are taken, and its shares of the nominal bandwidth.
RTX_4090 = Gpu(
    "RTX 4090", 89, 128, 2.52e9, 1008e9 * 844 / 864, 1008e9 * 770 / 864, 36, 277, 632, 2, 128, 48, 100 << 10, 128 << 10
)
# Only for the checks. NVRTC no longer compiles for it, so it runs the A100's code, whose units are as wide.
V100 = Gpu("V100 PCIe", 80, 80, 1.38e9, 891e9, 788e9, 30, 214, 436, 32, 64, 64, 96 << 10, 128 << 10)

_NOMINAL_RATES = {H100: 2039e9, A100: 2039e9, RTX_4090: 1008e9}


def like(traits: Traits) -> Gpu:
    """The modelled GPU of the nearest architecture, with this device's own counts, clock and nominal bandwidth."""
    kin = [gpu for gpu in _NOMINAL_RATES if (gpu.double_lanes > 2) == (traits.single_over_double <= 2)]
    gpu = min(kin, key=lambda gpu: abs(gpu.architecture - traits.architecture))
    share = traits.bytes_per_second / _NOMINAL_RATES[gpu]
    if (traits.architecture, traits.multiprocessors) == (gpu.architecture, gpu.multiprocessors):
        return gpu
    rates = {"read_rate": share * gpu.read_rate, "copy_rate": share * gpu.copy_rate, "hertz": traits.hertz}
    room = {"multiprocessors": traits.multiprocessors, "shared_bytes": traits.shared_per_multiprocessor}
    return gpu._replace(**rates, **room)  # type: ignore[arg-type]
