"""Prints the projected time of each case, with that of its kernels. This is the command to tune with."""

from __future__ import annotations

import argparse
from collections import defaultdict

import numpy as np

from .cases import TUNED_FOR, Case
from .charges import Charge
from .gpus import H100, H100_SXM, RTX_4090

_GPUS = {"H100": H100, "SXM": H100_SXM, "4090": RTX_4090}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu.model", description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(TUNED_FOR), help=Case.parsed.__doc__)
    parser.add_argument("--gpu", choices=_GPUS, default="H100")
    parser.add_argument("--kernels", action="store_true", help="with " + ", ".join(Charge._fields) + " for each")
    arguments = parser.parse_args()
    gpu = _GPUS[arguments.gpu]
    print(f"Milliseconds, PROJECTED for the {gpu.name}")
    for case in arguments.cases:
        projection = Case.parsed(case).on(gpu)
        aim = f"aim {TUNED_FOR[case]:4.3g}" if gpu == H100 and case in TUNED_FOR else ""
        host = "" if np.isnan(projection.host_microseconds) else f", {projection.host_microseconds:.0f} µs on this host"
        print(f"{case:20} {projection.milliseconds():7.3f}  {aim:8}  {len(projection.steps):3} calls{host}", flush=True)
        charges: defaultdict[str, list[Charge]] = defaultdict(list)
        for name, charge in projection.steps if arguments.kernels else ():
            charges[name].append(charge)
        for name, each in charges.items():
            print(f"    {len(each):3} {name:28}", *(f"{ms:6.3f}" for ms in np.sum(each, axis=0)))


main()
