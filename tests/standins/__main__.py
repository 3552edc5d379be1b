"""Build the stand-ins, and fill the kernel cache for their first GPU, so that test processes do not each do so."""

import os
from concurrent.futures import ThreadPoolExecutor

from ..cuda.builds import modules
from ..cuda.compilers import resources
from . import MODELS, USUAL_MODELS, load

load()
wanted = [module for dtype in "dfDF" for module in modules(dtype, [8])]
with ThreadPoolExecutor(os.cpu_count()) as pool:
    list(pool.map(lambda module: resources(module, MODELS[USUAL_MODELS[0]][0]), wanted))
