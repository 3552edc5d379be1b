"""The names that pickles from earlier releases use, for what has since been moved or renamed."""

import sys

from . import backend, plan
from .base import dense
from .engine import stacks
from .methods import sketch_policy
from .solvers import svd
from .solvers.lstsq import result
from .solvers.qr import qr
from .solvers.randomized_svd import randomized_svd

sys.modules.update(
    {
        "mrcqr.dense": dense,
        "mrcqr.stacks": stacks,
        "mrcqr.methods.draws": sketch_policy,
        "mrcqr.solvers.lstsq_results": result,
    }
)
vars(backend)["Nudge"] = backend.Perturbation
vars(plan)["qr"] = qr
vars(svd)["randomized_svd"] = randomized_svd
