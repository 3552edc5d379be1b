"""Search for matrices that break the accuracy guarantee: scripts/search [--count N] [--first K] [PATH ...]."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import mrcqr
from mrcqr.cpu.runtime.compiled import NAMES, usable_widths

from .guarantee import assert_guarantee, orthogonality, residual
from .structured import structured

PATHS = {name.lower().replace("-", ""): bits for bits, name in NAMES.items()}
# Their number is coprime to that of the families, so every family meets every route.
ROUTES = {
    "auto": {},
    "sparse": {"method": "mrcqr", "sketch": "sparse"},
    "cholqr": {"method": "cholqr"},
    "srtt": {"method": "mrcqr", "precision": "single"},
    "cholqr2": {"method": "cholqr2"},
    "unchecked": {"method": "mrcqr", "check": False},
    "tsqr": {"method": "tsqr"},
    "stack": {},
    "rows": {"sketch": "rows"},
    "middle": {},
}
_MAY_REFUSE = ("cholqr", "cholqr2", "unchecked")


def trial(number, put=np.asarray, get=np.asarray):
    """The route, the larger error in eps (None if the matrix was refused), and a description of any failure."""
    route = list(ROUTES)[number % len(ROUTES)]
    shapes = {"stack": (40 + number % 473, 2 + number % 31), "middle": (512 + number % 1789, 24 + number % 103)}
    a, family = structured(number, *shapes.get(route, ()))
    try:
        result = mrcqr.qr(put(a[None] if route == "stack" else a), seed=abs(number), **ROUTES[route]).verify()
    except mrcqr.AccuracyError:
        return route, None, None if route in _MAY_REFUSE else f"{number}: {family} was refused by {route}"
    q, r = (get(x).reshape(x.shape[-2:]) for x in result)
    errors = np.array([orthogonality(q), residual(a, q, r)]) / np.finfo(a.dtype).eps
    try:
        if not errors.max() <= 64:
            assert_guarantee(a, q, r)
    except AssertionError:
        return route, errors.max(), f"{number}: {family}, {a.dtype} {a.shape}, {route}: {errors.round()} eps"
    # There the accuracy guarantee allows for LAPACK's own errors, which reach hundreds of eps.
    by_reflections = result.report.method == "householder" and route != "stack"
    return "reflected" if by_reflections else route, errors.max(), None


def _on_path(bits, numbers):
    os.environ["MRCQR_SIMD"] = str(bits)
    with threadpool_limits(1):
        return [trial(number) for number in numbers]


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/search", description="Search for counter-examples to the accuracy guarantee."
    )
    parser.add_argument("paths", nargs="*", metavar="PATH", help=f"{', '.join(PATHS)} (default: all that run here)")
    parser.add_argument("--count", type=int, default=20_000, help="matrices for each path")
    parser.add_argument("--first", type=int, default=0, help="the number of the first")
    arguments = parser.parse_args()
    usable = [name for name, bits in PATHS.items() if bits in usable_widths()]
    if not set(arguments.paths) <= set(usable):
        parser.error(f"this machine runs {', '.join(usable)}")
    numbers, broken = range(arguments.first, arguments.first + arguments.count), 0
    for path in arguments.paths or usable:
        factored, refused, worst = Counter(), Counter(), Counter()
        with ProcessPoolExecutor() as pool:
            for batch in pool.map(
                partial(_on_path, PATHS[path]), [numbers[i : i + 50] for i in range(0, len(numbers), 50)]
            ):
                for route, error, failure in batch:
                    (refused if error is None else factored)[route] += 1
                    worst[route] = max(worst[route], error or 0)
                    if failure:
                        broken += 1
                        print(f"{path}: BROKEN by matrix {failure}", flush=True)
        for route in worst:
            print(
                f"{path:7}{route:10}{factored[route]:6} factored{refused[route]:6} refused{worst[route]:6.0f} eps worst"
            )
    print(f"{broken} counter-examples")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main())
