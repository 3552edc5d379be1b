"""Build the stand-ins, and compile the commonest kernels for their first GPU, so that each test process need not."""

import os
from concurrent.futures import ThreadPoolExecutor

from ..cuda import builds
from ..cuda.compilers import resources
from . import MODELS, USUAL_MODELS, load

load()
architecture = MODELS[USUAL_MODELS[0]][0]
wanted = [x for t in "dfDF" for x in builds.for_any_width(t) + builds.for_widths(t, architecture, range(1, 17))]
with ThreadPoolExecutor(os.cpu_count()) as pool:
    list(pool.map(lambda module: resources(module, architecture), wanted))
