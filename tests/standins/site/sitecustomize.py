"""With this folder on PYTHONPATH, every Python process finds the stand-ins where it would find a GPU."""

from tests.standins import real

real.start(frameworks=True)
