"""Asking which route a call takes, with nothing patched."""

import math
import sys
from contextlib import contextmanager

import numpy as np

from mrcqr.backend import Job
from mrcqr.engine.routes import route_for
from mrcqr.options import parse_options


def route_of(name, *shape, dtype=float, place="memory", rhs=0, has_ridge=False, all_rows=None, **options):
    stack = math.prod(shape[:-2]) if len(shape) > 2 else None
    job = Job(name, shape[-2:], np.dtype(dtype), stack, place, rhs, has_ridge, all_rows)
    return route_for(job, parse_options(options))


@contextmanager
def functions_called():
    """Fills with the names of the package's functions that run."""
    called = []

    def note(frame, event, _):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("mrcqr."):
            called.append(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        yield called
    finally:
        sys.setprofile(None)


def sums_in_double(dtype):
    """Whether the fused route of the first GPU starts a matrix of this type with a pass in double precision."""
    return route_of("Plan", 10_000, 8, dtype=dtype, device="cuda", kernels="fused").fused.widens
