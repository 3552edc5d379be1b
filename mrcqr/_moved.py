"""The modules that pickles from earlier releases name, and where their contents are now."""

import sys

from .base import dense
from .engine import stacks
from .methods import sketch_policy

sys.modules.update({"mrcqr.dense": dense, "mrcqr.stacks": stacks, "mrcqr.methods.draws": sketch_policy})
