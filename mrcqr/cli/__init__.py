"""The `mrcqr` command."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

from .. import __version__
from ..errors import MrcqrError
from ..options import KERNELS, Method, Precision, Sketch
from .formats.hints import STANDARD_INPUT, Hints


def _input_path(name: str) -> Path:
    """Path drops the dot that tells a file "./-" from standard input."""
    return Path(name).absolute() if Path(name) == STANDARD_INPUT and name != "-" else Path(name)


def _runner(name: str) -> Callable[..., None]:
    """The command's module is imported when it runs, so that none waits for the others' imports."""

    def run(**given: Any) -> None:
        importlib.import_module(f".{name}", __package__).run(**given)

    return run


def _on_a_file(command: argparse.ArgumentParser, run: Callable[..., None]) -> argparse.ArgumentParser:
    def with_hints(**given: Any) -> None:
        run(hints=Hints(**{name: given.pop(name) for name in Hints._fields}), **given)

    command.set_defaults(run=with_hints)
    command.add_argument(
        "file",
        type=_input_path,
        help="a CSV, TSV or whitespace table, .npy, .npz, .mat or .mtx, which may be .gz or .bz2; - for standard input",
    )
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    # Abbreviations that the flags below would make ambiguous.
    command.add_argument("--d", "--de", dest="device", default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    command.add_argument("--s", dest="seed", type=int, default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    command.add_argument("--h", "--he", action="help", help=argparse.SUPPRESS)
    reading = command.add_argument_group("reading the file")
    reading.add_argument("--array", metavar="NAME", help="in a .npz or .mat file that holds several")
    reading.add_argument(
        "--ignore", action="append", default=[], metavar="COLUMN", help="leave it out; may be repeated"
    )
    reading.add_argument("--delimiter", metavar="CHARACTER", help="or tab, or space (default: detected)")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: detected)")
    reading.add_argument("--header", action="store_true", help="the first full line names the columns, even by numbers")
    reading.add_argument("--skip-rows", type=int, default=0, metavar="N", help="pass over so many lines at the top")
    reading.add_argument("--drop-missing", action="store_true", help="leave out rows with an empty, NA or NaN cell")
    return command


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mrcqr", description="Thin QR of tall-skinny matrices.")
    parser.add_argument("--version", action="version", version=f"mrcqr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    command = _on_a_file(commands.add_parser("factor", help="factor the matrix in a file"), _runner("factor"))
    command.add_argument("-o", "--output", type=Path, metavar="DIR", help="write Q.npy and R.npy here")
    command.add_argument("--mode", choices=("reduced", "r"), default="reduced", help="r stores no Q")
    command.add_argument("--method", choices=get_args(Method), default="auto")
    command.add_argument("--sketch", choices=get_args(Sketch), default="auto")
    command.add_argument("--precision", choices=get_args(Precision), default="auto", help="of the SRTT")
    command.add_argument("--sketch-size", type=int, metavar="ROWS")
    command.add_argument("--kernels", choices=KERNELS, default="auto", help="a GPU's route")

    command = _on_a_file(commands.add_parser("lstsq", help="fit one column of a table by the others"), _runner("lstsq"))
    command.add_argument("--target", required=True, metavar="COLUMN", help="its name, or its number from 1")
    command.add_argument("--intercept", action="store_true", help="also fit a constant")
    command.add_argument("--weights", metavar="COLUMN", help="holds each row's weight")
    command.add_argument("--rcond", type=float, help="singular values below this share of the largest count as zero")
    command.add_argument("--r", dest="rcond", type=float, default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    either = command.add_mutually_exclusive_group()
    either.add_argument(
        "--ridge", type=float, metavar="PENALTY", help="on the coefficients' squares, but the intercept's"
    )
    either.add_argument("--standard-errors", action="store_true", help="print each beside its coefficient")

    command = commands.add_parser("demo", help="factor a large ill-conditioned matrix beside NumPy")
    command.set_defaults(run=_runner("demo"))
    command.add_argument("--rows", type=int, default=2**19)
    command.add_argument("--columns", type=int, default=50)

    command = commands.add_parser("check", help="test this install on a device, and write a report")
    command.set_defaults(run=_runner("check"))
    command.add_argument("--device", help="cpu, cuda or cuda:N (default: a usable GPU, else the CPU)")
    command.add_argument("-o", "--output", type=Path, metavar="FILE", help="for the report (default: standard output)")
    command.add_argument("--quick", action="store_true", help="fewer and smaller matrices")

    command = commands.add_parser("bench", help="time the paper's Table I on a device, beside the paper's own times")
    command.set_defaults(run=_runner("bench"))
    command.add_argument("--device", help="cpu, cuda or cuda:N (default: a usable GPU, else the CPU)")
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="for the report, with the figures beside it as .json (default: standard output, and mrcqr-bench.json)",
    )
    command.add_argument("--quick", action="store_true", help="short matrices, each timed once")
    command.add_argument("--rows", type=int, metavar="M", help="default: the paper's 2^20 on a GPU, and 2^17 on a CPU")

    commands.add_parser("info", help="list versions and usable backends").set_defaults(run=_runner("info"))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that temporary files are removed
    atexit.register(gc.freeze)  # the last collection, over all of SciPy, would take a tenth of a second
    try:
        arguments.pop("run")(**arguments)
    except KeyboardInterrupt:
        return _fail("interrupted; the input is intact and no partial result was left", 130)
    except MrcqrError as error:
        return _fail(str(error))
    except MemoryError as error:
        return _fail(f"out of memory ({error}); save the matrix as .npy and use -o DIR or --mode r, which stream it")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _fail(message: str, status: int = 1) -> int:
    print("mrcqr:", " ".join(message.split()), file=sys.stderr)
    return status
