"""The product's kernels as C++ for the host: every build that a device can ask for, each in a namespace."""

import numpy as np

from mrcqr.cuda.kernels.module import FILES, Module, signatures, text_of
from mrcqr.cuda.kernels.variants import GRAM_WIDTHS, SOLVE_WIDTHS, Variant


def modules(dtype, tensor_shapes):
    dtype = np.dtype(dtype)
    found = [Module(name, dtype) for name in ("glue", "conclude", "members")]
    for mma in tensor_shapes if dtype == np.float64 else (0,):
        names = ["substitute"] + ["solve_gram", "solve_multiply"] * (dtype.kind == "f")
        found += [Module(name, dtype, Variant(width, mma)) for width in SOLVE_WIDTHS[dtype.kind] for name in names]
        found += [Module("solve_gram", dtype, Variant(width, mma)) for width in GRAM_WIDTHS if dtype.kind == "f"]
    return found


def sources(count=4):
    """So many translation units."""
    builds = {}
    for module in (module for dtype in "dfDF" for module in modules(dtype, (0, 8, 16))):
        builds.setdefault(module.macros["TAG"], []).append(module)
    units = ['#include "threads.h"\n'] * count
    for index, (tag, members) in enumerate(builds.items()):
        files = dict.fromkeys(name for module in members for name in FILES[module.name] if name != "intrinsics.cuh")
        units[index % count] += "\n".join(
            [
                *(f"#undef {name}\n#define {name} {value}" for name, value in members[0].macros.items()),
                f"namespace build_{tag} {{",
                text_of(tuple(files)),
                *(f"ADD({name})" for module in members for name in signatures(module.name)),
                "}\n",
            ]
        )
    return units
