"""The `mrcqr` command on the stand-ins: python -m tests.standins.command check --device cuda."""

import sys

from mrcqr.cli import main

from . import fake_cupy, load

# The command's workers import this module too.
load()
sys.modules["cupy"] = fake_cupy

if __name__ == "__main__":
    sys.exit(main())
