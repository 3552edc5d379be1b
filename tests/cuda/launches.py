"""Looking at what a plan enqueues."""

from contextlib import contextmanager
from unittest import mock

import mrcqr


@contextmanager
def noting(plan):
    """Gives a list, which fills with the plan's calls as they are enqueued."""
    tapes, calls = plan._engine.backend.work.tapes, []
    play = tapes._play

    def note(tape):
        calls.extend(call for _, stage in tape for call in stage)
        play(tape)

    with mock.patch.object(tapes, "_play", note):
        yield calls


def names(calls):
    return [call.func.__name__ if hasattr(call, "func") else call.name for call in calls]


@contextmanager
def as_model(machine, model):
    """The first device, as another kind of GPU."""
    from ..standins import USUAL_MODELS

    try:
        mrcqr.clear_cache()
        machine.become(0, model)
        yield
    finally:
        mrcqr.clear_cache()
        machine.become(0, USUAL_MODELS[0])
