"""`mrcqr check`: whether this install keeps the accuracy guarantee on this device, and how fast it is."""

from __future__ import annotations

import sys
from contextlib import closing, nullcontext
from pathlib import Path

from tqdm import tqdm

from ...errors import MrcqrError
from ...options import parse_options
from ..info import default_device, environment
from .cases import Case, Done, cases_for, require_usable
from .report import markdown
from .worker import Worker


def run(device: str | None, output: Path | None, quick: bool) -> None:
    """This process only keeps the books, so that no crash and no broken CUDA context can reach it."""
    device = device and parse_options({"device": device}).device
    done: list[Done] = []
    machine: dict[str, str] = {}
    with output.open("w", encoding="utf-8") if output else nullcontext(sys.stdout) as file, closing(Worker()) as worker:

        def attempt(case: Case) -> Done:
            done.append(Done(case, *worker.attempt(case.run)))
            return done[-1]

        is_whole = False
        try:
            with tqdm(desc="finding the devices", unit="check", leave=False, disable=None) as bar:
                machine = attempt(Case("Setup", "versions and devices", "", environment)).value or {}
                device = device or default_device(machine)
                is_usable = attempt(Case.of("Setup", device, "", require_usable, device)).failure is None
                cases = cases_for(device, quick) if is_usable else []
                bar.reset(len(cases))
                for case in cases:
                    bar.set_description(case.title)
                    attempt(case)
                    bar.update()
            is_whole = True
        finally:  # an interrupt keeps what is done
            file.write(markdown(device, machine, done, is_whole))
    failed = sum(result.failure is not None for result in done)
    where = f"; the report is in {output}" if output else ""
    if failed:
        raise MrcqrError(f"{failed} of {len(done)} checks failed on {device}{where}")
    print(f"mrcqr: all {len(done)} checks passed on {device}{where}", file=sys.stderr)
