from __future__ import annotations

import argparse
import importlib
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

import mrcqr
from mrcqr.cli.libraries import library_for

from .bench import Bench, Table
from .cpu import (
    cliffs,
    csv_file,
    dask_arrays,
    frameworks,
    jobs,
    krylov,
    many_cores,
    programs,
    race,
    random_calls,
    scale,
    shapes,
    small_calls,
    widths,
)
from .gpu import everyday, overhead
from .gpu.model import launcher
from .output import write
from .paper import accuracy, tables


def _kernel_times(bench: Bench) -> None:
    importlib.import_module(".gpu.kernel_times", __package__).run(bench)  # which imports the CUDA packages


SUITES = {
    "accuracy": accuracy.run,
    "tables": tables.run,
    "model": launcher.run,
    "race": race.run,
    "widths": widths.run,
    "cores": many_cores.run,
    "cliffs": cliffs.run,
    "small": small_calls.run,
    "random": random_calls.run,
    "jobs": jobs.run,
    "krylov": krylov.run,
    "shapes": shapes.run,
    "programs": programs.run,
    "frameworks": frameworks.run,
    "dask": dask_arrays.run,
    "scale": scale.run,
    "text": csv_file.run,
    "everyday": everyday.run,
    "overhead": overhead.run,
    "kernels": _kernel_times,
}
_GPU_ONLY = ("everyday", "overhead", "kernels")
_ON_REQUEST: tuple[str, ...] = ("widths", "cores", "cliffs", "small", "random", "jobs", "krylov", "shapes", "programs")
_ON_REQUEST += ("frameworks", "dask", "scale", "text")
_CPU_ONLY = ("race", *_ON_REQUEST)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Reproduce the paper, and race the peers."
    )
    listed = ", ".join(SUITES)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"{listed}, or all (default: the paper and the race)"
    )
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    parser.add_argument("--standins", action="store_true", help="run the GPU branch, tiny, on the tests' stand-ins")
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent / "results", metavar="DIR")
    arguments = parser.parse_args(argv)

    device = "cuda" if arguments.standins else arguments.device
    offered = [name for name in SUITES if name not in (_GPU_ONLY if device == "cpu" else _CPU_ONLY)]
    names = arguments.suites or [name for name in offered if name not in _ON_REQUEST]
    names = offered if names == ["all"] else names
    if unknown := [name for name in names if name not in offered]:
        parser.error(f"no suite {unknown[0]!r} on {device}; choose from {', '.join(offered)}")
    if arguments.standins:
        importlib.import_module("tests.standins").load()
        sys.modules["cupy"] = importlib.import_module("tests.standins.fake_cupy")
    try:
        mrcqr.Plan((64, 2), device=device).close()
    except mrcqr.MrcqrError as error:
        sys.exit(f"benchmarks: {error}")
    library = library_for(device)

    arguments.output.mkdir(parents=True, exist_ok=True)
    failed = []
    with tqdm(total=len(names), unit="suite") as bar, library.current():
        quick = arguments.quick or arguments.standins
        bench = Bench(library, quick, arguments.quick, arguments.standins, arguments.output, bar)
        for name in names:
            bar.set_description(name)
            try:
                SUITES[name](bench)
            except ImportError as error:
                bench.tables.append(Table(f"The rest of {name}", f"Not run, for want of a peer: {error}.", []))
            except Exception as error:  # the other suites may still run
                traceback.print_exc()
                bench.tables.append(Table(f"The rest of {name}", f"FAILED: {type(error).__name__}: {error}", []))
                failed.append(name)
            finally:
                report = write(bench)  # so that an interrupt keeps what is done
            bar.update()
    print(report)
    if failed:
        sys.exit(f"benchmarks: {', '.join(failed)} failed")


if __name__ == "__main__":
    main()
